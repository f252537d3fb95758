"""Which nodes of a published octree, COPC or EPT, to read for some boxes on the map."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float

from pcreg.errors import InputError
from pcreg.io import cloud
from pcreg.io.las.octree import Key

Boxes = Float[np.ndarray, "*boxes 2 2"]
_Part = TypeVar("_Part")

MOST_POINTS = 2_000_000_000  # in one reading; their working copy would fill 24 GB
_DEEPEST = 40
_SLACK = 1e-3  # of a node's side: writers round a point after they have chosen its node


def nodes_under(
    path: Path,
    cube: Float[np.ndarray, "2 2"],
    count_of: Callable[[Key], int | None],
    within: Boxes | None,
    spacing: float | None,
) -> list[Key]:
    """The nodes that meet a box, down to where they and their ancestors hold points `spacing` apart.

    `count_of` gives None for a node that is not there. It is asked about a node only after its parent.
    A node that is only partly filled seems sparser than it is, so the error is towards reading more.
    """
    boxes = cube[None] if within is None else np.reshape(within, (-1, 2, 2))
    enough = spacing**-2 if spacing else np.inf
    chosen, total, waiting = [], 0, [(Key(), 0.0)]
    while waiting:
        key, density = waiting.pop()
        sides = (cube[1] - cube[0]) / 2**key.level
        low, high = cube[0] + sides * (np.array([key.x, key.y]) + np.array([[-_SLACK], [1 + _SLACK]]))
        if (
            not ((boxes[:, 0] <= high) & (boxes[:, 1] >= low)).all(1).any()
            or (count := count_of(key)) is None
        ):
            continue
        chosen += [key] * (count > 0)
        if (total := total + count) > MOST_POINTS:
            raise InputError(
                f"{path}: over {MOST_POINTS:,} points would be read at once; give it with --fixed alone, "
                "so that only its part under the tiles is read"
            )
        if (density := density + count / sides.prod()) < enough and key.level < _DEEPEST:
            waiting += [(key.child(octant), density) for octant in range(8)]
    return sorted(chosen)


def require_cube(path: Path, cube: Float[np.ndarray, "2 2"]) -> Float[np.ndarray, "2 2"]:
    if not ((np.abs(cube) < 1e30).all() and (cube[1] - cube[0] > 1e-30).all()):
        raise InputError(f"{path} is damaged: its octree has the bounds {cube.ravel().tolist()}")
    return cube


def inside(points: Float[np.ndarray, "n 3"], within: Boxes | None) -> Bool[np.ndarray, " n"]:
    """A box holds its lower edges and not its upper ones, so boxes that abut share no point."""
    found, x, y = np.full(len(points), within is None), points[:, 0], points[:, 1]
    for low, high in () if within is None else np.reshape(within, (-1, 2, 2)):
        found |= (x >= low[0]) & (x < high[0]) & (y >= low[1]) & (y < high[1])
    return found


def in_chunks(parts: Iterable[_Part], size: Callable[[_Part], int]) -> Iterator[list[_Part]]:
    """Nodes are small, and every chunk has its cost further on."""
    waiting, count = list[_Part](), 0
    for part in filter(size, parts):
        if waiting and count + size(part) > cloud.CHUNK_POINTS:
            yield waiting
            waiting, count = [], 0
        waiting.append(part)
        count += size(part)
    if waiting:
        yield waiting
