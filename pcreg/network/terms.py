"""A term: one way in which bodies can move. A new kind of error is one subclass, with its `Bend`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from pcreg.correction import Bend

SHARED = -1  # the owner of an unknown that several bodies share
THE_MAP = -1  # the body of a place that nothing moves, such as a surveyed point
NEVER, ALWAYS = -1, 7  # the motion of an unknown that no model frees, and of one that all do


@dataclass(frozen=True)
class Spots:
    """Places on bodies, with whatever a term may ask of a point there."""

    body: Int[np.ndarray, " n"]
    points: Float[np.ndarray, "n 3"]
    times: Float[np.ndarray, " n"] | None = None  # NaN for a place that has none
    fields: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.body)

    def __getitem__(self, rows: Any) -> "Spots":
        times = None if self.times is None else self.times[rows]
        return Spots(self.body[rows], self.points[rows], times, {k: v[rows] for k, v in self.fields.items()})

    def at(self, points: Float[np.ndarray, "n 3"]) -> "Spots":
        return replace(self, points=points)

    def by_body(self) -> list[tuple[int, Int[np.ndarray, " k"]]]:
        order = np.argsort(self.body, kind="stable")
        bodies, firsts = np.unique(self.body[order], return_index=True)
        return list(zip(bodies.tolist(), np.split(order, firsts[1:]), strict=False))


class Kind(NamedTuple):
    """Unknowns that are alike, and so share the size of their prior. The solver finds the likeliest size."""

    usual: float  # where that search starts, and ends if the data say nothing
    belief: float = 0.1  # how many well-measured unknowns `usual` counts for; infinite keeps it as it is
    tier: int = 1  # tiers are tried from 1 up, and one is kept if it predicts unseen ground; 0 always is
    by_owner: bool = True  # whether each owner may have a size of its own
    bounded: bool = True  # whether it is never expected to exceed the gaps that its owner came with


class Columns(NamedTuple):
    """What each unknown of a term is."""

    owner: Int[np.ndarray, " k"]  # a body, or SHARED
    kind: Int[np.ndarray, " k"]  # among the term's `kinds`
    motion: Int[np.ndarray, " k"]  # which of a motion's seven unknowns it is like; `--model` goes by this


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """Scale the unknowns to be lengths: about how far each moves the points. They are 0 as the data came."""

    values: Float[np.ndarray, " k"]

    hides_rims: ClassVar[bool] = True  # whether it can bend as sharply as the edge of changed ground does

    @property
    @abstractmethod
    def kinds(self) -> tuple[Kind, ...]: ...

    @property
    @abstractmethod
    def columns(self) -> Columns: ...

    @property
    def whitening(self) -> sparse.csr_array:
        """The prior: a square matrix that makes the values independent, each of its kind's size."""
        return sparse.eye_array(len(self.values), format="csr")

    @property
    def largest(self) -> Float[np.ndarray, " k"] | float:
        """The most that each unknown's prior size may grow to."""
        return np.inf

    @property
    def spread(self) -> Float[np.ndarray, " k"] | float:
        """How large each unknown is expected to be, as a share of its prior's size."""
        return 1.0

    @abstractmethod
    def slopes(self, spots: Spots, directions: Float[np.ndarray, "n 3"]) -> sparse.csr_array:
        """How far each unknown moves each spot along its direction. The spots are on the map, as now moved.

        A spot of a body that the term does not move has an empty row.
        """

    @abstractmethod
    def bends(self) -> Mapping[int, Bend]:
        """What the values do, for each body that they move."""

    def stepped(self, step: Float[np.ndarray, " k"]) -> Self:
        return replace(self, values=self.values + step)

    def reach(self, step: Float[np.ndarray, " k"]) -> float:
        """About how far this step moves any point."""
        return float(np.abs(step).max(initial=0))

    def finer(self) -> Self | None:
        """The same term with about twice the resolution and values of 0, if it has one."""
        return None

    def coarser(self) -> Self | None:
        return None


def sparse_rows(
    values: Float[np.ndarray, "n k"], columns: Int[np.ndarray, "n k"], width: int
) -> sparse.csr_array:
    """A matrix with these entries in each row."""
    count, entries = values.shape
    starts = entries * np.arange(count + 1)
    index = np.int32 if max(width, count * entries) < 2**31 else np.int64
    rows = sparse.csr_array(
        (values.flatten(), columns.astype(index).ravel(), starts.astype(index)), (count, width)
    )
    rows.eliminate_zeros()
    return rows
