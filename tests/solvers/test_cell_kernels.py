"""The matching's own hash table, decompositions and compilation, against plain references."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pcreg.geometry.algebra import Vector
from pcreg.runtime import native
from pcreg.runtime.packing import as_packed, packed, parts, unpacked
from pcreg.solvers.cells.claims import MOST_COUNTED, Claims, counts_in, lasts_in
from pcreg.solvers.cells.rounds import Shape, computed_once, read
from pcreg.solvers.cells.squares import eigen, whitener


@pytest.fixture(autouse=True)
def _in_float64():
    with jax.enable_x64(True):
        yield


def claimed(corners, present, sources, in_rounds, in_one_function):
    shape = Shape(len(corners), in_rounds, np.dtype("float64"), in_one_function)
    counts, step = jnp.array([sources, len(corners)], jnp.int32), shape.point_step

    def add(claims, first):
        own = Vector.of(read(jnp.asarray(corners), first, step))
        return claims.with_points(first, own, read(jnp.asarray(present), first, step), counts, shape)

    used = jax.tree.map(lambda table: table + 12345, Claims.empty(shape, jnp))
    return jax.jit(lambda: shape.over_points(add, used.cleared(counts[1], shape), counts[1]))()


def test_points_of_one_cell_share_a_place_that_counts_them():
    random, sources = np.random.default_rng(0), 1500
    corners = random.integers([-12, -9, -1], [12, 9, 1], (4096, 3), np.int32)
    corners[:900:3] = corners[0]  # more than a tally can count
    present = random.random(len(corners)) < 0.97
    ways = [claimed(corners, present, sources, *way) for way in ((True, True), (True, False), (False, False))]
    in_turn, places = ways[0], np.asarray(ways[0].places)
    for claims in ways[1:]:
        assert_array_equal(places, claims.places)
    assert_array_equal(places % 2, np.arange(len(corners)) >= sources)

    placed = np.flatnonzero(places > 1)
    assert present[placed].all() and len(placed) > 0.9 * present.sum()
    cells = dict(zip(map(tuple, corners[placed]), places[placed] // 2, strict=True))
    assert list(cells.values()) == list(range(1, int(in_turn.cells) + 1))
    assert [cells.get(tuple(corner), 0) for corner in corners[present]] == list(places[present] // 2)
    counts, lasts = Counter(places[placed]), dict(zip(places[placed], placed, strict=True))
    for claims in ways:
        tallies = np.asarray(claims.tallies)[list(counts)]
        assert_array_equal(counts_in(tallies), np.minimum(list(counts.values()), MOST_COUNTED))
        assert_array_equal(lasts_in(tallies), [lasts[place] for place in counts])


@pytest.mark.parametrize(
    "spectrum",
    [[1, 2, 3], [-4, -1, 0, 0, 0.5, 2, 9], [1] * 7, [0] * 7, [1e-12, 1e-8, 1e-4, 1, 1, 1 + 1e-9, 1e3]],
)
def test_jacobis_method_finds_a_known_spectrum(spectrum):
    for seed in range(5):
        basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(spectrum),) * 2))[0]
        matrix = basis * spectrum @ basis.T
        values, vectors = map(np.asarray, eigen(matrix))
        assert_allclose(values, spectrum, atol=1e-8)
        assert_allclose(vectors.T @ vectors, np.eye(len(spectrum)), atol=1e-12)
        assert_allclose(vectors * values @ vectors.T, matrix, atol=1e-8)


def test_the_whitener_is_the_inverse_of_choleskys_factor_or_else_nan():
    rows = np.random.default_rng(0).normal(size=(9, 7)) * np.geomspace(1e-3, 1e3, 7)
    assert_allclose(whitener(rows.T @ rows), np.linalg.inv(np.linalg.cholesky(rows.T @ rows).T), 1e-8, 1e-12)
    assert np.isnan(whitener(np.diag([1.0, -1, 1]))).any()


def test_packed_values_come_back_with_their_shapes_and_types():
    values = np.int32(2**31 - 1), {"flag": np.bool_(True), "rows": np.float32([[0.1, np.nan], [-np.inf, 3]])}
    vector = packed(values)
    assert vector.shape == as_packed(values).shape
    jax.tree.map(lambda a, b: assert_array_equal(a, b, strict=True), unpacked(vector, values), values)
    assert list(parts(np.asarray(vector), [(), ()])) == [2**31 - 1, 1]


@pytest.mark.skipif(not native.IS_TRIED, reason="this version of JAX compiles in the usual way")
def test_a_stretch_is_compiled_as_one_function():
    def stretch(values, unused, rounds):
        def step(_, values):
            return computed_once(jnp.sqrt(values + values.sum()))

        return jax.lax.fori_loop(0, rounds, step, values), values.max()

    given, expected = (np.arange(5.0), np.zeros(3), np.int32(3)), np.arange(5.0)
    program = native.compiler(jax.jit(lambda *each: native.as_one_function(stretch, *each)).trace(*given))()
    for _ in range(3):
        expected = np.sqrt(expected + expected.sum())
    values, largest = program(*given)
    assert_allclose(values, expected)
    assert largest == 4
    assert "xla_cpu_small_call" in program.as_text()
