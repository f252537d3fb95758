"""Reading and describing a cloud, in whichever format its extension names."""

import warnings
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from pcreg.errors import InputError, PcregWarning
from pcreg.io import fields
from pcreg.io.access import reading, require_file
from pcreg.io.cloud import Chunk, Cloud
from pcreg.io.crs import parse_crs, true_crs
from pcreg.io.frames import Description
from pcreg.io.guesses import guessed
from pcreg.io.kinds import (
    LAS,
    batches_of,
    declared_frame,
    is_ept,
    is_raster,
    module_for,
    suffix_of,
)
from pcreg.io.las import points as las
from pcreg.io.las.copc_nodes import has_octree, raw_chunks_within
from pcreg.io.las.georeference import frame_of
from pcreg.io.las.layout import read_layout
from pcreg.io.open3d_loader import read_with_open3d
from pcreg.io.records import joined
from pcreg.io.sources import is_address, local_copy
from pcreg.io.units import parse_unit

# Of an indexed file that others are matched to. With this many times their points, it is only a reference.
DWARFS = 10
DENSER = 2  # its points that are read for each of theirs: with more, their own noise decides the result


def read(path: str | Path) -> Cloud:
    """All the points of a file, as float64 in its own units. E57 and PTX scans are placed by their poses."""
    path = require_file(path)
    if suffix_of(path) in LAS:
        layout = read_layout(path)
        parts = [las.positions(layout, raw) for raw in las.raw_chunks(layout, las.POSITION)]
        return Cloud(np.concatenate([np.empty((0, 3)), *parts]))
    module = module_for(path)
    suits_open3d = hasattr(module, "suits_open3d") and module.count(path) and module.suits_open3d(path)
    if suits_open3d and (cloud := read_with_open3d(path, module.count(path))):
        return cloud
    for doubt in declared_frame(path).warnings:
        warnings.warn(f"{path}: {doubt}", PcregWarning, stacklevel=2)
    records = joined(batches_of(path))
    return Cloud(records.points, records.vectors(*fields.NORMALS), records.colors)


def describe(path: str | Path, unit: str | None = None, by_values: bool = False) -> Description:
    """What the header says, checked against the file's size. `unit` overrides the units that it names.

    `by_values` also reads the first points of a file that can name no CRS, to tell if they are in degrees.
    """
    path = require_file(path)
    if suffix_of(path) in LAS:
        layout = read_layout(path)
        # That takes a look at every block. It is done again before the points are read.
        if not is_address(path) and not has_octree(layout):
            las.check_points(layout)
        count, frame = layout.count, frame_of(layout, unit is not None)
    else:
        with reading(path):
            count, frame = module_for(path).count(path), declared_frame(path)
        if by_values and not hasattr(module_for(path), "frame"):
            frame = guessed(frame, next(batches_of(path)).points)
        if unit is not None and frame.wkt is None:
            frame = replace(frame, geographic=False)
    across, up = frame.units if unit is None else parse_unit(unit)
    # Where --unit overrules a record of degrees, nothing of that record is true.
    is_overruled = unit and frame.wkt and not frame.geographic and parse_crs(frame.wkt).is_geographic
    recorded = None if is_overruled else frame.wkt
    crs, crs_name = true_crs(recorded, across, up)
    doubts = frame.warnings + (frame.unit_conflicts if unit is None else ())
    return Description(
        count=count,
        metres=np.array([across.metres, across.metres, up.metres]),
        unit=across.name,
        vertical_unit=up.name,
        crs=crs,
        crs_name=crs_name,
        geographic=frame.geographic,
        warnings=tuple(f"{path.name}: {doubt}" for doubt in doubts),
        output_name=path.name,
        geocentric=frame.geocentric,
        raster=is_raster(path),
        names_unit=bool(unit or frame.horizontal or frame.vertical),
        recorded=recorded,
    )


def is_indexed(path: str | Path) -> bool:
    """Whether `stream` can read a part of it for the cost of that part: a raster, COPC or EPT."""
    if suffix_of(path) == ".laz":
        return has_octree(read_layout(require_file(path)))
    return is_raster(path) or is_ept(path)


def stream(
    path: str | Path,
    classes: Collection[int] | None = None,
    within: Float[np.ndarray, "*boxes 2 2"] | None = None,
    decoded: Path | None = None,
    spacing: float | None = None,
) -> Iterator[Chunk]:
    """The points in order, up to a million at a time. With `classes`, only those classes are usable.

    An indexed file is read only `within` the boxes, each its least x and y and then its greatest, and may
    leave out points that lie closer than `spacing`. Any other is read whole. A raster has no classes.
    LAZ leaves its records in the folder `decoded`, for `write_moved`.
    """
    path = require_file(path)
    if within is None:
        local_copy(path)  # read by ranges, it would be fetched again to be written
    if is_raster(path):
        yield from (batch.chunk() for batch in module_for(path).batches(path, within, spacing) if len(batch))
        return
    if suffix_of(path) in LAS:
        layout = read_layout(path, decoded)
        if within is not None and has_octree(layout):
            raws = raw_chunks_within(layout, within, spacing)
        else:
            raws = las.raw_chunks(layout, las.MATCHING)
        yield from (las.chunk_of(layout, raw, classes) for raw in raws)
        return
    for batch in module_for(path).batches(path, within, spacing) if is_ept(path) else batches_of(path):
        if classes is not None and len(batch) and batch.standard("classification") is None:
            raise InputError(f"{path} has no classification, so --classes cannot choose among its points")
        yield from (records.chunk(classes) for records in batch.slices() if len(records))
