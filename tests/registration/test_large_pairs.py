"""A large pair is cut into strips, whose cells the cores make side by side."""

import threading

import numpy as np
import pytest

import pcreg
from pcreg import PcregWarning, Status
from pcreg.demo import simulate
from pcreg.demo.simulate import moved, true_error
from pcreg.geometry.sampling import thinned
from pcreg.registration import cpu_kernel, driver
from pcreg.registration.strips import Strips, strip_count


def town(random, count=300_000):
    return simulate.sample(4, [0, 0], [300, 250], count / 75_000, random)


def hall(random, count=300_000):
    """Most of its points lie on three walls that cross its length, where an even cut would fall."""
    points = random.uniform(0, [60, 20, 15], (count, 3))
    kind = random.choice(6, count, p=[0.25, 0.25, 0.25, 0.15, 0.05, 0.05])
    for number, (axis, place) in enumerate([(0, 10), (0, 30), (0, 50), (2, 0), (1, 0), (1, 20)]):
        points[kind == number, axis] = place
    return points + random.normal(0, 0.002, points.shape)


def misplaced(scene, seed, metres=0.5, counts=(300_000, 300_000)):
    random = np.random.default_rng(seed)
    source, target = (scene(random, count) for count in counts)
    truth = simulate.misplacement(random, source.mean(0), metres, 0.2)
    return moved(np.linalg.inv(truth), source), target, truth


def predicted(result, points):
    return np.sqrt(np.einsum("nii", result.covariance_at(points[::500])).mean())


@pytest.fixture
def shared(monkeypatch):
    """The number of strips in each pass that was shared, and the threads that made their cells."""
    counts, threads, usual = [], set(), cpu_kernel.side_by_side

    def watched(work, spans, most):
        counts.append(len(spans))
        return usual(lambda span: (threads.add(threading.get_ident()), work(span))[1], spans, most)

    monkeypatch.setattr(cpu_kernel, "side_by_side", watched)
    return counts, threads


@pytest.mark.parametrize("counts", [(300_000, 250_000), (60, 600_000), (1_100_001, 33_333)])
def test_a_cut_keeps_every_point_and_puts_both_clouds_in_the_same_strips(counts):
    random, counts = np.random.default_rng(0), np.array(counts)
    points = random.normal(0, [50, 20, 3], (counts.sum(), 3))
    points[random.integers(len(points), size=9)] = [[np.nan], [np.inf], [1e308]] * 3
    along = np.array([[0.6, 0.8, 0, 5], [1, 0, 0.2, -3]])
    out = np.zeros_like(points)
    strips = Strips.cut(points, counts, along, out, 3)
    assert len(strips.bounds) - 1 == strip_count(int(counts.sum())) >= 4
    places = []
    for before, after, row in zip(
        *(np.split(each, counts[:1]) for each in (points, out)), along, strict=True
    ):
        np.testing.assert_array_equal(np.sort(before, 0), np.sort(after, 0))
        places.append(np.where(np.abs(after) < 1e9, after, np.nan) @ row[:3] + row[3])
    each = [np.r_[places[0][a:c], places[1][b:d]] for (a, b), (c, d) in strips.spans(counts)]
    assert (np.diff([bound(own) for own in each for bound in (np.nanmin, np.nanmax)]) > 0).all()
    assert max(map(len, each)) < 1.3 * counts.sum() / len(each)


def test_the_answer_is_the_same_on_any_number_of_cores_and_in_a_batch(monkeypatch, shared):
    source, target, truth = misplaced(town, 0)
    batch = pcreg.register([source, source[::9]], target)
    assert true_error(batch[0].transform.matrix, truth, source) < 0.005
    for threads in (1, 3):
        monkeypatch.setattr(driver, "thread_count", lambda _, threads=threads: threads)
        shared[1].clear()
        alone = pcreg.register(source, target)
        assert np.array_equal(alone.transform.matrix, batch[0].transform.matrix)
        assert np.array_equal(alone.covariance, batch[0].covariance)
        assert (len(shared[1]) > 1) == (threads > 1)
    assert max(shared[0]) == 4


@pytest.mark.parametrize(
    ("scene", "metres", "counts"),
    [
        (town, 3, (300_000, 300_000)),
        (town, 0.5, (100_000, 480_000)),
        (hall, 0.1, (300_000, 300_000)),
    ],
)
def test_strips_find_what_the_whole_pair_does(monkeypatch, shared, scene, metres, counts):
    source, target, truth = misplaced(scene, 1, metres, counts)
    source[::1000] = np.nan
    cut = pcreg.register(source, target)
    assert shared[0]
    monkeypatch.setattr(cpu_kernel, "FEWEST_TO_CUT", np.inf)
    whole, source = pcreg.register(source, target), source[1::1000]
    assert cut.status == whole.status == Status.OK
    assert true_error(cut.transform.matrix, truth, source) < 3 * predicted(whole, source)
    assert 0.5 < predicted(cut, source) / predicted(whole, source) < 2  # either may average one more grid
    assert cut.matches == pytest.approx(whole.matches, rel=0.1)
    assert cut.stable_share == pytest.approx(whole.stable_share, abs=0.12)  # a hall's scatters by 0.04


def test_ground_that_moved_is_found_across_the_strips(shared):
    source, target, truth = misplaced(town, 2)
    east = source[:, 0] - simulate.ORIGIN[0]
    result = pcreg.register(source + np.outer(east > 210, [0, 0, 0.3]), target)
    assert shared[0] and true_error(result.transform.matrix, truth, source) < 0.01
    assert result.changed_at(source[east > 230][::99]).mean() > 0.9
    assert result.changed_at(source[east < 190][::99]).mean() < 0.1


@pytest.mark.parametrize("stride", [1.05, 1.3, 2, 50])
def test_thinning_takes_no_point_twice(stride):
    """Or the pair would be matched again, as one with repeated points."""
    points = np.random.default_rng(0).random((round(4000 * stride), 3))
    kept = thinned(points, 4000)
    assert 3300 < len(kept) == len(np.unique(kept, axis=0)) <= 4000


def test_other_land_is_refused_in_strips_too(shared):
    random = np.random.default_rng(3)
    with pytest.warns(PcregWarning):
        result = pcreg.register(simulate.sample(5, [0, 0], [300, 250], 3.6, random), town(random, 270_000))
    assert shared[0] and result.status > Status.PARTIAL
