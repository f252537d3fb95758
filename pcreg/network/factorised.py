"""Solving normal equations: directly where that is affordable, and otherwise by parts."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from pcreg.network.selected_inverse import selected_inverse

Loads = Float[np.ndarray, "n k"]

# A matrix this full fills in entirely, and LAPACK is ten times as fast at that as SuperLU.
_DENSE_SHARE, _MOST_DENSE = 0.04, 6000
# In multiplications. A factorisation is afforded while its cost grows only as the unknowns do.
_WORK, _WORK_AN_UNKNOWN = 2e10, 1.5e6
_FEW_ENTRIES = 4e6  # a matrix with fewer is not worth the asking
_WIDE_ROW = 4  # times the usual row's entries: such an unknown, as a line's shift, is eliminated last
_MOST_IN_A_PART = 8000
_MOST_ITERATIONS, _CLOSE_ENOUGH = 1000, 1e-5  # the second is the share of a sum of squares that may be left


class Factorised:
    """A normal matrix, ready to solve. Its unknowns are first scaled alike, whatever their units.

    With the `owners` of the unknowns, one that is too large is factorised owner by owner, and conjugate
    gradients do the rest.
    """

    def __init__(self, normal: sparse.sparray, owners: Int[np.ndarray, " n"] | None = None) -> None:
        self.normal = normal = sparse.csr_array(normal)
        normal.sort_indices()  # or SuperLU would, in the indices that the scaled copy shares
        self._units, size = normal.diagonal()[:, None] ** -0.5, normal.shape[0]
        rows, units = np.repeat(np.arange(size), np.diff(normal.indptr)), self._units[:, 0]
        values = normal.data * units[rows] * units[normal.indices]
        scaled = sparse.csc_array((values, normal.indices, normal.indptr), normal.shape)
        self.is_exact, self._dense = True, None
        if owners is not None and size <= _MOST_DENSE and normal.nnz > _DENSE_SHARE * size**2:
            self._dense = linalg.cho_factor(scaled.toarray(), overwrite_a=True, check_finite=False)
            return
        if (
            owners is not None
            and normal.nnz > _FEW_ENTRIES
            and _work(normal) > _WORK + _WORK_AN_UNKNOWN * size
        ):
            parts, self.is_exact = _parts(owners), False
            inner = parts[rows] == parts[normal.indices]
            scaled = sparse.csc_array((values[inner], (rows[inner], normal.indices[inner])), normal.shape)
        self._factor = splu(scaled, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

    def nearly_solve(self, loads: Loads) -> Loads:
        if self._dense is not None:
            return self._units * linalg.cho_solve(self._dense, self._units * loads, check_finite=False)
        return self._units * self._factor.solve(self._units * loads)

    def solve(self, loads: Loads) -> Loads:
        if self.is_exact:
            return self.nearly_solve(loads)
        return conjugate_gradients(lambda x: self.normal @ x, self.nearly_solve, loads)

    def inverse_at(
        self, rows: Int[np.ndarray, " m"], columns: Int[np.ndarray, " m"]
    ) -> Float[np.ndarray, " m"]:
        """Only of a matrix that was given no owners."""
        factor, units = self._factor, self._units[:, 0]
        pivots = factor.perm_c[rows], factor.perm_c[columns]
        entries = selected_inverse(sparse.csc_array(factor.L), factor.U.diagonal(), *pivots)
        return entries * units[rows] * units[columns]


def _work(normal: sparse.csr_array) -> float:
    """That of a banded factorisation, which SuperLU's ordering betters."""
    entries = np.diff(normal.indptr)
    ordinary = np.flatnonzero(entries <= _WIDE_ROW * np.median(entries))
    inner = normal[ordinary][:, ordinary]
    rank = np.argsort(reverse_cuthill_mckee(inner, symmetric_mode=True))
    widths = rank - np.minimum.reduceat(rank[inner.indices], inner.indptr[:-1])
    return float((widths.astype(float) ** 2).sum())


def _parts(owners: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Each owner's unknowns, cut into runs where it has very many."""
    order = np.argsort(owners, kind="stable")
    within = np.arange(len(owners)) - np.searchsorted(owners[order], owners[order])
    return (np.cumsum(within % _MOST_IN_A_PART == 0) - 1)[np.argsort(order)]


def conjugate_gradients(
    times: Callable[[Loads], Loads],
    nearly_solve: Callable[[Loads], Loads],
    loads: Loads,
    most: int | None = None,
) -> Loads:
    """One system a column, all at once, which SciPy's `cg` cannot do."""
    values, left = np.zeros_like(loads), loads
    direction = nearly_solve(left)
    size = (left * direction).sum(0)
    enough = _CLOSE_ENOUGH * size + 1e-300
    for _ in range(most or _MOST_ITERATIONS):
        if (size < enough).all():
            break
        pushed = times(direction)
        length = size / ((direction * pushed).sum(0) + 1e-300)
        values, left = values + length * direction, left - length * pushed
        step, last = nearly_solve(left), size
        size = (left * step).sum(0)
        direction = step + size / (last + 1e-300) * direction
    return values
