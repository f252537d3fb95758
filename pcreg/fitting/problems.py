"""One problem, a stack or a ragged list, checked and laid end to end."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from pcreg.errors import InputError
from pcreg.transform import Transform, orthonormal

Arrangement = Literal["single", "stacked", "ragged"]
_COLUMNS = ("source", "target", "weights", "source_covariance", "target_covariance")


@dataclass(frozen=True)
class Problems:
    """Problem i is the rows from `bounds[i]` to `bounds[i + 1]`. The arrays may be the caller's own."""

    arrangement: Arrangement
    bounds: Int[np.ndarray, " problems+1"]
    source: Float[np.ndarray, "pairs 3"]
    target: Float[np.ndarray, "pairs 3"]
    weights: Float[np.ndarray, " pairs"] | None = None
    source_covariance: Float[np.ndarray, "pairs 3 3"] | None = None
    target_covariance: Float[np.ndarray, "pairs 3 3"] | None = None
    initial: Transform | None = None  # one for each problem

    @staticmethod
    def checked(source: Any, target: Any, initial: Any = None, **per_pair: Any) -> Problems:
        arrangement, sizes, x = _points("source", source)
        other_arrangement, other_sizes, y = _points("target", target)
        if (arrangement == "single") != (other_arrangement == "single") or len(sizes) != len(other_sizes):
            counts = f"{_describe(arrangement, sizes)} and {_describe(other_arrangement, other_sizes)}"
            raise InputError(f"source and target must have the same shape; got {counts}")
        if (differ := np.flatnonzero(sizes != other_sizes)).size:
            where = "" if arrangement == "single" else f" in problem {differ[0]}"
            counts = f"{sizes[differ[0]]} and {other_sizes[differ[0]]}{where}"
            raise InputError(f"source and target must hold the same number of points; got {counts}")
        columns = {
            name: _per_pair(name, value, sizes) for name, value in per_pair.items() if value is not None
        }
        if "weights" in columns and (columns["weights"] < 0).any():
            raise InputError("weights must be 0 or more; 0 leaves a pair out")
        for name in columns.keys() - {"weights"}:
            _require_covariances(name, columns[name])
        bounds = np.concatenate([[0], np.cumsum(sizes)])
        return Problems(arrangement, bounds, x, y, **columns, initial=_starts(initial, len(sizes)))

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def sizes(self) -> Int[np.ndarray, " problems"]:
        return np.diff(self.bounds)

    @property
    def has_covariances(self) -> bool:
        return self.source_covariance is not None or self.target_covariance is not None

    @property
    def used(self) -> Bool[np.ndarray, " pairs"]:
        return np.ones(len(self.source), bool) if self.weights is None else self.weights != 0

    def columns(self) -> dict[str, Any]:
        """The arrays that have a row for each pair."""
        return {name: getattr(self, name) for name in _COLUMNS if getattr(self, name) is not None}

    def block(self, span: slice) -> Problems:
        """Consecutive problems, still in the arrays of the whole batch."""
        initial = None if self.initial is None else self.initial[span]
        return replace(self, bounds=self.bounds[span.start : span.stop + 1], initial=initial)

    def rows(self, chosen: Int[np.ndarray, " chosen"]) -> Int[np.ndarray, " rows"]:
        sizes = self.sizes[chosen]
        return np.arange(sizes.sum()) + np.repeat(self.bounds[chosen] - (np.cumsum(sizes) - sizes), sizes)

    def subset(self, chosen: Int[np.ndarray, " chosen"], arrangement: Arrangement) -> Problems:
        rows, bounds = self.rows(chosen), np.concatenate([[0], np.cumsum(self.sizes[chosen])])
        columns = {name: column[rows] for name, column in self.columns().items()}
        initial = None if self.initial is None else self.initial[chosen]
        return Problems(arrangement, bounds, **columns, initial=initial)

    def copy(self) -> Problems:
        return replace(self, **{name: column.copy() for name, column in self.columns().items()})

    def for_each_pair(self, values: np.ndarray) -> np.ndarray:
        """Repeat each problem's value for its pairs."""
        return np.repeat(values, self.sizes, 0)

    def heaviest_rows(self) -> Int[np.ndarray, " problems"]:
        """The first pair of the greatest weight in each problem. Any row, for a problem that has none."""
        last = len(self.source) - 1
        rows = np.minimum(self.bounds[:-1], last)
        if self.weights is None or last < 0:
            return rows
        # The extra weight lets empty problems at the end start beyond the last pair.
        greatest = np.fmax.reduceat(np.append(self.weights, 0), self.bounds[:-1])
        heavy = np.append(np.flatnonzero(self.weights == self.for_each_pair(greatest)), last)
        return heavy[np.searchsorted(heavy, rows)]

    def as_given(self, values: np.ndarray) -> Any:
        """The pairs' values, in the arrangement that the points came in."""
        if self.arrangement == "ragged":
            return np.split(values, self.bounds[1:-1])
        if self.arrangement == "single":
            return values
        return values.reshape(len(self), self.sizes.max(initial=0), *values.shape[1:])


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        if np.iscomplexobj(value):
            raise TypeError
        if np.ma.isMaskedArray(value):
            # Converting would drop the mask, and fit whatever lies under it.
            value = np.ma.filled(value.astype(np.float64), np.nan)
        return np.asarray(value, np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers; got a {type(value).__name__}") from None


def _is_list_of_arrays(value: Any, axes: int) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    first = value[0]
    for _ in range(axes):
        if isinstance(first, str) or not hasattr(first, "__len__") or getattr(first, "ndim", 1) == 0:
            return False
        if not len(first):
            return True
        first = np.asarray(first)[0] if hasattr(first, "ndim") else first[0]
    return True


def _points(name: str, value: Any) -> tuple[Arrangement, np.ndarray, np.ndarray]:
    expected = f"{name} must have shape (N, 3) or (B, N, 3), or be a list of (N, 3) arrays"
    if _is_list_of_arrays(value, axes=2):
        parts = [_numbers(name, part) for part in value]
        for number, part in enumerate(parts):
            if part.shape[1:] != (3,) and part.shape != (0,):
                raise InputError(f"{expected}; item {number} has shape {part.shape}")
        flat = np.concatenate([part.reshape(-1, 3) for part in parts])
        return "ragged", np.array([len(part) for part in parts]), flat
    array = _numbers(name, value)
    if array.ndim not in (2, 3) or array.shape[-1] != 3:
        raise InputError(f"{expected}; got {array.shape}")
    if array.ndim == 2:
        return "single", np.array([len(array)]), array
    return "stacked", np.full(len(array), array.shape[1]), array.reshape(-1, 3)


def _describe(arrangement: Arrangement, sizes: np.ndarray) -> str:
    return f"one set of {sizes[0]} points" if arrangement == "single" else f"a batch of {len(sizes)}"


def _per_pair(name: str, value: Any, sizes: np.ndarray) -> np.ndarray:
    """A value for each pair. One problem's values, or one pair's, serve for all."""
    each = () if name == "weights" else (3, 3)
    expected = (
        f"{name} must hold {'a 3×3 matrix' if each else 'a number'} for each pair, laid out as source is"
    )
    if _is_list_of_arrays(value, axes=len(each) + 1):
        parts = [_numbers(name, part) for part in value]
        if [part.shape for part in parts] != [(size, *each) for size in sizes]:
            raise InputError(f"{expected}; the arrays in the list have other shapes")
        return np.concatenate(parts)
    array, size = _numbers(name, value), sizes.max(initial=0)
    if array.shape == each:
        return np.ascontiguousarray(np.broadcast_to(array, (sizes.sum(), *each)))
    whole = (len(sizes), size, *each)
    if (sizes != size).any() or array.shape not in (whole, whole[1:]):
        raise InputError(f"{expected}; got shape {array.shape}")
    return np.ascontiguousarray(np.broadcast_to(array, whole)).reshape(-1, *each)


def _require_covariances(name: str, matrices: Float[np.ndarray, "pairs 3 3"]) -> None:
    """A square root given by mistake would be fitted without complaint. NaN is left to the status."""
    diagonal = np.einsum("nii->ni", matrices)
    with np.errstate(invalid="ignore"):
        rounding = 1e-5 * np.abs(diagonal).sum(1, keepdims=True)
        lopsided = np.abs(matrices[:, [0, 0, 1], [1, 2, 2]] - matrices[:, [1, 2, 2], [0, 0, 1]]) > rounding
    if lopsided.any() or (diagonal < -rounding).any():
        raise InputError(f"{name} must hold symmetric matrices with no negative variance")


def _starts(initial: Any, count: int) -> Transform | None:
    if initial is None:
        return None
    start = initial if isinstance(initial, Transform) else Transform.from_matrix(_numbers("initial", initial))
    if np.shape(start.scale) not in ((), (count,)):
        raise InputError(f"initial must be one transform, or one for each of the {count} problems")
    scale, rotation, translation = (np.array(field, np.float64) for field in start.tree_flatten()[0])
    if (scale <= 0).any():
        raise InputError("initial must have a scale above 0")
    return Transform(np.broadcast_to(scale, count), orthonormal(rotation), translation)
