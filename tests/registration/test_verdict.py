"""Poses that fit and are wrong, a sigma as large as the error, and a reason for each refusal."""

import numpy as np
import pytest

import pcreg
from pcreg import PcregWarning, Status
from pcreg.demo import simulate
from pcreg.demo.simulate import moved, true_error

UP = np.array([0, 0, 1.0])
HEIGHT, SLAB = 2.7, 0.3


def predicted(result, points):
    return np.sqrt(np.einsum("nii", result.covariance_at(points[::20])).mean())


def seen_from(station, boxes, rays, random, noise=0.002):
    """Where the rays first meet solid boxes, each given by its lowest corner and its highest."""
    with np.errstate(divide="ignore"):
        crossings = (np.asarray(boxes, float)[:, :, None] - station) / rays
    entries, exits = crossings.min(1).max(-1), crossings.max(1).min(-1)
    ranges = np.where((entries > 0) & (entries < exits), entries, np.inf).min(0)
    return station + rays * (ranges + random.normal(0, noise, len(rays)))[:, None]


def tripod(station, boxes, random, count=30_000):
    around, up = random.uniform(0, 2 * np.pi, count), random.uniform(-1, np.pi / 2, count)
    rays = np.c_[np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)]
    return seen_from(np.array(station), boxes, rays, random)


def room(random, floor=0.0):
    """Of 10 by 6 metres, with cabinets along its long walls."""
    inner = np.array([[0, 0, floor], [10, 6, floor + HEIGHT]])
    walls = np.tile(inner + np.array([[-SLAB], [SLAB]]), (6, 1, 1))
    for axis in range(3):
        walls[2 * axis, 1, axis], walls[2 * axis + 1, 0, axis] = inner[:, axis]
    corners = np.c_[random.uniform(0, 9, 8), np.tile([0, 5.3], 4), np.full(8, floor)]
    return [*walls, *np.stack([corners, corners + random.uniform(0.5, [1, 0.7, 1.8], (8, 3))], 1)]


def hills(random, count, noise=0.02, slope=0.25):
    xy = random.uniform(0, 60, (count, 2))
    return np.c_[xy, slope * 6 * (np.sin(xy / 6).sum(1) + np.sin(xy @ [0.2, 0.3]) / 2)] + np.outer(
        random.normal(0, noise, count), UP
    )


@pytest.mark.parametrize("count", [3000, 30_000])
def test_one_storey_is_not_laid_on_another(count):
    random = np.random.default_rng(0)
    lower, upper = (
        tripod([4, 3, floor + 1.5], room(random, floor), random, count) for floor in (0, HEIGHT + SLAB)
    )
    with pytest.warns(PcregWarning):
        assert pcreg.register(upper, lower).status > Status.PARTIAL


@pytest.mark.filterwarnings("ignore:no transform")
@pytest.mark.parametrize(("seed", "thickness"), [(1, 0.06), (2, 0.1), (3, 0.14)])
def test_the_two_faces_of_a_wall_are_not_one_surface(seed, thickness):
    random, far = np.random.default_rng(seed), 5 + thickness
    boxes = [*room(random), [[5, 0, 0], [far, 2.4, HEIGHT]], [[5, 3.5, 0], [far, 6, HEIGHT]]]
    west, east = (tripod([x, 3, 1.5], boxes, random) for x in (3, 7.2))
    result = pcreg.register(east, west)
    assert result.status > Status.PARTIAL or true_error(result.transform.matrix, np.eye(4), east) < 0.01


def test_two_stations_in_one_room_meet():
    random = np.random.default_rng(4)
    boxes = room(random)
    source, target = (tripod([x, 3, 1.5], boxes, random) for x in (3, 6.5))
    truth = simulate.misplacement(random, source.mean(0), 0.1, 0.5)
    source = moved(np.linalg.inv(truth), source)
    result = pcreg.register(source, target)
    assert result.status == Status.OK
    assert true_error(result.transform.matrix, truth, source) < min(0.001, 4 * predicted(result, source))


@pytest.mark.parametrize("count", [720, 5000])
def test_level_scans_in_one_plane_are_aligned_in_it_and_others_are_told_so(count):
    random, around = np.random.default_rng(5), np.linspace(0.1, 0.1 + 2 * np.pi, count)
    boxes, rays = room(random), np.c_[np.cos(around), np.sin(around), np.zeros(count)]
    source, target = (seen_from(np.array([x, 3, 0.3]), boxes, rays, random, 0.01) for x in (4, 5))
    shift = np.array([0.1, -0.07, 0.5])
    result = pcreg.register(source + shift, target)
    assert (result.status, result.undetermined) == (Status.PARTIAL, ("shift along z",))
    assert np.abs(result.transform.apply(source + shift) - source - 0.5 * UP).max() < 0.015
    with pytest.warns(PcregWarning, match="2-D scanner"):
        assert pcreg.register(source[:, ::-1], target[:, ::-1]).status == Status.DEGENERATE


@pytest.mark.parametrize("stored", [lambda cloud: np.repeat(cloud, 3, 0), lambda cloud: np.r_[cloud, cloud]])
def test_points_that_are_stored_again_change_nothing(stored):
    random = np.random.default_rng(6)
    source, target = hills(random, 4000) + np.array([0.3, 0.2, -0.1]), hills(random, 4000)
    once, again = pcreg.register(source, target), pcreg.register(stored(source), stored(target))
    assert again.status == Status.OK
    assert true_error(again.transform.matrix, once.transform.matrix, source) < 1e-6


def test_a_scale_error_is_named_and_counted_in_sigma():
    random = np.random.default_rng(7)
    true, target = hills(random, 20_000), hills(random, 20_000)
    source = true.mean(0) + 1.006 * (true - true.mean(0))
    with pytest.warns(PcregWarning, match=r"0\.(59|6|61)% larger.*similarity"):
        result = pcreg.register(source, target)
    error = np.sqrt(((result.transform.apply(source) - true) ** 2).sum(1).mean())
    assert 0.5 < error / predicted(result, source) < 2


@pytest.mark.parametrize("step", [0.1, 1.0])
def test_rounded_heights_are_not_taken_for_precise_ones(step):
    random, shift = np.random.default_rng(8), np.array([0.3, -0.2, 0.37])
    clouds = [hills(random, 20_000) + offset for _ in range(4) for offset in (shift, 0)]
    for cloud in clouds:
        cloud[:, 2] = step * np.round(cloud[:, 2] / step)
    answers = [each for each in pcreg.register(clouds[::2], clouds[1::2]) if each.status <= Status.PARTIAL]
    assert len(answers) >= 3
    for result in answers:
        error = np.sqrt(((result.transform.apply(clouds[0]) - clouds[0] + shift) ** 2).sum(1).mean())
        assert error < 3.5 * predicted(result, clouds[0])


@pytest.mark.parametrize(("noise", "wobble"), [(0.02, 0.0), (0.2, 0.0), (0.02, 0.03)])
def test_sigma_is_the_error_of_many_samplings(noise, wobble):
    """A smooth error of each cloud's own is one that cells, taken as independent, would understate."""
    random = np.random.default_rng(9)

    def sampled():
        cloud, waves = hills(random, 6000, noise), random.normal(0, 0.7, (2, 30))
        errors = np.sin(cloud[:, :2] @ waves + random.uniform(0, 7, 30)).sum(1) / np.sqrt(15)
        return cloud + np.outer(wobble * errors, UP)

    sources, targets = ([sampled() for _ in range(24)] for _ in "st")
    ratios = [
        true_error(result.transform.matrix, np.eye(4), source) / predicted(result, source)
        for result, source in zip(pcreg.register(sources, targets), sources, strict=True)
    ]
    assert 0.6 < np.sqrt(np.mean(np.square(ratios))) < 1.5


def test_each_refusal_names_its_own_test():
    random = np.random.default_rng(10)
    target, source = hills(random, 8000), hills(random, 8000)
    sources = {
        "": source,
        "share no surface": source + 500,
        "surfaces close": source[:, [1, 0, 2]] * [1, 1, -1] + np.outer(np.sin(source[:, 0]), UP),
        "their own pose": source + np.outer(source[:, 0] > 30, 0.6 * UP),
        "too few": source[:20],
    }
    with pytest.warns(PcregWarning):
        reasons = pcreg.register(list(sources.values()), target).reason
    assert reasons[0] == ""
    for words, reason in zip(sources, reasons, strict=True):
        assert words in reason


def test_a_cloud_with_no_finite_point_has_too_few():
    cloud = hills(np.random.default_rng(11), 20_000)
    with pytest.warns(PcregWarning):
        assert set(pcreg.register([cloud * np.nan, cloud], [cloud, cloud * np.inf]).status) == {
            Status.TOO_FEW_POINTS
        }
