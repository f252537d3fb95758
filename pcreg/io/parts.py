"""A cloud on its way into a file, a chunk at a time."""

from collections.abc import Callable, Iterator

import numpy as np

from pcreg.io import fields
from pcreg.io.frames import Description
from pcreg.io.records import Records

# Positions stay float32 only if that moves none by more than this, nor by a millionth of the cloud's size.
_NEGLIGIBLE = 5e-5


class Parts:
    """`make` runs twice: first to learn what a header must say, then for the points that follow it.

    `blank` has no rows, and the columns and types that every part is given. `low` and `high` bound the
    `finite` points. `ranges` spans each column's finite values and zero, and `fractional` names the
    columns that hold anything but whole numbers. `source` describes the file that the points come from.
    """

    def __init__(
        self, make: Callable[[], Iterator[Records]], single: bool, source: Description | None = None
    ) -> None:
        self._make, self.source = make, source
        self.count = self.finite = 0
        self.low, self.high = np.full(3, np.inf), np.full(3, -np.inf)
        self.ranges: dict[str, tuple[float, float]] = {}
        self.fractional: set[str] = set()
        self._loss = 0.0
        columns: dict[str, np.ndarray] = {}
        for part in make():
            with np.errstate(over="ignore", invalid="ignore"):
                self._measure(part)
            for name, column in part.columns.items():
                columns[name] = np.concatenate([columns.get(name, column[:0]), column[:0]])
        self.blank = Records(columns)
        self.narrow = single and self._loss <= min(_NEGLIGIBLE, 1e-6 * (self.high - self.low).max(initial=0))
        if self.narrow:
            columns |= {name: np.empty(0, np.float32) for name in self.blank.names(*fields.POSITIONS)}

    def _measure(self, part: Records) -> None:
        points = part.points[part.located]
        self.count, self.finite = self.count + len(part), self.finite + len(points)
        self.low = np.minimum(self.low, points.min(0, initial=np.inf))
        self.high = np.maximum(self.high, points.max(0, initial=-np.inf))
        self._loss = max(self._loss, np.abs(points.astype(np.float32) - points).max(initial=0))
        for name, column in part.flat().items():
            low, high = self.ranges.get(name, (0, 0))
            finite = np.isfinite(column)
            self.ranges[name] = (
                min(low, float(column.min(initial=0, where=finite))),
                max(high, float(column.max(initial=0, where=finite))),
            )
            if column.dtype.kind == "f" and not (finite & (column == np.round(column))).all():
                self.fractional.add(name)

    def __iter__(self) -> Iterator[Records]:
        for part in self._make():
            yield part.like(self.blank)
