"""The normal equations of some blocks. One factorisation gives the step, and all that is asked about it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from pcreg.network.blocks import Prior
from pcreg.network.factorised import Factorised, conjugate_gradients
from pcreg.runtime.cores import MOST_THREADS, cores, side_by_side

Samples = Float[np.ndarray, "unknowns k"]  # their outer products sum to a covariance

# Up to this many rows, each is probed by itself. Past it, random probes give sigmas to about 7%.
_EXACT_ROWS, _PROBES = 1500, 96
_EXACT_PRIORS, _PRIOR_PROBES = 128, 16  # likewise for the priors' sizes, which need far less precision
_FOLD_ITERATIONS = 10  # all but a few lone gaps are then predicted to a small share of their noise
_PROBES_AT_ONCE = 16
_ENTRIES_TO_SHARE = 100_000  # of a design; fewer are not worth other threads


class Evidence:
    """The observations' part of the equations. It is the costly one to form, and serves any prior."""

    def __init__(self, designs: Sequence[sparse.csr_array], width: int) -> None:
        self.designs = designs
        self.design = sparse.vstack([sparse.csr_array((0, width)), *designs], "csr")

    @cached_property
    def normal(self) -> sparse.csr_array:
        columns = self.design.T.tocsr()
        if columns.nnz < _ENTRIES_TO_SHARE:
            return columns @ self.design
        threads = min(cores(), MOST_THREADS)
        parts = np.array_split(np.arange(columns.shape[0]), threads)
        return sparse.vstack(side_by_side(lambda rows: columns[rows] @ self.design, parts, threads), "csr")


class Equations:
    """Only the `free` unknowns move. With their `owners`, very large equations are solved by parts."""

    def __init__(
        self,
        evidence: Evidence,
        prior: Prior,
        free: Bool[np.ndarray, " unknowns"],
        owners: Int[np.ndarray, " unknowns"] | None = None,
    ) -> None:
        self.evidence, self.prior, self._free = evidence, prior, np.flatnonzero(free)
        normal = (evidence.normal + prior.design.T.tocsr() @ prior.design)[self._free][:, self._free]
        self._factor = Factorised(normal, None if owners is None else owners[free]) if free.any() else None

    def solve(self, loads: Samples) -> Samples:
        solved = np.zeros(loads.shape)
        if self._factor is not None:
            solved[self._free] = self._factor.solve(loads[self._free])
        return solved

    def _load(self, residuals: Sequence[np.ndarray], values: Float[np.ndarray, " unknowns"]) -> np.ndarray:
        observed = np.concatenate([np.zeros(0), *(each.ravel() for each in residuals)])
        return -self.evidence.design.T @ observed - self.prior.design.T @ (self.prior.design @ values)

    def step(
        self, residuals: Sequence[np.ndarray], values: Float[np.ndarray, " unknowns"]
    ) -> Float[np.ndarray, " unknowns"]:
        """The change from these values that leaves the least sum of squares. One array a block."""
        return self.solve(self._load(residuals, values)[:, None])[:, 0]

    def steps_without(
        self, residuals: Sequence[np.ndarray], values: Float[np.ndarray, " unknowns"], folds: list[np.ndarray]
    ) -> Float[np.ndarray, "unknowns folds"]:
        """The step, were each fold's rows left out. They are few, so the one factorisation reaches all."""
        steps = np.zeros((len(values), len(folds)))
        if (factor := self._factor) is None:
            return steps
        observed = np.concatenate([each.ravel() for each in residuals])
        designs = [self.evidence.design[rows][:, self._free] for rows in folds]
        own = np.stack([d.T @ observed[rows] for d, rows in zip(designs, folds, strict=True)], 1)

        def times(columns: np.ndarray) -> np.ndarray:
            lost = [design.T @ (design @ x) for design, x in zip(designs, columns.T, strict=True)]
            return factor.normal @ columns - np.stack(lost, 1)

        loads = self._load(residuals, values)[self._free, None] + own
        most = _FOLD_ITERATIONS if factor.is_exact else None
        steps[self._free] = conjugate_gradients(times, factor.nearly_solve, loads, most)
        return steps

    @cached_property
    def decided(self) -> Float[np.ndarray, " free"]:
        """For each row of the prior, the share that the observations decide. Only sums are precise."""
        probes = _probes(len(self._free), _EXACT_PRIORS, _PRIOR_PROBES)
        return 1 - (probes * (self.prior.design @ self.solve(self.prior.design.T @ probes))).sum(1)

    @cached_property
    def _noise(self) -> Float[np.ndarray, "rows k"]:
        return _probes(self.evidence.design.shape[0], _EXACT_ROWS, _PROBES)

    @cached_property
    def errors_from_noise(self) -> Samples:
        """With `errors_from_priors`, these make up the covariance of the unknowns."""
        batches = np.split(self._noise, range(_PROBES_AT_ONCE, self._noise.shape[1], _PROBES_AT_ONCE), 1)
        return self.solve(np.hstack([self.evidence.design.T @ each.astype(float) for each in batches]))

    @cached_property
    def errors_from_priors(self) -> Samples:
        """They are large where little else decides."""
        probes = _probes(len(self._free), _EXACT_ROWS // 3, _PROBES + 1)
        return self.solve(self.prior.design.T @ (self.prior.spread[:, None] * probes))

    def redundancies(self, shapes: Sequence[tuple[int, ...]]) -> list[Float[np.ndarray, "n r r"]]:
        """For each block, of these shapes, how much of an error shows in its own residuals."""
        left = self._noise - self.evidence.design @ self.errors_from_noise
        ends = np.cumsum([count * rows for count, rows in shapes])[:-1]
        samples = [
            own.reshape(*s, left.shape[1]) for own, s in zip(np.split(left, ends), shapes, strict=True)
        ]
        return [own @ own.mT for own in samples]

    def exact_precision(
        self, columns: Int[np.ndarray, "m k"], rows: int
    ) -> tuple[Float[np.ndarray, "m k k"], Float[np.ndarray, "n r r"]]:
        """The covariance of each row of `columns`, and the redundancies of observations of so many rows.

        It is exact at any size. The equations must have had no owners.
        """
        design = sparse.coo_array(self.evidence.design)
        (observation, row), column = np.divmod(design.coords[0], rows), design.coords[1]
        width = design.shape[1]
        distinct, entry = np.unique(observation.astype(np.int64) * width + column, return_inverse=True)
        slot = (np.arange(len(distinct)) - np.searchsorted(distinct, distinct // width * width))[entry]
        touched = np.full((design.shape[0] // rows, slot.max(initial=0) + 1), -1)
        slopes = np.zeros((len(touched), rows, touched.shape[1]))
        touched[observation, slot], slopes[observation, row, slot] = column, design.data
        covariances, own = self._inverse_blocks([columns, touched])
        return covariances, np.eye(rows) - slopes @ own @ slopes.mT

    def _inverse_blocks(self, sets: list[Int[np.ndarray, "m k"]]) -> list[Float[np.ndarray, "m k k"]]:
        """They are 0 for an unknown that is not free, or is numbered -1."""
        places = np.full(self.evidence.design.shape[1] + 1, -1)
        places[self._free] = np.arange(len(self._free))
        grids = [np.broadcast_arrays(places[each][:, :, None], places[each][:, None, :]) for each in sets]
        rows, columns = (np.concatenate([grid[axis].ravel() for grid in grids]) for axis in (0, 1))
        entries, free = np.zeros(len(rows)), (rows >= 0) & (columns >= 0)
        if self._factor is not None:
            entries[free] = self._factor.inverse_at(rows[free], columns[free])
        parts = np.split(entries, np.cumsum([grid[0].size for grid in grids])[:-1])
        return [part.reshape(grid[0].shape) for part, grid in zip(parts, grids, strict=True)]


def _probes(rows: int, exact: int, count: int) -> Float[np.ndarray, "rows k"]:
    """Errors whose outer products sum to the identity, or nearly so."""
    if rows <= exact:
        return np.eye(rows, max(rows, 1))
    signs = 2 * np.random.default_rng([count, rows]).integers(2, size=(rows, count), dtype=np.int8) - 1
    return signs * np.float32(count**-0.5)
