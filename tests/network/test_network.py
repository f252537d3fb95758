from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from benchmarks.network import simulate
from pcreg import Status, Transform
from pcreg.geometry.motion import as_motion, as_transform
from pcreg.network import equations
from pcreg.network.adjustment import adjust
from pcreg.network.placement import each_moved
from pcreg.survey.reading.footprints import neighbours


def dense_adjustment(grid, unknowns):
    """Plain matrices, numerical derivatives and a dense solve. Tile 0 is fixed."""

    def poses(values):
        motions = np.zeros((len(grid.centres), 6))
        motions[1:, unknowns] = (
            values.reshape(-1, len(unknowns)) * np.array([1, 1, 1, 0.01, 0.01, 0.01])[unknowns]
        )
        matrices = np.tile(np.eye(4), (len(motions), 1, 1))
        matrices[:, :3, :3] = Rotation.from_rotvec(motions[:, 3:]).as_matrix()
        matrices[:, :3, 3] = (
            grid.centres + motions[:, :3] - np.einsum("nij,nj->ni", matrices[:, :3, :3], grid.centres)
        )
        return matrices

    def misfits(values):
        matrices, rows = poses(values), []
        for (source, target), match in zip(grid.ends, grid.matches, strict=True):
            left = np.linalg.inv(matrices[target]) @ matrices[source] @ np.linalg.inv(match.transform.matrix)
            shift = left[:3, :3] @ match.centre + left[:3, 3] - match.centre
            misfit = np.r_[shift, Rotation.from_matrix(left[:3, :3]).as_rotvec()]
            rows.append(misfit * np.sqrt(np.diag(match.information)[:6]))
        return np.concatenate(rows)

    def slopes(values):
        return (
            np.array([misfits(values + h) - misfits(values - h) for h in 1e-3 * np.eye(len(values))]).T / 2e-3
        )

    return poses(least_squares(misfits, np.zeros((len(grid.centres) - 1) * len(unknowns)), slopes).x)


@pytest.mark.parametrize(
    ("model", "unknowns"), [("rigid", [0, 1, 2, 3, 4, 5]), ("level", [0, 1, 2, 5]), ("vertical", [2])]
)
def test_the_sparse_solve_agrees_with_a_dense_one(model, unknowns):
    grid = simulate(3, 2, np.random.default_rng(0), noise=0.01)
    dense = replace(grid, truth=Transform.from_matrix(dense_adjustment(grid, unknowns)))
    with_no_prior = replace(grid.screened(model=model).network, in_any_frames=True)
    assert dense.errors(adjust(with_no_prior).poses).max() < 3e-4


def test_sigmas_agree_with_monte_carlo():
    grids = [simulate(3, 3, np.random.default_rng(seed)) for seed in range(40)]
    found = [grid.adjusted() for grid in grids]
    true = np.sqrt(np.mean([grid.errors(f.poses) ** 2 for grid, f in zip(grids, found, strict=True)], 0))
    assert true[1:] / np.mean([f.sigmas for f in found], 0)[1:] == pytest.approx(1, abs=0.25)
    assert all(len(f.network.edges) == len(grids[0].ends) for f in found)


def test_probed_sigmas_agree_with_exact_ones(monkeypatch):
    grid = simulate(9, 9, np.random.default_rng(1))
    probed = grid.adjusted().sigmas
    monkeypatch.setattr(equations, "_EXACT_ROWS", 10**6)
    exact = grid.adjusted().sigmas
    assert not np.array_equal(probed, exact)
    assert probed == pytest.approx(exact, rel=0.2)


def spoiled(grid, edges, motion):
    matches = list(grid.matches)
    for edge in edges:
        match = matches[edge]
        matches[edge] = replace(
            match, transform=as_transform(np.array(motion), match.centre) @ match.transform
        )
    return replace(grid, matches=matches)


@pytest.mark.parametrize(("side", "edges"), [(2, [1]), (3, [0]), (3, [4, 17]), (14, [5, 6, 200, 420, 600])])
def test_false_pairs_are_dropped_by_their_loops(side, edges):
    grid = spoiled(simulate(side, side, np.random.default_rng(2)), edges, [0.3, 0, 0.4, 0, 0, 0, 0])
    screened = grid.screened()
    found = adjust(screened.network)
    assert np.flatnonzero(screened.blunders).tolist() == edges
    assert screened.blunders[edges] == pytest.approx(0.5, rel=0.25)
    assert (grid.errors(found.poses) < 4 * found.sigmas + 1e-6).all()


def test_scans_in_any_frames_survive_a_link_that_is_half_a_turn_out():
    random, grid = np.random.default_rng(3), simulate(3, 3, np.random.default_rng(3))
    motions = np.c_[random.normal(0, 500, (9, 3)), random.normal(0, 2, (9, 3)), np.zeros(9)]
    motions[0] = 0
    away, matches = as_transform(motions, grid.centres), []
    for (source, target), match in zip(
        grid.ends, spoiled(grid, [3], [5, 0, 0, 0, 0, 50, 0]).matches, strict=True
    ):
        turn = np.kron(np.diag([1, 1, 0]), away[target].rotation)[:7, :7] + np.diag([0] * 6 + [1])
        turned = {name: turn @ getattr(match, name) @ turn.T for name in ("metric", "information")}
        transform = away[target] @ match.transform @ away[source].inverse()
        matches.append(replace(match, transform=transform, centre=away[target].apply(match.centre), **turned))
    scattered = replace(grid, centres=each_moved(away, grid.centres), matches=matches)
    screened = scattered.screened(occupancy_cosine=np.where(np.arange(len(matches)) == 3, 1, 0.7))
    found = adjust(screened.network)
    assert np.flatnonzero(screened.blunders).tolist() == [3]
    assert grid.errors(found.poses @ away).max() < 0.03


def test_a_free_network_moves_as_little_as_it_can():
    grid = simulate(4, 3, np.random.default_rng(4))
    poses = grid.adjusted(fixed=()).poses
    assert as_motion(poses, grid.centres)[:, :3].mean(0) == pytest.approx(0, abs=1e-4)
    assert grid.errors(poses[0].inverse() @ poses).max() < 0.03


def test_one_tile_on_another_height_datum_does_not_tilt_the_block():
    grid = simulate(4, 3, np.random.default_rng(4))
    lifted = spoiled(grid, [n for n, ends in enumerate(grid.ends) if ends[0] == 0], [0, 0, 47, 0, 0, 0, 0])
    plain, found = (as_motion(each.adjusted(fixed=()).poses, grid.centres) for each in (grid, lifted))
    assert found[0, 2] - found[1, 2] == pytest.approx(47, abs=1)
    assert np.abs(found - plain)[:, 3:6].max() < 1e-3


@pytest.mark.parametrize("fixed", [(), (0,)])
def test_a_weak_match_is_believed_about_an_offset_of_forty_sigmas(fixed):
    grid = simulate(2, 1, np.random.default_rng(0), noise=0.3)
    motions = as_motion(spoiled(grid, [0], [0, 0, 14, 0, 0, 0, 0]).adjusted(fixed).poses, grid.centres)
    assert motions[0, 2] - motions[1, 2] == pytest.approx(14, abs=1.5)


def over_flat_ground(grid, chosen):
    kept = np.array([0, 0, 1, 1, 1, 0, 0])
    matches = [
        replace(
            match,
            status=Status.PARTIAL,
            information=match.information * kept,
            undetermined=np.eye(7)[:, [0, 1, 5]],
        )
        if chosen(*ends)
        else match
        for ends, match in zip(grid.ends, grid.matches, strict=True)
    ]
    return replace(grid, matches=matches)


def test_a_direction_that_one_pair_lacks_comes_from_the_others():
    grid = over_flat_ground(simulate(2, 2, np.random.default_rng(5)), lambda *ends: ends in ((0, 3), (1, 3)))
    found = grid.adjusted()
    assert not found.network.degenerate
    assert grid.errors(found.poses).max() < 0.02


def test_a_direction_that_no_pair_fixes_is_named_and_left():
    grid = over_flat_ground(simulate(2, 2, np.random.default_rng(6)), lambda *ends: 3 in ends)
    found = grid.adjusted()
    assert {body: motions.shape[1] for body, motions in found.network.degenerate.items()} == {3: 3}
    motion, truth = as_motion(found.poses[3], grid.centres[3]), as_motion(grid.truth[3], grid.centres[3])
    assert motion[:3] == pytest.approx([0, 0, truth[2]], abs=0.01)


def test_the_sweep_finds_the_boxes_that_all_pairs_do():
    random = np.random.default_rng(7)
    low = random.uniform(0, 100, (200, 2))
    boxes = np.stack([low, low + random.exponential(5, (200, 2))], 1)
    meet = ((boxes[:, None, 0] <= boxes[None, :, 1]) & (boxes[None, :, 0] <= boxes[:, None, 1])).all(-1)
    assert sorted(neighbours(list(boxes))) == list(map(tuple, np.argwhere(np.triu(meet, 1)).tolist()))
