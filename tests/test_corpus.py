"""The corpus's truths and its scoring, checked without registering anything."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial import KDTree

from benchmarks.corpus import Kind, make, score, summary
from pcreg import Status


def placed(matrix, points):
    return (np.c_[points, np.ones(len(points))] @ matrix.T)[:, :3]


def test_the_truth_undoes_any_start_in_any_unit():
    points = np.random.default_rng(0).uniform(0, 50, (300, 3))
    cases = [Kind("sampled", lambda _: (points, points)).case("copy", seed) for seed in range(80)]
    assert len({(case.labels["unit"], case.labels["far"]) for case in cases}) == 6
    for case in cases:
        assert not np.allclose(case.source, case.target)
        np.testing.assert_allclose(placed(case.truth, case.source), case.target, atol=1e-8)


@pytest.mark.parametrize(
    "name",
    ["hills", "town in scan lines", "slide", "bent by drift", "depth camera", "one floor of three"],
)
def test_independent_samplings_agree_best_at_the_truth(name):
    case = make(name, 1)
    tree = KDTree(case.target)
    points = placed(case.truth, case.source[:: 1 + len(case.source) // 1500])
    shared = points[tree.query(points)[0] < case.spacing]

    def misfit(shift):
        near = case.target[tree.query(shared + shift, 8)[1]]
        normals = np.linalg.svd(near - near.mean(1, keepdims=True))[2][:, 2]
        return np.minimum(abs(((shared + shift - near.mean(1)) * normals).sum(1)), case.spacing / 2).mean()

    assert misfit(0) < min(misfit(shift) for shift in case.spacing * np.r_[np.eye(3), -np.eye(3)])
    np.testing.assert_array_equal(make(name, 1).source, case.source)


def answer(matrix, sigma, status=Status.OK, shifts=(1, 1, 1), undetermined=()):
    """A result whose turns are exact, and whose sigma is shared by these shifts."""
    variances = sigma**2 * np.r_[np.array(shifts) / sum(shifts), [0] * 4]
    return SimpleNamespace(
        status=status,
        transform=SimpleNamespace(matrix=matrix),
        undetermined=undetermined,
        covariance=np.diag(variances),
        covariance_at=lambda points: np.tile(np.diag(variances[:3]), (len(points), 1, 1)),
    )


def test_the_scoring_tells_right_answers_from_wrong_ones():
    case, unrelated = make("plain", 0), make("other hills", 0)
    sigma = 0.01 * case.spacing

    def off(x, z, **options):
        matrix = case.truth.copy()
        matrix[:3, 3] += sigma * np.array([x, 0, z])
        return score(answer(matrix, sigma, **options), case)

    partial = {"status": Status.PARTIAL, "shifts": (0, 1, 1), "undetermined": ("shift along x",)}
    rows = [off(0, 1), off(3, 4), off(9, 0), off(90, 2, **partial), off(90, 20, **partial)]
    assert [row["error over sigma"] for row in rows] == pytest.approx([1, 5, 9, 2, 20], rel=0.01)
    assert rows[0]["error"] == pytest.approx(0.01)
    rows += [score(answer(np.eye(4), 1, status), unrelated) for status in (Status.OK, Status.NO_MATCH)]
    assert [row["wrong"] for row in rows] == [False, False, True, False, True, True, False]
    total = summary(rows)[-1]
    assert (total["false OK"], total["false PARTIAL"], total["beyond 3 sigma"]) == (2, 1, "3 of 5")
    assert total["answered %"] == pytest.approx(600 / 7)
