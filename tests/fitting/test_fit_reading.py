"""Points are read where they lie: any size, any alignment, and never outside the caller's array."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from solvers.fit_reference import UTM, helmert, similar

import pcreg
from pcreg.fitting import segments, sums
from pcreg.fitting.problems import Problems
from pcreg.fitting.shapes import LENGTHS, shape_for
from pcreg.fitting.windows import MARGIN, window_on
from pcreg.runtime.devices import ALIGNMENT, Engine, aligned_empty

CPU = Engine(tuple(jax.devices("cpu")[:1]), np.dtype("float64"))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("row", [(), (3,)], ids=["weights", "points"])
def test_a_window_holds_the_wanted_rows_and_stays_within_the_array(dtype, row):
    random, size, rows = np.random.default_rng(0), 40 + MARGIN, 200
    for shift in range(MARGIN):
        column = aligned_empty((shift + rows * sum(row or [1]),), dtype)[shift:].reshape(rows, *row)
        column[:] = random.normal(size=column.shape)
        low, high = np.lib.array_utils.byte_bounds(column)
        for first in range(rows):
            values, offset = window_on(column, slice(first, first + 40), size)
            assert (len(values), values.ctypes.data % ALIGNMENT) == (size, 0)
            assert_array_equal(values[offset:][: min(40, rows - first)], column[first : first + 40])
            if np.shares_memory(values, column):
                assert low <= values.ctypes.data <= high - values.nbytes
            else:
                assert not MARGIN <= first <= rows - MARGIN - 40


@pytest.mark.parametrize(("count", "size"), [(40_000, 10), (1500, 300), (40, 10_001)])
def test_only_the_ends_of_a_large_batch_are_copied(count, size, monkeypatch):
    copied = []

    def watched(column, wanted, size):
        window = window_on(column, wanted, size)
        copied.append(0 if np.shares_memory(window.values, column) else wanted.stop - wanted.start)
        return window

    def kernel(shape, count, data):
        return np.zeros(shape.per_call)

    monkeypatch.setattr(segments, "window_on", watched)
    problems = Problems.checked(*np.empty((2, count, size, 3)))
    cut = segments.Segments(problems, shape_for(problems.sizes, CPU), CPU)
    cut.reduce(kernel, np.empty(len(cut.starts)))
    assert len(copied) > 4
    assert sum(copied) <= 4 * (MARGIN + 2 * cut.shape.length)


def test_the_kernel_copies_no_points():
    problems = Problems.checked(*np.zeros((2, 1500, 300, 3)))
    cut = segments.Segments(problems, shape_for(problems.sizes, CPU), CPU)
    with CPU.active():
        lowered = sums._moments.jitted.lower(cut.shape, np.int32(1), cut._in_place(slice(0, 1)))
        scratch = lowered.compile().memory_analysis().temp_size_in_bytes
    one_coordinate_of_a_round = cut.shape.per_round * cut.shape.length * 8
    assert scratch < one_coordinate_of_a_round


def test_no_size_is_padded_by_more_than_a_quarter():
    sizes = np.unique(np.geomspace(16, 100_000, 400).astype(int))
    lengths = np.array([shape_for(np.full(2000, size), CPU).length for size in sizes])
    assert set(lengths) <= set(LENGTHS)
    assert (-(-sizes // lengths) * lengths <= 1.25 * sizes).all()


@pytest.mark.filterwarnings("ignore::pcreg.errors.PcregWarning")
def test_a_large_ragged_batch_at_map_coordinates_keeps_its_problems_apart():
    random = np.random.default_rng(1)
    sizes = [0, 0, 3, *random.integers(4, 700, 900), 5000, 0, 4, 0]
    x, y = zip(*(similar(random, size, origin=UTM) for size in sizes), strict=True)
    weights = [random.uniform(0.1, 9, size) for size in sizes]
    x[500][0], y[501][-1], weights[501][-1] = np.nan, np.inf, 0
    fit = pcreg.fit(x, y, weights)
    assert np.flatnonzero(fit.status).tolist() == [0, 1, 500, 904, 906]
    for i in (2, 3, 499, 501, 502, 902, 903, 905):
        used = weights[i] > 0
        _, placed, sigma0 = helmert(x[i][used], y[i][used], weights[i][used])
        assert_allclose(fit.transform[i].apply(x[i][used]), placed, rtol=0, atol=2e-8)
        assert fit.sigma0[i] == pytest.approx(sigma0, rel=1e-5)
