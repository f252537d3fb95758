import jax
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from pcreg import Transform
from pcreg.transform import CONVENTIONS

batches = pytest.mark.parametrize("batch", [(), (1,), (3,), (2, 4)])


def some(seed, batch=()):
    random = np.random.default_rng(seed)
    rotation = Rotation.random(int(np.prod(batch)), random_state=random).as_matrix().reshape(*batch, 3, 3)
    return Transform(random.uniform(0.5, 2, batch), rotation, random.normal(size=(*batch, 3)) * 100)


@batches
def test_transforms_form_a_group_that_acts_as_its_matrices_do(batch):
    a, b, c = (some(seed, batch) for seed in range(3))
    x = np.random.default_rng(3).normal(size=(*batch, 5, 3))
    assert_allclose((a @ b).matrix, a.matrix @ b.matrix, atol=1e-11)
    assert_allclose(((a @ b) @ c).matrix, (a @ (b @ c)).matrix, atol=1e-11)
    assert_allclose(a.inverse().matrix, np.linalg.inv(a.matrix), atol=1e-11)
    assert_allclose((a @ Transform.identity()).matrix, a.matrix)
    assert_allclose((a @ b).apply(x), a.apply(b.apply(x)), atol=1e-11)
    homogeneous = np.concatenate([x, np.ones_like(x[..., :1])], -1)
    assert_allclose(a.apply(x), (homogeneous @ a.matrix.swapaxes(-1, -2))[..., :3], atol=1e-11)


@batches
def test_matrices_and_gibbs_vectors_convert_back(batch):
    a = some(4, batch)
    assert_allclose(Transform.from_matrix(a.matrix).rotation, a.rotation, atol=1e-14)
    assert_allclose(Transform.from_gibbs(a.gibbs, a.scale, a.translation).matrix, a.matrix, atol=1e-12)


@pytest.mark.parametrize("angle", [0, 1e-10, 1, np.pi - 1e-10, np.pi])
def test_the_quaternion_is_exact_at_every_angle(angle):
    axes = np.r_[np.eye(3), Rotation.random(20, random_state=5).apply([1, 0, 0])]
    rotation = Rotation.from_rotvec(axes * angle).as_matrix()
    q = Transform(1, rotation, np.zeros(3)).quaternion
    assert (q[:, 0] >= 0).all()
    assert_allclose(Rotation.from_quat(q, scalar_first=True).as_matrix(), rotation, atol=2e-15)


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_proj_moves_points_to_the_same_place_even_at_gimbal_lock(convention):
    x = np.random.default_rng(6).normal(size=(5, 3)) * 100 + [5e5, 5e6, 0]
    locked = Rotation.from_euler("XYZ", [[20, 90, 50], [-70, -90, 10], [180, 0, 0]], degrees=True).as_matrix()
    turns = [Transform(1.01, r, [1, 2, 3]) for r in (*locked, *locked.swapaxes(1, 2))]
    for transform in [*turns, *(some(seed) for seed in range(10))]:
        by_proj = pyproj.Transformer.from_pipeline(transform.to_proj(convention)).transform(*x.T)
        assert_allclose(np.transpose(by_proj), transform.apply(x), rtol=0, atol=1e-7)


def test_numpy_stays_numpy_and_jax_can_trace_it():
    a, x = some(7, (3,)), np.ones((3, 3))
    assert type(a.inverse().apply(x)) is np.ndarray
    with jax.enable_x64(True):
        traced = jax.jit(jax.vmap(lambda one, point: one.inverse().apply(point)))(a, x)
    assert_allclose(traced, [a[i].inverse().apply(x[i]) for i in range(3)], atol=1e-12)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Transform.from_matrix(np.diag([1, 1, -1, 1])), "not a rotation"),
        (lambda: Transform.from_matrix(np.diag([1, 1, 2, 1])), "not a rotation"),
        (lambda: Transform.from_matrix(some(0).matrix.T), "last row"),
        (lambda: Transform.from_matrix(np.eye(3)), "4, 4"),
        (lambda: Transform(1, np.eye(2), np.zeros(3)), "3, 3"),
        (lambda: some(0).apply(np.ones((3, 2))), "points must"),
        (lambda: some(0, (2,)).to_proj(), "one transform"),
        (lambda: some(0).to_proj("frame"), "coordinate_frame"),
        (lambda: Transform(np.nan, np.eye(3), np.zeros(3)).to_proj(), "NaN"),
    ],
)
def test_wrong_calls_say_what_was_expected(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_batches_of_different_lengths_are_refused():
    with pytest.raises(ValueError, match=r"\(2,\) for the scale, \(3,\) for the rotation"):
        Transform(np.ones(2), np.zeros((3, 3, 3)), np.zeros(3))
    with pytest.raises(ValueError, match=r"\(2,\) for the transform, \(3,\) for the points"):
        Transform(np.ones(2), np.eye(3), np.zeros(3)).apply(np.zeros((3, 4, 3)))
