"""A mesh as a reference: points drawn evenly from its faces, only where they are wanted."""

import re
import tempfile
from pathlib import Path
from typing import NoReturn

import numpy as np
from jaxtyping import Float

from pcreg.errors import InputError
from pcreg.io.access import damage_reported, reading
from pcreg.io.formats import ply
from pcreg.io.frames import Frame
from pcreg.io.kinds import ONLY_MESHES
from pcreg.io.open3d_loader import import_open3d

Triangles = Float[np.ndarray, "n 3 3"]
_Box = Float[np.ndarray, "2 2"]

_VERTEX = re.compile(rb"^([ \t]*(?:v|vertex))[ \t]+(\S+)[ \t]+(\S+)[ \t]+(\S+)", re.MULTILINE)
_NO_SURFACE = re.compile(rb"^[ \t]*(?:mtllib|usemtl|l|p)[ \t].*$", re.MULTILINE)  # of an OBJ
_STL_HEADER, _STL_FACE = 84, 50  # bytes
_MOST_EDGES_OF_BOX = 0.5  # a face is halved until it is this small, so few of its points fall outside
_FARTHEST = 1e12
_STEPS = np.array([0.7548776662466927, 0.5698402909980532])  # Roberts' R2 sequence: even, and with no rows


def is_mesh(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix in ONLY_MESHES or (suffix == ".ply" and ply.has_faces(path))


def count(path: Path) -> None:
    """A surface has no number of points."""


def frame(path: Path) -> Frame:
    return Frame()


def batches(path: Path) -> NoReturn:
    raise InputError(f"{path} is a mesh, which can only be a reference: give it to align or check as --fixed")


def read_triangles(path: Path) -> Triangles:
    open3d = import_open3d()
    # Its warnings go to standard output, where they would spoil a command's result.
    quiet = open3d.utility.VerbosityContextManager(open3d.utility.VerbosityLevel.Error)
    with reading(path), tempfile.TemporaryDirectory() as folder, quiet:
        source, is_ply = Path(folder) / f"mesh{path.suffix.lower()}", path.suffix.lower() not in ONLY_MESHES
        content, origin = (ply.without_comments(path), np.zeros(3)) if is_ply else _about_own_origin(path)
        source.write_bytes(content)
        with damage_reported(path, RuntimeError, ValueError, IndexError, MemoryError):
            if is_ply:
                meshes = [open3d.io.read_triangle_mesh(source)]
            else:  # that reader would drop every face of more than three corners
                meshes = [part.mesh for part in open3d.io.read_triangle_model(source).meshes]
            parts = [np.asarray(mesh.vertices)[np.asarray(mesh.triangles)] for mesh in meshes]
    triangles = np.concatenate([np.zeros((0, 3, 3)), *parts]) + origin
    triangles = triangles[(np.abs(triangles) < _FARTHEST).all((1, 2))]
    if not len(triangles := triangles[_areas(triangles) > 0]):
        raise InputError(
            f"{path} has no faces that can be read, so it is no surface to align to; export it again as a "
            "mesh of triangles, or as a point cloud"
        )
    return triangles


def _about_own_origin(path: Path) -> tuple[bytes, Float[np.ndarray, "3"]]:
    """Open3D reads OBJ and STL as float32, which at map coordinates is good to only half a metre."""
    content = path.read_bytes()
    if len(content) == _STL_HEADER + _STL_FACE * int.from_bytes(content[80:_STL_HEADER], "little"):
        return content, np.zeros(3)
    content = _NO_SURFACE.sub(b"", content.removeprefix(b"\xef\xbb\xbf").replace(b"\r", b"\n"))
    with damage_reported(path, ValueError):
        first = _VERTEX.search(content)
        origin = [float(word) for word in first.groups()[1:]] if first else [0.0] * 3

        def shifted(vertex: re.Match[bytes]) -> bytes:
            return b" ".join([vertex[1], *(b"%.9g" % (float(vertex[2 + k]) - origin[k]) for k in range(3))])

        return _VERTEX.sub(shifted, content), np.array(origin)


def _areas(triangles: Triangles) -> Float[np.ndarray, " n"]:
    sides = triangles[:, 1:] - triangles[:, :1]
    return np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2


def points_on(triangles: Triangles, within: _Box | None, count: int) -> Float[np.ndarray, "k 3"]:
    """About `count` points at one density, the same each time. Some may lie a little outside the box."""
    triangles = triangles if within is None else _near(triangles, within)
    if not len(triangles):
        return np.zeros((0, 3))
    running, steps = _areas(triangles).cumsum(), np.arange(count) + 0.5
    corners = triangles[np.searchsorted(running, steps * running[-1] / count)]
    # Across the face by the square root, so that a sliver is covered as evenly as any other.
    depth, across = (steps[:, None] * _STEPS % 1).T
    weights = np.sqrt(depth) * np.array([1 - across, across])
    return corners[:, 0] + np.einsum("kn,nkj->nj", weights, corners[:, 1:] - corners[:, :1])


def _near(triangles: Triangles, box: _Box) -> Triangles:
    """The parts that meet the box in plan. One face of a design may be far larger than the survey."""
    longest, small = _MOST_EDGES_OF_BOX * np.ptp(box, axis=0).max(), [triangles[:0]]
    while len(triangles) and longest > 0:
        plan = triangles[:, :, :2]
        triangles = triangles[((plan.max(1) >= box[0]) & (plan.min(1) <= box[1])).all(1)]
        edges = np.linalg.norm((triangles - np.roll(triangles, -1, 1))[:, :, :2], axis=2)
        is_large = edges.max(1) > longest
        small.append(triangles[~is_large])
        order = (edges[is_large].argmax(1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(triangles[is_large], order[:, :, None], 1).transpose(1, 0, 2)
        triangles = np.r_[np.stack([a, (a + b) / 2, c], 1), np.stack([(a + b) / 2, b, c], 1)]
    return np.concatenate(small)
