"""Gaussian splats, as Kerbl et al. (2023) store them: each has axes, sizes, and colours that vary by view."""

from collections.abc import Mapping
from itertools import count, takewhile
from math import factorial, isqrt

import numpy as np
from jaxtyping import Float

from pcreg.correction import Matrix, Vectors

_ROTATION = [f"rot_{number}" for number in range(4)]  # w, x, y and z, of any length
_HIGHEST_DEGREE = 4  # of the harmonics; trainers stop at 3
_DIRECTIONS = np.random.default_rng(0).normal(size=(100, 3))  # any will do that fix the harmonics


def splat_columns(columns: Mapping[str, np.ndarray]) -> list[str]:
    """Those that a move changes; none if the points are no splats."""
    if len(_numbered(columns, "rot")) != 4 or len(_numbered(columns, "scale")) < 2:
        return []
    return [*_ROTATION, *_numbered(columns, "scale")[:3], *_numbered(columns, "f_rest")]


def moved_splats(matrix: Matrix, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Exact for a similarity. Under a shear, a splat's axes take its turn and their own stretch."""
    from scipy.spatial.transform import Rotation

    linear = matrix[:3, :3]
    left, _, right = np.linalg.svd(linear)
    turn, moved = left @ right, dict(columns)
    quaternions = np.stack([columns[name] for name in _ROTATION], 1, dtype=np.float64)
    lengths = np.linalg.norm(quaternions, axis=1, keepdims=True)
    is_sound = (lengths > 1e-30) & (lengths < 1e30)
    axes = Rotation.from_quat(np.where(is_sound, quaternions, [1, 0, 0, 0]), scalar_first=True)
    # An ellipsoid is its own image through its centre, so a mirror acts on it as a turn.
    turned = Rotation.from_matrix(turn * np.sign(np.linalg.det(turn))) * axes
    quaternions = np.where(is_sound, turned.as_quat(scalar_first=True) * lengths, quaternions)
    moved |= zip(_ROTATION, quaternions.T, strict=True)
    stretches = np.linalg.norm(linear @ axes.as_matrix(), axis=1)
    for name, stretch in zip(_numbered(columns, "scale"), stretches.T, strict=False):
        moved[name] = columns[name] + np.log(stretch)
    return moved | _turned_colours(turn, columns)


def _turned_colours(
    turn: Float[np.ndarray, "3 3"], columns: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """`f_rest` holds the coefficients of red from degree 1 up, then those of green, then of blue."""
    names = _numbered(columns, "f_rest")
    degree = isqrt(len(names) // 3 + 1) - 1
    if not 0 < degree <= _HIGHEST_DEGREE or len(names) != 3 * degree * (degree + 2):
        return {}
    before, after = (_harmonics(directions, degree) for directions in (_DIRECTIONS, _DIRECTIONS @ turn.T))
    old = np.stack([columns[name] for name in names]).reshape(3, len(names) // 3, -1)
    new = np.linalg.lstsq(after, before)[0] @ old
    return dict(zip(names, new.reshape(len(names), -1), strict=True))


def _harmonics(directions: Vectors, highest: int) -> Float[np.ndarray, "n coefficients"]:
    """The real spherical harmonics, with the Condon-Shortley phase, but for a common factor."""
    from scipy.special import lpmv

    x, y, z = directions.T / np.linalg.norm(directions, axis=1)
    terms, bearing = [], np.arctan2(y, x)
    for degree in range(1, highest + 1):
        for order in range(-degree, degree + 1):
            m = abs(order)
            norm = (2 * degree + 1) * (2 if m else 1) * factorial(degree - m) / factorial(degree + m)
            terms.append(np.sqrt(norm) * lpmv(m, degree, z) * (np.sin if order < 0 else np.cos)(m * bearing))
    return np.transpose(terms)


def _numbered(columns: Mapping[str, np.ndarray], stem: str) -> list[str]:
    names = (f"{stem}_{number}" for number in count())
    return list(takewhile(lambda name: name in columns and columns[name].ndim == 1, names))
