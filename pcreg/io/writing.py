"""Writing a cloud moved, in its own format or in another."""

from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from pcreg.errors import InputError
from pcreg.io.access import require_file
from pcreg.io.atomic import atomic_write, refuse_overwrite, scratch_file
from pcreg.io.cloud import CannotHoldError, Chooser, Written
from pcreg.io.clouds import describe, stream
from pcreg.io.crs import crs_label, parse_crs
from pcreg.io.kinds import HOLD_ANY_CLOUD, LAS, MODULES, batches_of, is_raster, module_for, suffix_of
from pcreg.io.las.copc import is_copc
from pcreg.io.las.decoded import drop_kept
from pcreg.io.las.layout import read_layout
from pcreg.io.las.write import rewrite
from pcreg.io.motion import Motion
from pcreg.io.parts import Parts
from pcreg.io.records import Records
from pcreg.io.sources import Address, as_source, local_copy


def write_moved(
    path: str | Path,
    output: str | Path,
    matrices: Motion | Float[Any, "*k 4 4"],
    choose: Chooser | None = None,
    decoded: Path | None = None,
) -> Written:
    """Write the cloud moved, in the format that `output` names, whole or not at all.

    `choose` gives each point's index into `matrices`, or -1 to leave it. Where the format cannot hold the
    result, another extension is added to the name, and a note says so.
    """
    path, output = require_file(path), as_source(output)
    if isinstance(output, Address):
        output.require_writable()
    local_copy(path)  # all of it is needed, and more than once
    motion = matrices if isinstance(matrices, Motion) else Motion(matrices, choose)
    try:
        return _write(path, output, motion, decoded)
    except CannotHoldError as reason:
        written = _write(path, output.with_name(output.name + reason.suffix), motion, decoded)
        return Written(
            written.path, (f"{reason}, so {written.path.name} was written instead", *written.notes)
        )


def _write(path: Path, output: Path, motion: Motion, decoded: Path | None) -> Written:
    refuse_overwrite([output], [path])
    if suffix_of(path) in LAS and suffix_of(output) in LAS:
        notes = rewrite(layout := read_layout(path, decoded), output, motion)
        drop_kept(layout)  # now, while other files keep the cores busy
        return Written(output, tuple(notes))
    module, same_format = module_for(path), suffix_of(path) == suffix_of(output)
    if is_raster(path) and suffix_of(output) not in HOLD_ANY_CLOUD:
        return Written(output, tuple(_write_raster(path, output, motion)))
    if not same_format and suffix_of(output) not in HOLD_ANY_CLOUD:
        choices = ", ".join(dict.fromkeys((suffix_of(path), *HOLD_ANY_CLOUD)))
        raise InputError(f"cannot write {output}: for {path.name}, its extension must be one of {choices}")
    if is_copc(output):
        with scratch_file(output) as plain:
            notes = _save(path, plain, ".las", motion)
            return Written(output, (*notes, *rewrite(read_layout(plain), output, Motion(np.eye(4)))))
    with atomic_write(output) as temporary:
        if same_format and hasattr(module, "rewrite"):
            notes = module.rewrite(path, temporary, motion)
        else:
            notes = _save(path, temporary, suffix_of(output), motion)
    if motion.crs and suffix_of(output) not in LAS:
        name = crs_label(parse_crs(motion.crs))
        notes.append(
            f"it now lies in {name}, but is written with no CRS; apply to a .laz for one that has it"
        )
    return Written(output, tuple(notes))


def _write_raster(path: Path, output: Path, motion: Motion) -> list[str]:
    from pcreg.io.rasters.moving import write_moved_model

    if suffix_of(output) not in (".tif", ".tiff"):
        if suffix_of(output) == suffix_of(path):
            raise CannotHoldError("a moved raster is a GeoTIFF", ".tif")
        raise InputError(
            f"cannot write {output}: for {path.name}, its extension must be .tif, or for points one of "
            f"{', '.join(HOLD_ANY_CLOUD)}"
        )
    if motion.choose is not None:
        raise InputError(f"{path} is a raster, which has no flight lines or scans; choose one with --name")
    return write_moved_model(path, output, motion.corrections[0], motion.crs)


def _save(path: Path, output: Path, suffix: str, motion: Motion) -> list[str]:
    same_format, first = suffix_of(path) == suffix, next(batches_of(path))
    header, notes = first.header if same_format else None, list(first.notes)
    if not same_format and (lost := getattr(first.header, "lost_elsewhere", "")):
        notes.append(f"the {lost} of {path.name} have no place in this format")
    if hasattr(header, "moved_by") and (matrix := motion.common_matrix(stream(path))) is not None:
        header = first.header.moved_by(matrix)

    def moved() -> Iterator[Records]:
        for batch in batches_of(path):
            yield from (
                (part if same_format else part.unpacked()).moved_by(motion) for part in batch.slices()
            )

    saver = import_module(f"pcreg.io.{MODULES[suffix]}")
    source = describe(path) if suffix in LAS else None
    if source is not None and motion.crs is not None:
        source = replace(source, crs=motion.crs or None)
    # Text keeps every digit, and LAS has its own grid.
    parts = Parts(moved, first.single and suffix in (".ply", ".pcd", ".npy"), source)
    return notes + saver.save(parts, header, output, suffix)
