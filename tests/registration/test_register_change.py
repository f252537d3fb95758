"""Clouds that differ: by their sensor, by growth, by ground that moved, and by their height datum."""

import laspy
import numpy as np
import pytest

import pcreg
from pcreg import PcregWarning, Status
from pcreg.demo import change, simulate
from pcreg.demo.simulate import ORIGIN, moved, true_error

UP = np.array([0, 0, 1.0])


def samplings(seed, size=150, density=3):
    random = np.random.default_rng(seed)
    return change.classed(seed, size, density, random), change.classed(seed, size, density, random), random


def predicted(result, source):
    return np.sqrt(np.einsum("nii", result.covariance_at(source[::50])).mean())


@pytest.mark.parametrize(
    ("kind", "most"), [("top surface", 0.04), ("ground only", 0.06), ("grown", 0.01), ("slid", 0.01)]
)
@pytest.mark.parametrize("seed", [0, 1])
def test_another_source_is_placed_well_and_honestly(kind, most, seed):
    one, (target, *_), random = samplings(seed)
    source = change.CHANGES[kind](*one, random)
    truth = simulate.misplacement(random, source.mean(0), 0.6, 0.2)
    source = moved(np.linalg.inv(truth), source)
    result = pcreg.register(source, target)
    assert result.status == Status.OK
    assert true_error(result.transform.matrix, truth, source) < min(most, 4 * predicted(result, source))


@pytest.mark.parametrize(("share", "rise"), [(0.2, 0.3), (0.33, 0.3), (0.2, 0.08), (0.3, 4)])
def test_ground_that_rose_at_one_edge_is_no_tilt_and_is_mapped(share, rise):
    (source, *_), (target, *_), _ = samplings(2)
    rose = change.northern(source, share)
    source = source + np.outer(rose, rise * UP)
    result = pcreg.register(source + np.array([0.1, -0.1, 0.05]), target)
    assert np.abs(result.transform.apply(source[::99]) - source[::99] - [-0.1, 0.1, -0.05]).max() < 0.02
    assert result.stable_share == pytest.approx(1 - share, abs=0.08)
    changed = result.changed_at(source)
    assert changed[rose].mean() > 0.8
    assert changed[~rose].mean() < 0.1


def test_nothing_has_changed_in_a_clean_pair_or_outside_the_overlap():
    (source, *_), (target, *_), random = samplings(3)
    batch = pcreg.register([source, change.slid(source, None, None, random)], target)
    assert batch.stable_share[0] > 0.95 > batch.stable_share[1]
    north = source[change.northern(source, 0.1)]
    assert batch.changed_at(north).mean(1) == pytest.approx([0, 0.9], abs=0.1)
    assert not batch.changed_at(np.r_[north + 1000, [[np.nan] * 3]]).any()


def test_two_halves_that_disagree_are_ambiguous():
    (source, *_), (target, *_), _ = samplings(4)
    with pytest.warns(PcregWarning, match="leave out the part that moved"):
        result = pcreg.register(source + np.outer(change.northern(source, 0.5), 0.4 * UP), target)
    assert result.status == Status.AMBIGUOUS
    assert np.isnan(result.transform.matrix[:3]).all()


def test_smooth_drift_is_shared_out_and_shows_in_sigma():
    (source, *_), (target, *_), _ = samplings(5)
    clean = pcreg.register(source, target)
    result = pcreg.register(source + np.outer(np.sin(source[:, 1] / 6), 0.04 * UP), target)
    assert result.status == Status.OK
    assert 2 * predicted(clean, source) < predicted(result, source)
    assert true_error(result.transform.matrix, np.eye(4), source) < 3 * predicted(result, source)


@pytest.mark.parametrize(("length", "count"), [(60, 60_000), (200, 100_000), (600, 100_000), (600, 10_000)])
def test_a_smooth_tunnel_does_not_slide(length, count):
    random = np.random.default_rng(6)
    source, target = (change.tunnel(start, length, count, random) for start in (0, 0.3 * length))
    result = pcreg.register(source + np.array([0, 0.05, 0.03]), target)
    assert (result.status, result.undetermined) == (Status.PARTIAL, ("shift along x",))
    assert np.abs(result.transform.apply(source[::99]) - source[::99] + [0, 0.05, 0.03]).max() < 0.015


@pytest.mark.parametrize("density", [1.2, 40])
@pytest.mark.parametrize("spacings", [0.2, 0.3, 0.5, 0.7])
def test_thick_flat_ground_fixes_no_slide(density, spacings):
    random, count = np.random.default_rng(0), round(density * 50**2)
    source, target = (
        np.c_[random.uniform(0, 50, (count, 2)), random.normal(0, spacings / density**0.5, count)]
        for _ in "ab"
    )
    result = pcreg.register(source + 0.2 * UP, target)
    assert result.status == Status.PARTIAL
    assert result.transform.apply([25, 25, 0.2]) == pytest.approx([25, 25, 0], abs=0.15 / density**0.5)


@pytest.mark.parametrize("seed", [5, 7, 9, 11, 13, 15])
def test_a_surface_thicker_than_its_spacing_gets_wider_cells(seed):
    random = np.random.default_rng(seed)
    source, target = (simulate.sample(seed, [0, 0], [50, 50], 40, random, noise=0.25) for _ in "ab")
    result = pcreg.register(source + np.array([0.4, -0.3, 0.2]), target)
    assert result.status == Status.OK
    assert result.transform.apply(source.mean(0)) - source.mean(0) == pytest.approx(
        [-0.4, 0.3, -0.2], abs=0.04
    )


@pytest.mark.parametrize("shift", [(0.3, 0, 43.2), (0, 0.3, -300), (25, -18, 6)])
def test_a_height_datum_or_a_large_shift_needs_no_option(shift):
    (source, *_), (target, *_), _ = samplings(8)
    result = pcreg.register(source + np.array(shift), target)
    assert result.transform.apply(source[0] + shift) == pytest.approx(source[0], abs=0.015)


@pytest.mark.parametrize("cover", [0.5, 0.8])
def test_classed_ground_decides_the_height_under_a_canopy_that_has_grown(tmp_path, cover):
    random, paths = np.random.default_rng(9), []
    for name, height in (("new", 12.4), ("old", 12.0)):
        xy = random.uniform(0, 120, (50_000, 2))
        in_canopy = random.random(len(xy)) < cover
        z = 3 * np.sin(xy[:, 0] / 17) + 2 * np.cos(xy[:, 1] / 13) + random.normal(0, 0.015, len(xy))
        z += in_canopy * (height + np.sin(xy / 3).sum(1))
        las = laspy.read(simulate.write_las(tmp_path / f"{name}.las", np.c_[xy, z] + ORIGIN))
        las.classification = np.where(in_canopy, 5, 2).astype(np.uint8)
        las.write(tmp_path / f"{name}.las")
        paths.append(tmp_path / f"{name}.las")
    result = pcreg.register(*paths)
    assert true_error(result.transform.matrix, np.eye(4), np.c_[xy, z] + ORIGIN) < 0.015


def test_an_elevation_model_is_a_target(tmp_path):
    import rasterio

    corner, centres = ORIGIN[:2] + np.array([-200, 400]), np.arange(600) + 0.5
    x, y = np.meshgrid(corner[0] + centres, corner[1] - centres)
    heights = simulate.ground_height(10, np.c_[x.ravel(), y.ravel()]).reshape(1, 600, 600)
    grid = rasterio.Affine(1, 0, corner[0], 0, -1, corner[1])
    with rasterio.open(
        tmp_path / "dem.tif", "w", "GTiff", 600, 600, 1, simulate.CRS, grid, "float64"
    ) as model:
        model.write(heights)
    source, *_ = samplings(10)[0]
    result = pcreg.register(source + np.array([0.5, -0.4, 0.3]), tmp_path / "dem.tif")
    assert result.transform.apply(source[0]) - source[0] == pytest.approx([-0.5, 0.4, -0.3], abs=0.06)


def test_real_epochs_of_a_deforming_scene(data):
    import json

    reference = pcreg.read(data / "epochs/epoch_01.pcd").points
    for name, truth in json.loads((data / "epochs/truth.json").read_text()).items():
        source = pcreg.read(data / "epochs" / name).points
        assert true_error(pcreg.register(source, reference).transform.matrix, truth["matrix"], source) < 0.001


def test_small_plots_of_other_land_are_never_ok_and_are_not_lifted_into_agreement():
    random = np.random.default_rng(11)
    plots = [
        [simulate.sample(seed + other, [0, 0], [40, 60], 3, random) for seed in range(30)]
        for other in (0, 500)
    ]
    with pytest.warns(PcregWarning):
        statuses = pcreg.register(*plots).status
    assert not (statuses == Status.OK).any()
    assert (statuses == Status.PARTIAL).sum() <= 1
