import numpy as np
import pytest

import pcreg
from pcreg import PcregWarning, Status
from pcreg.demo import change, simulate, stations
from pcreg.demo.simulate import moved, true_error


def town(seed, random, x=0):
    return simulate.sample(seed, [x, 0], [x + 150, 150], 3, random)


def pebble(random):
    """Most of a lumpy object 20 cm across."""
    rays = random.normal(size=(30_000, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    waves = np.random.default_rng(0).normal(0, 3.5, (12, 4))
    radii = 0.1 + 0.004 * np.sin(rays @ waves[:, :3].T + waves[:, 3]).sum(1)
    seen = rays @ (random.normal(0, 0.3, 3) + np.array([0, 0, 1])) > -0.3
    return (rays * radii[:, None] * [1.2, 1, 0.8] + random.normal(0, 2e-4, rays.shape))[seen]


@pytest.mark.parametrize(
    ("seed", "degrees", "scale"), [(0, 170, 1), (1, 90, 1), (2, 120, 0.52), (3, 60, 190)]
)
def test_a_town_is_found_in_any_pose_and_at_any_scale(seed, degrees, scale):
    random = np.random.default_rng(seed)
    source, target = town(seed, random), town(seed, random, 50)
    away = np.diag([scale] * 3 + [1]) @ simulate.misplacement(random, source.mean(0), 4000, degrees)
    result = pcreg.register(
        moved(away, source), target, coarse=True, model="rigid" if scale == 1 else "similarity"
    )
    assert true_error(result.transform.matrix @ away, np.eye(4), source) < 0.03


def test_a_small_object_is_found():
    random = np.random.default_rng(4)
    source, target, away = pebble(random), pebble(random), simulate.misplacement(random, np.zeros(3), 2, 140)
    result = pcreg.register(moved(away, source), target, coarse=True)
    assert true_error(result.transform.matrix @ away, np.eye(4), source) < 2e-4


def test_an_aligned_pair_stays_aligned():
    random = np.random.default_rng(5)
    source = town(5, random)
    assert (
        true_error(
            pcreg.register(source, town(5, random, 50), coarse=True).transform.matrix, np.eye(4), source
        )
        < 0.015
    )


def test_unrelated_places_do_not_match():
    random = np.random.default_rng(6)
    with pytest.warns(PcregWarning):
        assert pcreg.register(town(6, random), town(7, random), coarse=True).status == Status.NO_MATCH


def test_two_real_scans_of_a_room_meet(data):
    from scipy.spatial import KDTree

    source, target = (pcreg.read(data / f"scans/room/{name}.pcd").points for name in ("source", "target"))
    result = pcreg.register(source, target, coarse=True)
    walls = source[np.hypot(*source.T[:2]) > 2][::10]
    before, after = (np.median(KDTree(target).query(x)[0]) for x in (walls, result.transform.apply(walls)))
    assert result.status == Status.OK
    assert result.transform.rotation[2, 2] > 0.99
    assert abs(np.arctan2(*result.transform.rotation[1::-1, 0])) == pytest.approx(0.7, abs=0.05)
    assert after < before


@pytest.mark.parametrize("place", [stations.office, stations.facade])
def test_stations_of_a_nearly_symmetric_place_are_found_the_right_way_round(place):
    random = np.random.default_rng(3)
    scene = place(random)
    (target, back), *others = (stations.scan(*scene, random) for _ in range(3))
    for source, pose in others:
        truth = np.linalg.inv(back) @ pose
        assert true_error(pcreg.register(source, target, coarse=True).transform.matrix, truth, source) < 0.005
    if place is stations.office:
        turned = np.linalg.inv(back) @ np.diag([-1, -1, 1, 1]) @ pose
        found = pcreg.register(source, target, initial=turned, coarse=True)
        assert true_error(found.transform.matrix, truth, source) < 0.005


def test_a_slide_does_not_mislead_the_search():
    random = np.random.default_rng(7)
    source, away = (
        change.slid(town(7, random), None, None, random),
        simulate.misplacement(random, np.zeros(3), 900, 70),
    )
    result = pcreg.register(moved(away, source), town(7, random), coarse=True)
    assert true_error(result.transform.matrix @ away, np.eye(4), source) < 0.015
    assert 0.65 < result.stable_share < 0.85


def test_a_right_start_with_a_narrow_overlap_outweighs_a_repeat_that_shares_more():
    """Two copies of one quarter, with a street between them that alone says which is which."""
    random = np.random.default_rng(8)
    street = [simulate.sample(9, [150, 0], [180, 150], 3, random) for _ in range(2)]
    source, target = (
        np.r_[town(8, random) + np.array([180, 0, 0]), street[0]],
        np.r_[town(8, random), street[1]],
    )
    found = pcreg.register(source, target, coarse=True)
    assert true_error(found.transform.matrix, np.eye(4), street[0]) < 0.05


def test_a_model_is_searched_beyond_where_the_cloud_starts(tmp_path):
    import rasterio

    def heights(x, y):
        waves = np.random.default_rng(0).normal(0, [0.12, 0.12, 3], (12, 3))
        return np.sin(np.c_[x, y, np.ones(len(x))] @ waves.T).sum(1)

    rows, columns = np.indices((200, 200)).reshape(2, -1) + 0.5
    layout = {"width": 200, "height": 200, "count": 1, "transform": rasterio.Affine(1, 0, 0, 0, -1, 200)}
    with rasterio.open(tmp_path / "dem.tif", "w", "GTiff", dtype="float32", **layout) as file:
        file.write(heights(columns, 200 - rows).reshape(1, 200, 200))
    random = np.random.default_rng(9)
    plan = random.uniform(30, 160, (20_000, 2))
    cloud, away = np.c_[plan, heights(*plan.T)], simulate.misplacement(random, np.zeros(3), 3000, 20)
    result = pcreg.register(moved(away, cloud), tmp_path / "dem.tif", coarse=True)
    assert true_error(result.transform.matrix @ away, np.eye(4), cloud) < 0.05
