"""What moves one body: a matrix, and after it any bends. Whatever follows the solver moves points by this."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float

from pcreg.errors import InputError

Matrix = Float[np.ndarray, "4 4"]
Vectors = Float[np.ndarray, "n 3"]
Times = Float[np.ndarray, " n"]
Fields = Mapping[str, np.ndarray]  # what else is known of each point, by name, such as its scanner's channel

_MOST_UNDO_ROUNDS = 30  # each gains as many digits as the bends' turn has zeros, in radians
_UNDONE = 1e-8  # in the points' unit: about the rounding of a map coordinate
_PROBE = 1e-2  # in the points' unit: far above that rounding, and far below any bend's scale


class Bend(ABC):
    """One body's solved term that no matrix can hold. It works with heights in the horizontal unit."""

    kind: ClassVar[str]  # its name in `transforms.json`
    timed: ClassVar[bool] = False  # whether it needs each point's GPS time
    turns: ClassVar[bool] = True  # whether directions, such as normals, turn with it

    @abstractmethod
    def shifts(self, points: Vectors, times: Any, fields: Fields) -> Vectors:
        """How far it moves these points, which the matrix has placed. Always finite."""

    def reaches(self, times: Times) -> Bool[np.ndarray, " n"]:
        """Which times it has anything to say of."""
        return np.ones(len(times), bool)

    @abstractmethod
    def as_json(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def from_json(cls, entry: dict[str, Any]) -> "Bend":
        """A damaged entry raises KeyError, TypeError or ValueError."""

    @cached_property
    def key(self) -> str:
        return hashlib.sha256(json.dumps([self.kind, self.as_json()]).encode()).hexdigest()


@dataclass(frozen=True, eq=False)
class Correction:
    """A point p goes to q + the sum of the bends' shifts at q, where q is the matrix times p."""

    matrix: Matrix
    bends: tuple[Bend, ...] = ()
    z_factor: float = 1.0  # horizontal units in one unit of the points' heights
    undoes: bool = False  # the bends are taken off, and before the matrix acts

    @property
    def varies(self) -> bool:
        return bool(self.bends)

    @property
    def timed(self) -> bool:
        return any(bend.timed for bend in self.bends)

    @property
    def key(self) -> tuple[Any, ...]:
        """Changes when the correction does."""
        return self.matrix.tolist(), [bend.key for bend in self.bends], self.z_factor, self.undoes

    def move(self, points: Vectors, times: Times | None = None, fields: Fields | None = None) -> Vectors:
        if not self.bends:
            return moved(self.matrix, points)
        if times is None and self.timed:
            raise InputError("the correction changes with GPS time, and these points have none")
        if np.isfinite(points).all():
            return self._bent(points, times, fields or {})
        located = np.isfinite(points).all(1)
        result, own = points.copy(), {name: values[located] for name, values in (fields or {}).items()}
        result[located] = self._bent(points[located], None if times is None else times[located], own)
        return result

    def _bent(self, points: Vectors, times: Times | None, fields: Fields) -> Vectors:
        if not self.undoes:
            placed = moved(self.matrix, points)
            return np.add(placed, self._shifts(placed, times, fields), out=placed)
        shifts = self._shifts(points, times, fields)
        for _ in range(_MOST_UNDO_ROUNDS):
            last, shifts = shifts, self._shifts(points - shifts, times, fields)
            if np.abs(shifts - last).max(initial=0) < _UNDONE:
                break
        return moved(self.matrix, points - shifts)

    def _shifts(self, points: Vectors, times: Times | None, fields: Fields) -> Vectors:
        stretched = points if self.z_factor == 1 else points * [1, 1, self.z_factor]
        first, *others = (bend.shifts(stretched, times, fields) for bend in self.bends)
        total = sum(others, first)
        return total if self.z_factor == 1 else total / [1, 1, self.z_factor]

    def linear(
        self, points: Vectors, times: Times | None = None, fields: Fields | None = None
    ) -> Float[np.ndarray, "#n 3 3"]:
        """What it does to a short vector at each point. Where only the matrix turns, one serves for all."""
        turning = replace(self, bends=tuple(bend for bend in self.bends if bend.turns))
        if not turning.bends:
            return self.matrix[None, :3, :3]
        middle, *tips = (turning.move(points + _PROBE * arm, times, fields) for arm in np.eye(4, 3, -1))
        linear = np.stack([tip - middle for tip in tips], 2) / _PROBE
        return np.where(np.isfinite(linear), linear, self.matrix[:3, :3])

    def reaches(self, times: Times) -> Bool[np.ndarray, " n"]:
        """False where a bend in time gives nothing."""
        return np.logical_and.reduce([np.ones(len(times), bool), *(b.reaches(times) for b in self.bends)])

    def inverse(self) -> "Correction":
        back = np.eye(4)
        back[:3, :3] = np.linalg.inv(self.matrix[:3, :3])
        back[:3, 3:] = -back[:3, :3] @ self.matrix[:3, 3:]
        return replace(self, matrix=back, undoes=not self.undoes)

    def for_heights(self, z_factor: float) -> "Correction":
        """The same correction, for points whose heights are in another unit."""
        units = np.array([1, 1, z_factor / self.z_factor, 1])
        return replace(self, matrix=self.matrix * units / units[:, None] + 0.0, z_factor=z_factor)


UNMOVED = Correction(np.eye(4))


def moved(matrix: Matrix, points: Vectors) -> Vectors:
    """The points after the move. One that is not finite marks a gap, and stays as it is."""
    with np.errstate(invalid="ignore", over="ignore"):
        result = points @ matrix[:3, :3].T
        for axis in range(3):  # NumPy is slow to broadcast over an innermost axis of three
            result[:, axis] += matrix[axis, 3]
        if np.isfinite(result.sum()):
            return result
    return np.where(np.isfinite(points).all(1, keepdims=True), result, points)
