"""What overlaps give to the terms that bend: how far apart two visits saw the same ground."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from pcreg.network.model import Model
from pcreg.network.terms import Spots

_ARRAYS = ("region", "bodies", "times", "position", "direction", "gap", "variance", "share")


_MOST_SPREAD = 24  # combinations for each key; within so many, a table is quicker than a sort


@dataclass(frozen=True)
class Gaps:
    """Each is the first visit's surface less the second's along a direction, in a cell or a region."""

    region: Int[np.ndarray, "n 2"]  # column and row on the map; a region is held out whole
    bodies: Int[np.ndarray, "n 2"]  # the same twice if it saw the place twice; THE_MAP for a surveyed point
    times: Float[np.ndarray, "n 2"]
    position: Float[np.ndarray, "n 3"]  # on the map
    direction: Float[np.ndarray, "n 3"]
    gap: Float[np.ndarray, " n"]
    variance: Float[np.ndarray, " n"]
    share: Float[np.ndarray, " n"]  # of its weight that is its own: three visits make three pairs, worth two
    fields: Mapping[str, np.ndarray] = field(default_factory=dict)  # each (n, 2), like the times

    def __len__(self) -> int:
        return len(self.gap)

    def __getitem__(self, chosen: Any) -> "Gaps":
        fields = {name: values[chosen] for name, values in self.fields.items()}
        return Gaps(**{name: getattr(self, name)[chosen] for name in _ARRAYS}, fields=fields)

    @property
    def are_level(self) -> Bool[np.ndarray, " n"]:
        """Whether each measures height, rather than position."""
        return np.abs(self.direction[:, 2]) > np.sqrt(0.5)

    def spots(self, end: int) -> Spots:
        fields = {name: values[:, end] for name, values in self.fields.items()}
        return Spots(self.bodies[:, end], self.position, self.times[:, end], fields)

    @staticmethod
    def none() -> "Gaps":
        pairs, vectors, numbers = np.zeros((0, 2), int), np.zeros((0, 3)), np.zeros(0)
        return Gaps(pairs, pairs, pairs.astype(float), vectors, vectors, numbers, numbers, numbers)

    @staticmethod
    def joined(parts: Sequence["Gaps"]) -> "Gaps":
        parts = [part for part in parts if len(part)] or [Gaps.none()]
        fields = {name: np.concatenate([part.fields[name] for part in parts]) for name in parts[0].fields}
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS}
        return Gaps(**arrays, fields=fields)

    def as_record(self, prefix: str) -> dict[str, np.ndarray]:
        fields = {f"{prefix}.{name}": values for name, values in self.fields.items()}
        return {prefix + name: getattr(self, name) for name in _ARRAYS} | fields

    @staticmethod
    def from_record(record: dict[str, np.ndarray], prefix: str) -> "Gaps":
        fields = {k.removeprefix(f"{prefix}."): v for k, v in record.items() if k.startswith(f"{prefix}.")}
        return Gaps(**{name: record[prefix + name] for name in _ARRAYS}, fields=fields)


@dataclass(frozen=True)
class Ties:
    """Gaps as observations. Each end is kept in its body's own frame, so they hold for any other model."""

    gaps: Gaps
    ends: Float[np.ndarray, "n 2 3"]
    weights: Float[np.ndarray, " n"]
    changed: Gaps = field(default_factory=Gaps.none)  # were left out, as ground that moved; for the report

    @staticmethod
    def of(gaps: Gaps, model: Model) -> "Ties":
        """From gaps that were measured with the bodies where this model puts them."""
        ends = np.stack([model.move(gaps.spots(end), back=True) for end in (0, 1)], 1)
        return Ties(gaps, ends, gaps.share / gaps.variance)

    def __len__(self) -> int:
        return len(self.gaps)

    def __getitem__(self, chosen: Any) -> "Ties":
        return Ties(self.gaps[chosen], self.ends[chosen], self.weights[chosen], self.changed)

    def weighted(self, weights: Float[np.ndarray, " n"]) -> "Ties":
        return replace(self, weights=weights)

    def misses(self, model: Model) -> Float[np.ndarray, " n"]:
        """What the gaps would be under this model."""
        first, second = (model.move(self.gaps.spots(end).at(self.ends[:, end])) for end in (0, 1))
        return self.gaps.gap + ((first - second) * self.gaps.direction).sum(1)

    def residuals(self, model: Model) -> Float[np.ndarray, "n 1"]:
        return (self.misses(model) * np.sqrt(self.weights))[:, None]

    def design(self, model: Model) -> sparse.csr_array:
        # Both ends have their slopes at one place, or the gaps would seem to fix a motion that both share.
        directions = self.gaps.direction * np.sqrt(self.weights)[:, None]
        return model.slopes(self.gaps.spots(0), directions) - model.slopes(self.gaps.spots(1), directions)


def numbered(*keys: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Numbers from 0 for the distinct combinations of these keys, in their sorted order."""
    numbers = np.zeros(len(keys[0]), np.int64)
    for key in keys if len(numbers) else ():
        low, width = key.min(), int(np.ptp(key)) + 1
        if (int(numbers.max()) + 1) * width >= 2**62:
            numbers = np.unique(numbers, return_inverse=True)[1]
        numbers = numbers * width + (key - low)
    if not 0 <= (highest := numbers.max(initial=-1)) < _MOST_SPREAD * len(numbers):
        return np.unique(numbers, return_inverse=True)[1]
    is_met = np.zeros(highest + 1, bool)
    is_met[numbers] = True
    met = np.flatnonzero(is_met)
    ranks = np.empty(len(is_met), np.int32)
    ranks[met] = np.arange(len(met))
    return ranks.take(numbers).astype(np.intp)


def members(numbers: Int[np.ndarray, " n"]) -> Int[np.ndarray, " groups"]:
    """One row of each number."""
    rows = np.zeros(numbers.max(initial=-1) + 1, np.intp)
    rows[numbers] = np.arange(len(numbers))
    return rows


def medians(
    values: Float[np.ndarray, " n"], numbers: Int[np.ndarray, " n"], count: int
) -> Float[np.ndarray, " count"]:
    """Of the values of each number; 0 where there are none."""
    sizes, found = np.bincount(numbers, minlength=count), np.zeros(count)
    middles = (sizes.cumsum() - (sizes + 1) // 2)[sizes > 0]
    found[sizes > 0] = values[np.lexsort([values, numbers])[middles]]
    return found
