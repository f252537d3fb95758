"""Find the clouds among the files and folders that the user gave, and name each one."""

import os
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from pcreg import io
from pcreg.errors import InputError, listed
from pcreg.io.kinds import ONLY_MESHES, is_ept
from pcreg.io.sources import Address, as_source, is_address, version_of

_ALSO_TABLES = (".csv", ".txt", ".asc")


def find_clouds(
    given: Sequence[Any], fixed: Sequence[str], tables: Collection[Path], out: Path
) -> tuple[list[Path], set[Path], list[str]]:
    """Each cloud once, those of them that only `fixed` names, and notes on what was passed over."""
    found: dict[Path, Path] = {}
    notes: list[str] = []
    for entry in given:
        if not io.is_path(entry):
            raise InputError(f"give the paths of files and folders; got {type(entry).__name__}")
        path = as_source(entry)
        if not is_address(path) and not path.exists():
            raise InputError(f"{path}: no such file or folder")
        for cloud in _in_folder(path, fixed, tables, out, notes) if _is_folder(path) else [path]:
            _require_alike(cloud, found.setdefault(cloud.resolve(), _located(cloud)))
    if not found:
        raise InputError("give at least one file or folder")
    tiles = list(found.values())
    for model in map(as_source, fixed):
        _require_alike(model, found.get(model.resolve(), model))
        if model.resolve() in found or any(is_named(path, [str(model)]) for path in tiles):
            continue
        is_model = io.is_raster(model) or model.suffix.lower() in ONLY_MESHES
        if is_address(model) or ((is_model or io.is_cloud_file(model)) and model.is_file()):
            found.setdefault(model.resolve(), _located(model))
        elif is_model:
            raise InputError(f"--fixed {model}: no such file")
    return list(found.values()), set(found.values()) - set(tiles), notes


def _require_alike(path: Path, namesake: Path) -> None:
    """A query is no part of a file's name. It may be a second signature, or choose another file."""
    are_two = isinstance(path, Address) and isinstance(namesake, Address) and path.url != namesake.url
    if are_two and version_of(path) != version_of(namesake):
        raise InputError(
            f"two different files have the address {path} but for its query, which pcreg never stores; "
            "download one under a name of its own"
        )


def without_folders(fixed: Sequence[str], out: Path) -> tuple[str, ...]:
    """The words of --fixed, with a folder's files in its place. A bare word is a name, or an EPT's."""
    words: list[Any] = []
    for word in fixed:
        path = as_source(word)
        may_be_folder = path.name != word or os.path.exists(path / "ept.json")  # noqa: PTH110 (it never raises)
        if word and may_be_folder and not io.is_cloud_file(path) and _is_folder(path):
            words += [
                cloud if is_address(cloud) else str(cloud) for cloud in _in_folder(path, (), (), out, [])
            ]
        else:
            words.append(word)
    return tuple(words)


def _is_folder(path: Path) -> bool:
    """An address with nothing there is refused, in the server's terms."""
    if isinstance(path, Address) and "*" in path and not path.exists():
        raise InputError(f"{path}: no such file; patterns are not expanded in a URL, so give the folder")
    return path.status.is_folder if isinstance(path, Address) else os.path.isdir(path)  # noqa: PTH112


def _located(path: Path) -> Path:
    """Absolute, but a link keeps its own name."""
    return path.parent.resolve() / path.name


def _in_folder(
    folder: Path, fixed: Sequence[str], tables: Collection[Path], out: Path, notes: list[str]
) -> list[Path]:
    """A folder stands for its own clouds, and for those of its sub-folders only if it has none."""
    not_clouds = {table.resolve() for table in tables}
    files = [path for path in _walk(folder, out.resolve(), notes) if path.resolve() not in not_clouds]
    rasters = [path for path in files if io.is_raster(path)]
    others = [path for path in files if not io.is_raster(path)]
    # Notes, tables and orthophotos share extensions with clouds, so they count only where there is no other.
    holders = {path.parent for path in list(filter(_is_surely_cloud, files)) or others or rasters}
    outermost = {holder for holder in holders if holders.isdisjoint(holder.parents)}
    own = [path for path in others or rasters if path.parent in outermost]
    clouds = [path for path in own if not io.is_text_cloud(path)] or own
    if not clouds:
        raise InputError(f"{folder} holds no point cloud, and nor does any folder inside it")
    clouds += [path for path in rasters if others and is_named(path, fixed)]
    left = sorted(set(files) - set(clouds))
    if text := [path.name for path in left if io.is_text_cloud(path)]:
        notes.append(f"Text files were passed over ({listed(text)}); name any that is a cloud.")
    if images := [path.name for path in left if io.is_raster(path)]:
        notes.append(f"Images were passed over ({listed(images)}); give an elevation model with --fixed.")
    return clouds


def _is_surely_cloud(path: Path) -> bool:
    return io.is_cloud_file(path) and not io.is_raster(path) and path.suffix.lower() not in _ALSO_TABLES


def _walk(top: Path, out: Path, notes: list[str]) -> list[Path]:
    """The files with a cloud's extension, down to the first folders that surely hold clouds."""
    files, passed_over, waiting, seen = [], [], [top], {top.resolve()}
    while waiting:
        try:
            own, inner = _contents(waiting.pop(), out)
        except OSError as error:
            raise InputError(f"cannot read the folder {error.filename}: {error.strerror}") from None
        files += own
        inner = [folder for folder in inner if folder.resolve() not in seen]
        seen.update(folder.resolve() for folder in inner)
        if any(map(is_ept, own)):  # the files beside it are its own
            continue
        if any(map(_is_surely_cloud, own)):
            passed_over += [folder.name for folder in inner if _holds_tiles(folder)]
        else:
            waiting += inner
    if passed_over:
        notes.append(
            f"Folders that lie beside tiles were passed over ({listed(passed_over)}); name any to add it."
        )
    return files


def _holds_tiles(folder: Path) -> bool:
    return any(_is_surely_cloud(path) for path in folder.iterdir() if not path.name.startswith("."))


def _contents(folder: Path, out: Path) -> tuple[list[Path], list[Path]]:
    """A folder's cloud files and its sub-folders, but for hidden ones and those that pcreg wrote."""
    is_on_web = isinstance(folder, Address) and folder.is_on_web

    def is_output(place: Path) -> bool:
        return place.resolve() == out or (not is_on_web and (place / ".pcreg").is_dir())

    entries = [path for path in sorted(folder.iterdir()) if not path.name.startswith(".")]
    inner = {
        path for path in entries if (path.is_listed_folder if isinstance(path, Address) else path.is_dir())
    }
    files = [path for path in entries if path not in inner and io.is_cloud_file(path)]
    if is_output(folder):
        inner.discard(folder / "tiles")
    # A drive's own folders, such as lost+found, are closed to its users.
    return files, [
        path
        for path in sorted(inner)
        if (is_address(path) or os.access(path, os.R_OK | os.X_OK)) and not is_output(path)
    ]


def is_named(path: Path, words: Sequence[str]) -> bool:
    """Whether one of the words is this file's path, or the end of it."""
    whole = _located(path).as_posix().casefold()
    return any(
        as_source(word).resolve() == path.resolve()
        or whole.endswith("/" + word.replace("\\", "/").casefold())
        for word in words
    )


def name_clouds(paths: Sequence[Path]) -> dict[Path, str]:
    """The file's name, and where several share it, the fewest folders that tell them apart. Sorted by name.

    Letter case is ignored, as it is by the file systems that the output may be copied to.
    """
    namesakes = defaultdict(list)
    for path in paths:
        namesakes[path.name.casefold()].append(path)
    names: dict[Path, str] = {}
    for group in namesakes.values():
        for depth in range(1, max(len(path.parts) for path in group) + 1):
            tails = {path: _tail(path, depth) for path in group}
            if len({tail.casefold() for tail in tails.values()}) == len(group):
                break
        else:
            alike = listed([str(path) for path in group])
            raise InputError(f"{alike} would be written under one name, but for letter case; rename one")
        names |= tails
    return dict(sorted(names.items(), key=lambda item: item[1]))


def _tail(path: Path, depth: int) -> str:
    drive = "".join(filter(str.isalnum, path.drive))
    return "/".join([*filter(None, [drive]), *path.parts[1:]][-depth:])
