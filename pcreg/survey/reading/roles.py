"""Which inputs are references: fixed, read only under the tiles, in their CRS, and never written."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from pcreg import io
from pcreg.errors import InputError, listed
from pcreg.io.clouds import DWARFS, is_indexed
from pcreg.io.crs import parse_crs, split_crs
from pcreg.io.formats.mesh import is_mesh
from pcreg.io.kinds import ONLY_MESHES, is_ept
from pcreg.survey.options import Options

_USUAL_POINTS = 1_000_000  # of a file that does not say


@dataclass(frozen=True)
class Roles:
    references: set[Path]
    projected: set[Path]  # those of them that are in another CRS
    in_frame: dict[Path, io.Description]  # the others, and the tiles, as they count for the common frame
    notes: list[str]


def assign_roles(
    descriptions: Mapping[Path, io.Description],
    fixed: Collection[Path],
    only_fixed: Collection[Path],
    options: Options,
) -> Roles:
    """`fixed` are the files that --fixed names, and `only_fixed` those that were not given as tiles too."""
    rasters, notes = {path for path, own in descriptions.items() if own.raster}, []
    meshes = {path for path in descriptions if path.suffix.lower() in ONLY_MESHES}
    held = meshes | set(filter(is_ept, descriptions)) | (descriptions.keys() & fixed)
    if not options.fixed and len(rasters | meshes) < len(descriptions):
        held |= rasters
    if unnamed := sorted(path.name for path in held - set(fixed)):
        advice = "" if meshes else "; to move it instead, name what is fixed"
        notes.append(f"The model {listed(unnamed)} is taken as fixed{advice}.")

    # A raster that moves is written in its own units, so it must share them as a cloud must.
    tiles = {path: replace(own, raster=False) for path, own in descriptions.items() if path not in held}
    if options.coarse and any(is_mapped(descriptions[path]) for path in held):
        tiles = {path: own if is_mapped(own) else _without_crs(own) for path, own in tiles.items()}
    frame = io.common_frame(tiles.values()) if tiles else None
    projected = {
        path
        for path in held
        if frame and not options.same_crs and needs_projecting(descriptions[path], frame)
    }
    references = projected | {path for path in held if path in rasters or is_mesh(path) or is_ept(path)}
    # A fixed COPC among the tiles is delivered with them, unless it dwarfs them all.
    moving = sum(descriptions[path].count or _USUAL_POINTS for path in tiles)
    references |= {
        path
        for path in held - references
        if (path in only_fixed or (descriptions[path].count or 0) > DWARFS * moving) and is_indexed(path)
    }
    in_frame = {path: tiles.get(path, own) for path, own in descriptions.items() if path not in projected}
    return Roles(references, projected, in_frame, notes)


def is_mapped(description: io.Description) -> bool:
    flat = split_crs(parse_crs(description.crs))[0] if description.crs else None
    return flat is not None and not flat.is_engineering


def _without_crs(description: io.Description) -> io.Description:
    return replace(description, crs=None, crs_name=None)


def needs_projecting(own: io.Description, frame: io.Description) -> bool:
    if own.crs == frame.crs or frame.geographic or not (is_mapped(own) and is_mapped(frame)):
        return False
    with suppress(InputError):
        io.require_one_frame({"reference": own, "tiles": frame})
        return False
    return True
