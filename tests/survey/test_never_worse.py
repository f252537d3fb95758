"""Putting a group back, on made-up matches between bodies in a row."""

from types import SimpleNamespace

import numpy as np
import pytest

from pcreg.geometry.models import motion_metric
from pcreg.geometry.motion import as_transform
from pcreg.network.adjustment import Bodies, adjust, screened_network
from pcreg.network.edges import Edges
from pcreg.registration.match import Match
from pcreg.status import Status
from pcreg.survey.harm import never_worse, worse_on_the_map
from pcreg.survey.quality.measure import Subject
from pcreg.survey.separations import Separations
from pcreg.survey.solution import Solution

SIGMA, CELL = 0.002, 2.0
METRIC = motion_metric(np.array([[40, 0, 0], [-40, 0, 0], [0, 40, 0], [0, -40, 0], [0, 0, 9], [0, 0, -9.0]]))
INFORMATION = np.diag(np.r_[np.diag(METRIC)[:6], 0]) / SIGMA**2


def solved(lifts, rms, medians, ends=None, seed=0):
    """Each pair measures its lift, with honest noise. `rms` and `medians` are after, where before is 1."""
    ends, random = ends or [(n, n + 1) for n in range(len(lifts))], np.random.default_rng(seed)
    count, matches = np.max(ends) + 1, []
    centres = np.outer(np.arange(count), [50.0, 0, 0])
    for pair, lift in zip(ends, lifts, strict=True):
        motion = np.r_[random.normal(size=6) / np.sqrt(np.diag(INFORMATION)[:6]), 0] + lift * np.eye(7)[2]
        centre = centres[list(pair)].mean(0)
        transform = as_transform(motion, centre)
        matches.append(Match(Status.OK, transform, centre, METRIC, information=INFORMATION, side=CELL))
    metrics, fixed = np.tile(METRIC, (count, 1, 1)), np.zeros(count, bool)
    bodies = Bodies(centres, metrics, np.ones(count), fixed)
    adjustment, ones = (
        adjust(screened_network(bodies, Edges.of(ends, matches), "rigid").network),
        np.ones(len(ends)),
    )
    both = np.array([ones, ones * medians])
    separations = Separations(ones, ones * rms, np.full(len(ends), 5000), both, both)
    return Solution(
        [SimpleNamespace(ends=pair, match=match) for pair, match in zip(ends, matches, strict=True)],
        adjustment,
        separations,
        np.ones(3),
    )


@pytest.mark.parametrize(
    ("lift", "rms", "median", "by_line", "put_back"),
    [
        (0.1, 0.5, 0.5, True, False),
        (0.1, 1.2, 0.9, False, True),
        (0.1, 1.01, 1.0, True, False),  # a certain movement that level ground hardly shows
        (0.1, 0.9, 1.25, True, True),  # a drifting line's worst stretch, mended at the cost of the rest
        (0.1, 0.9, 1.25, False, False),
        (5.0, 1.5, 1.5, True, False),  # the cells cannot judge clouds that came so far apart
    ],
)
def test_a_group_goes_back_if_it_fits_worse(lift, rms, median, by_line, put_back):
    result = never_worse(solved([lift], rms, median), by_line)
    assert (list(result.put_back), (result.poses.matrix == np.eye(4)).all()) == ([0, 1] * put_back, put_back)
    assert result.separations.overall() == pytest.approx((1, 1 if put_back else rms))


def test_only_the_worse_group_goes_back():
    result = never_worse(solved([0.1, 0.1], [0.5, 1.3], 1, [(0, 1), (2, 3)]), False)
    assert [(matrix == np.eye(4)).all() for matrix in result.poses.matrix] == [False, False, True, True]


def test_a_fit_to_noise_goes_back_though_it_looks_better():
    assert sum(bool(never_worse(solved([0] * 5, 0.98, 0.98, seed=n), False).put_back) for n in range(10)) >= 9


def test_one_misplaced_tile_in_a_large_block_is_not_taken_for_noise():
    assert never_worse(solved([0] * 59 + [8 * SIGMA], 0.99, 0.99), False).put_back == {}


def test_lines_also_answer_to_the_map_of_their_whole_overlap():
    solution = solved([0.1, 0.1], 0.5, 0.5, [(0, 1), (2, 3)])
    pairs = [
        SimpleNamespace(source=source, rmsdz_before=0.027, rmsdz=after, cells=4000)
        for source, after in (("0", 0.028), ("2", 0.034))
    ]
    lines, tiles = (
        [Subject(SimpleNamespace(name=str(n), is_line=kind), group=n // 2) for n in range(4)]
        for kind in (True, False)
    )
    measured = SimpleNamespace(pairs=pairs)
    assert worse_on_the_map(lines, solution, measured).tolist() == [False, False, True, True]
    assert not worse_on_the_map(tiles, solution, measured).any()
