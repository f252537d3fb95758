"""The sparse equations, against dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from pcreg.network import factorised
from pcreg.network.blocks import Prior
from pcreg.network.blunders import snoop
from pcreg.network.equations import Equations, Evidence

WIDTH, ROWS = 60, 210


def problem(seed, weight=1e-6, owners=None):
    """The equations, and as dense matrices their design with the prior's rows last, and the residuals."""
    random = np.random.default_rng(seed)
    design = random.normal(size=(ROWS, WIDTH)) * (random.random((ROWS, WIDTH)) < 0.1)
    free = random.random(WIDTH) < 0.9
    prior = Prior(sparse.csr_array(weight * np.eye(WIDTH)[free]), np.ones(free.sum()))
    equations = Equations(Evidence([sparse.csr_array(design)], WIDTH), prior, free, owners)
    return equations, free, np.r_[design, prior.design.toarray()][:, free], random.normal(size=(ROWS // 3, 3))


def dense_step(design, residuals, kept=slice(None)):
    rows = np.r_[np.arange(ROWS)[kept], ROWS : len(design)]
    return np.linalg.lstsq(design[rows], -np.r_[residuals.ravel(), np.zeros(len(design) - ROWS)][rows])


@pytest.mark.parametrize("seed", range(3))
def test_the_step_and_the_covariance(seed):
    equations, free, design, residuals = problem(seed, weight=0.7)
    step, covariance = equations.step([residuals], np.zeros(WIDTH)), np.zeros((WIDTH, WIDTH))
    assert step[free] == pytest.approx(dense_step(design, residuals)[0]) and not step[~free].any()

    covariance[np.ix_(free, free)] = np.linalg.inv(design.T @ design)
    errors = np.c_[equations.errors_from_noise, equations.errors_from_priors]
    assert errors @ errors.T == pytest.approx(covariance)
    asked = np.random.default_rng(seed).integers(WIDTH, size=(9, 4))
    assert equations.exact_precision(asked, 3)[0] == pytest.approx(
        covariance[asked[:, :, None], asked[:, None]]
    )


def test_factorising_leaves_a_matrix_with_unsorted_indices_as_it_was():
    normal = sparse.csr_array(([1.0, 4, 3, 1], [1, 0, 1, 0], [0, 2, 4]))
    assert factorised.Factorised(normal).normal.toarray().tolist() == [[4, 1], [1, 3]]


def test_a_saving_is_what_leaving_the_observation_out_saves():
    equations, free, design, residuals = problem(0)
    left = residuals + (design @ equations.step([residuals], np.zeros(WIDTH))[free])[:ROWS].reshape(-1, 3)
    expected = [
        (left**2).sum() - dense_step(design, residuals, np.arange(ROWS) // 3 != n)[1][0] for n in range(5)
    ]
    for shares in (
        equations.redundancies([left.shape])[0],
        equations.exact_precision(np.zeros((0, 1), int), 3)[1],
    ):
        assert snoop(left, shares).savings[:5] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("by_parts", [False, True])
def test_each_fold_left_out_gives_the_fit_that_never_saw_it(by_parts, monkeypatch):
    monkeypatch.setattr(factorised, "_CLOSE_ENOUGH", 1e-20)
    monkeypatch.setattr("pcreg.network.equations._FOLD_ITERATIONS", 100)
    for limit in ("_MOST_DENSE", "_FEW_ENTRIES", "_WORK", "_WORK_AN_UNKNOWN") * by_parts:
        monkeypatch.setattr(factorised, limit, 0)
    equations, free, design, residuals = problem(1, 0.7, np.arange(WIDTH) // 10)
    assert equations.step([residuals], np.zeros(WIDTH))[free] == pytest.approx(
        dense_step(design, residuals)[0]
    )
    fold = np.arange(ROWS) % 5
    steps = equations.steps_without(
        [residuals], np.zeros(WIDTH), [np.flatnonzero(fold == n) for n in range(5)]
    )
    for number, step in enumerate(steps.T):
        assert step[free] == pytest.approx(dense_step(design, residuals, fold != number)[0], abs=1e-7)
