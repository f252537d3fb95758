"""E57, read with libE57Format. Each scan has a pose, so a rigid move changes only the poses."""

import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pye57 import libe57
from pye57.utils import convert_spherical_to_cartesian, get_fields

from pcreg.errors import InputError
from pcreg.io import cloud, fields
from pcreg.io.access import damage_reported, require_count
from pcreg.io.clock import STANDARD_EPOCH
from pcreg.io.crs import parse_crs
from pcreg.io.formats.e57_poses import copy_with_poses_moved
from pcreg.io.formats.scans import Scan, distinct_names
from pcreg.io.frames import Frame
from pcreg.io.motion import Matrix, Motion, distortion, moved, pose_matrix, turned_normals
from pcreg.io.records import Records
from pcreg.io.sources import local_copy
from pcreg.io.text import tidy
from pcreg.io.units import METRE

_CARTESIAN = ("cartesianX", "cartesianY", "cartesianZ", "cartesianInvalidState")
_SPHERICAL = ("sphericalRange", "sphericalAzimuth", "sphericalElevation", "sphericalInvalidState")
_RENAMED = {"colorRed": "red", "colorGreen": "green", "colorBlue": "blue"}
_NUMBERS = (libe57.FloatNode, libe57.IntegerNode, libe57.ScaledIntegerNode)
_RIGID_WITHIN_METRES = 5e-5
_MERGED = "the scans were merged, without their poses, their images and the points that had no return"


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, list[Any]]]:
    with path.open("rb") as file:
        if file.read(8) != b"ASTM-E57":
            raise InputError(f"{path} is not an E57 file: it does not start with ASTM-E57")
    with damage_reported(path, libe57.E57Exception, UnicodeError):
        # Not pye57.E57, which deletes a file that it fails to open fully.
        image = libe57.ImageFile(os.fsencode(local_copy(path)), "r")
        try:
            nodes = image.root()["data3D"] if image.root().isDefined("data3D") else []
            yield image, [nodes[index] for index in range(len(nodes))]
        finally:
            image.close()


def _number(node: Any) -> float:
    return node.scaledValue() if isinstance(node, libe57.ScaledIntegerNode) else node.value()


def _pose(scan: Any) -> Matrix:
    def values(part: str, names: str) -> list[float]:
        if not scan.isDefined("pose") or not scan["pose"].isDefined(part):
            return [0.0] * len(names)
        return [_number(scan["pose"][part][name]) for name in names]

    return pose_matrix(values("rotation", "wxyz"), values("translation", "xyz"))


def count(path: Path) -> int:
    """The number of records, those with no return among them."""
    with _opened(path) as (_, nodes):
        return sum(scan["points"].childCount() for scan in nodes)


def scans(path: Path) -> list[Scan]:
    with _opened(path) as (_, nodes):
        labels = [tidy(_text(node, "name")) for node in nodes]
        return list(map(Scan, distinct_names(labels), map(_pose, nodes), labels))


def _text(parent: Any, name: str) -> str:
    node = parent[name] if parent.isDefined(name) else None
    return node.value() if isinstance(node, libe57.StringNode) else ""


def frame(path: Path) -> Frame:
    """E57 is always in metres. Scanners put any text in the CRS field, so only a projection counts."""
    with _opened(path) as (image, _):
        text = _text(image.root(), "coordinateMetadata")
    crs = parse_crs(text) if "[" in text or text.upper().startswith("EPSG:") else None
    return Frame(METRE, METRE, crs.to_wkt() if crs and crs.is_projected else None)


def _local_batches(path: Path, image: Any, scan: Any) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """Positions in the scanner's frame, and the other attributes, of the points that have a return."""
    points = scan["points"]
    prototype, total, seen = libe57.StructureNode(points.prototype()), points.childCount(), 0
    if not total:
        return
    names = [name for name in get_fields(prototype) if isinstance(prototype[name], _NUMBERS)]
    system = next((s for s in (_CARTESIAN, _SPHERICAL) if set(s[:3]) <= set(names)), None)
    if system is None:
        raise InputError(f"{path} has a scan with neither Cartesian nor spherical coordinates")
    ranges = system[: 3 if system is _CARTESIAN else 1]
    capacity, buffers = min(total, cloud.CHUNK_POINTS), libe57.VectorSourceDestBuffer()
    arrays = {name: np.empty(capacity) for name in names}
    for name, array in arrays.items():
        buffers.append(libe57.SourceDestBuffer(image, name, array, capacity, True, True))
    reader = points.reader(buffers)
    try:
        while seen < total and (got := reader.read()):
            seen += got
            # Many writers set no flag on a ray with no return, and store it at the scanner.
            has_return = np.any([np.abs(arrays[n][:got]) > _half_step(prototype[n]) for n in ranges], 0)
            valid = np.flatnonzero(
                has_return & (arrays[system[3]][:got] == 0 if system[3] in arrays else True)
            )
            local = np.stack([arrays[name][valid] for name in system[:3]], 1)
            others = {
                _RENAMED.get(name, name): array[valid].astype(_smallest_type(prototype[name]))
                for name, array in arrays.items()
                if name not in _CARTESIAN + _SPHERICAL
            }
            yield (local if system is _CARTESIAN else convert_spherical_to_cartesian(local)), others
    finally:
        reader.close()
    require_count(path, total, seen)


def _half_step(node: Any) -> float:
    return abs(node.scale()) / 2 if isinstance(node, libe57.ScaledIntegerNode) else 0.0


def _smallest_type(node: Any) -> Any:
    if isinstance(node, libe57.IntegerNode):
        return np.result_type(np.min_scalar_type(node.minimum()), np.min_scalar_type(node.maximum()))
    return np.float64


def _placed(scan: Any, number: int, local: np.ndarray, others: dict[str, np.ndarray]) -> Records:
    pose = _pose(scan)
    if names := fields.find(others, *fields.NORMALS):
        normals = turned_normals(pose, np.stack([others.pop(name) for name in names], 1, dtype=float))
        others |= zip(fields.NORMALS[0], normals.T, strict=True)
    columns = dict(zip("xyz", moved(pose, local).T, strict=True)) | others
    return Records(columns, notes=(_MERGED,), part=number)


def batches(path: Path) -> Iterator[Records]:
    with _opened(path) as (image, nodes):
        for number, scan in enumerate(nodes):
            for local, others in _local_batches(path, image, scan):
                if "intensity" in others:
                    others |= _usual_intensity(scan, others["intensity"])
                yield _placed(scan, number, local, _in_usual_terms(scan, others))


def _in_usual_terms(scan: Any, others: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With returns counted from 1, and times from the start of the scan as adjusted standard time."""
    if "returnIndex" in others:
        others["return_number"] = others.pop("returnIndex").astype(np.int32) + 1
    start = "acquisitionStart/dateTimeValue"
    is_dated = scan.isDefined(start) and isinstance(scan[start], _NUMBERS) and _number(scan[start]) > 0
    if "timeStamp" in others and is_dated:
        others["gps_time"] = others["timeStamp"] + np.float64(_number(scan[start]) - STANDARD_EPOCH)
    return others


def _usual_intensity(scan: Any, values: np.ndarray) -> dict[str, np.ndarray]:
    """Its unit is the maker's own. Other formats know fractions of 1, and whole numbers of 16 bits."""
    node = libe57.StructureNode(scan["points"].prototype())["intensity"]
    scaled = isinstance(node, libe57.ScaledIntegerNode)
    low, high = (node.scaledMinimum(), node.scaledMaximum()) if scaled else (node.minimum(), node.maximum())
    names = ("intensityLimits/intensityMinimum", "intensityLimits/intensityMaximum")
    if all(scan.isDefined(name) and isinstance(scan[name], _NUMBERS) for name in names):
        low, high = (_number(scan[name]) for name in names)
    usual = low >= 0 and high <= (2**16 - 1 if (values == np.round(values)).all() else 1)
    # A float with no limits of its own has those of its type.
    if usual or not 0 < high - low < 1e30:
        return {}
    return {"intensity": ((values - float(low)) / (high - low)).clip(0, 1), "raw_intensity": values}


def rewrite(path: Path, output: Path, motion: Motion) -> list[str]:
    with _opened(path) as (image, nodes):
        matrices = [_matrix_of(path, image, scan, number, motion) for number, scan in enumerate(nodes)]
    return copy_with_poses_moved(path, output, matrices or [_rigid(motion.common_matrix([]), 0)])


def _matrix_of(path: Path, image: Any, scan: Any, number: int, motion: Motion) -> Matrix:
    """How one scan moves. Every point is read, so that no damage is copied unnoticed."""
    reach = 0.0

    def chunks() -> Iterator[cloud.Chunk]:
        nonlocal reach
        for local, others in _local_batches(path, image, scan):
            reach = np.abs(local).max(initial=reach, where=np.isfinite(local))
            yield _placed(scan, number, local, others).chunk()

    unread = chunks()
    matrix = motion.common_matrix(unread)
    deque(unread, 0)
    return _rigid(matrix, reach)


def _rigid(matrix: Matrix | None, reach: float) -> Matrix:
    if matrix is None or distortion(matrix[:3, :3]) * reach > _RIGID_WITHIN_METRES:
        raise cloud.CannotHoldError("the pose of an E57 scan holds only a turn and a shift", ".ply")
    return matrix
