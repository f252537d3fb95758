"""Find a survey's files, and check before any work that they belong together."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from pcreg import io
from pcreg.errors import InputError
from pcreg.io.formats.geotiff import companions
from pcreg.io.sources import as_source, is_address, version_of
from pcreg.io.sources.ranges import with_starts_fetched
from pcreg.survey.options import Options, as_list
from pcreg.survey.reading.bodies import Names
from pcreg.survey.reading.file import File
from pcreg.survey.reading.folders import find_clouds, is_named, name_clouds, without_folders
from pcreg.survey.reading.roles import Roles, assign_roles
from pcreg.survey.running.workspace import digest

_MOST_WARNINGS = 5
_MAPS = ("separation.tif", "separation_smooth.tif", "difference.tif")
_OUTPUTS = ("transforms.json", "quality.json", "report.html", *_MAPS)


@dataclass(frozen=True)
class Inputs:
    paths: list[Path]  # of all the files, the unreadable too
    names: list[str]  # one for each path
    files: list[File]
    unreadable: dict[str, str]  # the cause, by name
    frame: io.Description
    notes: list[str]
    fixed: tuple[str, ...]  # the words of --fixed, with each path turned into its name, and every reference

    @property
    def stretch(self) -> Float[np.ndarray, "3"]:
        """From the tiles' own coordinates to the working ones."""
        return np.array([1, 1, self.frame.metres[2] / self.frame.metres[0]])


def gather(given: Any, out: Path, options: Options) -> Inputs:
    options = replace(options, fixed=without_folders(options.fixed, out))
    paths, only_fixed, notes = find_clouds(as_list(given), options.fixed, options.side_files, out)
    names = name_clouds(paths)
    descriptions, unreadable = _described(names, options)
    roles = assign_roles(descriptions, _named(_fixed(options.fixed, names, []), names), only_fixed, options)
    _require_tiles(descriptions.keys() - roles.references, unreadable)
    frame = io.common_frame(roles.in_frame.values())
    notes += io.require_one_frame({names[path]: d for path, d in roles.in_frame.items()}, options.same_crs)
    notes += _doubts(descriptions, names) + _require_upright(roles.in_frame, options) + roles.notes
    files = [_file(path, names[path], d, frame, roles, options) for path, d in descriptions.items()]
    tiles = [out / "tiles" / file.name for file in files if not options.no_write and not file.reference]
    io.refuse_overwrite([*tiles, *(out / name for name in _OUTPUTS)], [*paths, *options.side_files])
    fixed = _fixed(options.fixed, names, files)
    return Inputs(list(names), list(names.values()), files, unreadable, frame, notes, fixed)


def _file(
    path: Path, name: str, own: io.Description, frame: io.Description, roles: Roles, options: Options
) -> File:
    is_reference, is_projected = path in roles.references, path in roles.projected
    heights = own if is_projected or (is_reference and own.raster and own.names_unit) else frame
    return File(
        path,
        own.count,
        output_name=name,
        stamp=_stamp(path),
        classes=options.classes,
        by_line=options.by_flight_line and not (own.raster or is_reference),
        z_factor=float(heights.metres[2] / frame.metres[0]),
        name=name,
        reference=is_reference,
        foreign=(own, frame) if is_projected else None,
    )


def _described(names: dict[Path, str], options: Options) -> tuple[dict[Path, io.Description], dict[str, str]]:
    descriptions: dict[Path, io.Description] = {}
    unreadable = {}
    for path in with_starts_fetched(names):
        try:
            # The values of one file speak for all; reading the start of each would hold up a large survey.
            descriptions[path] = io.describe(path, options.unit, by_values=not descriptions)
        except InputError as error:
            if (io.is_raster(path) or is_address(path)) and is_named(path, options.fixed):
                raise
            unreadable[names[path]] = str(error)
    return descriptions, unreadable


def _require_tiles(tiles: set[Path], unreadable: dict[str, str]) -> None:
    if not tiles and unreadable:
        raise InputError(f"no file can be read: {next(iter(unreadable.values()))}")
    if not tiles:
        raise InputError("every file is a fixed reference; give the tiles to compare with it as well")


def _named(words: tuple[str, ...], names: dict[Path, str]) -> set[Path]:
    """The files among these words. The others may name lines or scans."""
    paths, known, found = list(names), Names([(name,) for name in names.values()]), set[Path]()
    for word in words:
        with suppress(InputError):
            found.update(paths[number] for number in known.find(word, "--fixed"))
    return found


def _doubts(descriptions: dict[Path, io.Description], names: dict[Path, str]) -> list[str]:
    doubts = [
        names[path] + warning.removeprefix(path.name)
        for path, description in descriptions.items()
        for warning in description.warnings
    ]
    if (more := len(doubts) - _MOST_WARNINGS) > 0:
        return [*doubts[:_MOST_WARNINGS], f"{more} more warnings of this kind are not shown."]
    return doubts


def _require_upright(descriptions: dict[Path, io.Description], options: Options) -> list[str]:
    """In geocentric coordinates z is the Earth's axis, so nothing that takes it for up can be right."""
    if not any(description.geocentric for description in descriptions.values()):
        return []
    needs = {
        f"--model {options.model}": options.model in ("level", "vertical"),
        "--control": options.control,
        "--drift": options.drift,
        "--exclude": options.exclude,
    }
    if option := next((name for name, given in needs.items() if given), None):
        raise InputError(
            f"the tiles are geocentric, so z is not up, as {option} needs; project them first, for example "
            "to their UTM zone with PDAL's filters.reprojection"
        )
    return ["The tiles are geocentric: what is reported as height is along the Earth's axis."]


def _fixed(words: tuple[str, ...], names: dict[Path, str], files: list[File]) -> tuple[str, ...]:
    by_place = {path.resolve(): name for path, name in names.items()} if words else {}
    known = set(names.values())
    named = [word if word in known else by_place.get(as_source(word).resolve(), word) for word in words]
    return tuple(dict.fromkeys([*named, *(file.name for file in files if file.reference)]))


def _stamp(path: Path) -> str:
    """A raster's place, CRS and mask may lie in files beside it."""
    if is_address(path):
        return digest(str(path), version_of(path))
    beside = companions(path) if io.is_raster(path) else []
    return digest(str(path), *map(version_of, (path, *beside)))
