"""What moves one body: a matrix, and after it perhaps a drift that changes with GPS time."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from jaxtyping import Bool, Float

from pcreg.errors import InputError

Matrix = Float[np.ndarray, "4 4"]
Vectors = Float[np.ndarray, "n 3"]
Times = Float[np.ndarray, " n"]


class TimeVarying(Protocol):
    @property
    def span(self) -> tuple[float, float]: ...

    def move(self, points: Vectors, times: Times) -> Vectors: ...

    def undo(self, points: Vectors, times: Times) -> Vectors: ...

    def as_json(self) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False)
class Correction:
    """Acts on a file's own coordinates. Directions turn with `matrix`: a drift turns them too little."""

    matrix: Matrix
    drift: TimeVarying | None = None
    undoes: bool = False  # the drift is taken off, and before the matrix acts

    @property
    def varies(self) -> bool:
        return self.drift is not None

    def reaches(self, times: Times) -> Bool[np.ndarray, " n"]:
        """At which of these times the whole correction is known."""
        if self.drift is None:
            return np.ones(len(times), bool)
        return (times >= self.drift.span[0]) & (times <= self.drift.span[1])

    def move(self, points: Vectors, times: Times | None = None) -> Vectors:
        if self.drift is None:
            return moved(self.matrix, points)
        if times is None:
            raise InputError("the correction changes with GPS time, and these points have none")
        result, located = points.copy(), np.isfinite(points).all(1)
        rows = slice(None) if located.all() else located
        if self.undoes:
            result[rows] = moved(self.matrix, self.drift.undo(points[rows], times[rows]))
        else:
            result[rows] = self.drift.move(moved(self.matrix, points[rows]), times[rows])
        return result

    def inverse(self) -> "Correction":
        back = np.eye(4)
        back[:3, :3] = np.linalg.inv(self.matrix[:3, :3])
        back[:3, 3:] = -back[:3, :3] @ self.matrix[:3, 3:]
        return replace(self, matrix=back, undoes=not self.undoes)


UNMOVED = Correction(np.eye(4))


def moved(matrix: Matrix, points: Vectors) -> Vectors:
    """The points after the move. One that is not finite marks a gap, and stays as it is."""
    with np.errstate(invalid="ignore", over="ignore"):
        result = points @ matrix[:3, :3].T + matrix[:3, 3]
    return np.where(np.isfinite(points).all(1, keepdims=True), result, points)
