"""Polygons from rings as people draw them, at a cost that their corners bound."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

Ring = Float[np.ndarray, "corners 2"]  # closed
Edges = Float[np.ndarray, "n 2 2"]

# Areas that overlap or abut cross a few times a corner; corners out of order, by their number squared.
_FREE_CROSSINGS, _CROSSINGS_A_CORNER = 10_000, 8
_FREE_NEIGHBOURS, _NEIGHBOURS_A_CORNER = 10_000_000, 200  # pairs of edges whose boxes meet
_PAIRS_AT_ONCE = 1_000_000


def are_tangled(rings: Sequence[Ring]) -> bool:
    """Whether their edges cross far more often than those of any real outlines."""
    import shapely

    edges = np.concatenate([np.stack([ring[:-1], ring[1:]], 1) for ring in rings])
    edges = edges[(edges[:, 0] != edges[:, 1]).any(1)]
    lines = shapely.linestrings(edges)
    tree, step = shapely.STRtree(lines), max(1, _PAIRS_AT_ONCE // (1 + len(edges)))
    crossings = neighbours = 0
    for start in range(0, len(edges), step):
        own, other = tree.query(lines[start : start + step])
        own, other = (edges[rows[own + start < other]] for rows in (own + start, other))
        neighbours += len(own)
        crossings += int(_cross(own, other).sum())
        if crossings > _FREE_CROSSINGS + _CROSSINGS_A_CORNER * len(
            edges
        ) or neighbours > _FREE_NEIGHBOURS + _NEIGHBOURS_A_CORNER * len(edges):
            return True
    return False


def _cross(one: Edges, other: Edges) -> Bool[np.ndarray, " n"]:
    """Or run along each other, for edges whose boxes meet."""
    first, second = _sides(one, other), _sides(other, one)
    return ((first.prod(1) < 0) & (second.prod(1) < 0)) | ~first.any(1)


def _sides(edges: Edges, lines: Edges) -> Float[np.ndarray, "n 2"]:
    """Whether each end is to the left of the line (1), to its right (-1), or on it."""
    along, ends = lines[:, 1:] - lines[:, :1], edges - lines[:, :1]
    return np.sign(along[..., 0] * ends[..., 1] - along[..., 1] * ends[..., 0])


def polygon_of(shell: Ring, *holes: Ring) -> Any:
    import shapely

    outer, *inner = (mended(shapely.Polygon(ring)) for ring in (shell, *holes))
    return outer.difference(shapely.union_all(inner)) if inner else outer


def mended(polygon: Any) -> Any:
    """The ground that an odd number of its edges enclose. GEOS's `make_valid` takes quadratic time for it."""
    import shapely

    if polygon.is_valid:
        return polygon
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all(shapely.get_parts(polygon.boundary))]))
    shapely.prepare(polygon)
    inside = shapely.intersects_xy(polygon, shapely.get_coordinates(shapely.point_on_surface(faces)))
    return shapely.union_all(faces[inside] if inside.any() else faces)  # as when a ring is traced twice
