"""Never leave a survey worse than it came."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from pcreg.errors import listed
from pcreg.geometry.motion import as_motion
from pcreg.network.adjustment import Adjustment, adjust
from pcreg.network.gaps import Ties
from pcreg.network.placement import lengths, unmoved
from pcreg.survey.quality.figures import Measurement
from pcreg.survey.quality.measure import Subject
from pcreg.survey.remarks import MOSTLY_STABLE
from pcreg.survey.run import Run
from pcreg.survey.separations import Separations
from pcreg.survey.solution import Solution
from pcreg.transform import Transform

_SLIGHT = 0.02  # of the separation
_SLIGHT_MEDIAN = 0.05  # a median is the noisier figure
_SLIGHT_ON_THE_MAP = 0.05  # it shows heights alone, and nothing of what was gained sideways
_CERTAIN_SIGMAS = 3
# Fitting one unknown to pure noise gains 1 in chi-square on the points at hand, and loses 1 on all others.
_GAIN_PER_UNKNOWN = 2
_PLAIN_GAIN = 30  # in one pair's chi-square; noise gives as much in 4 pairs of 100,000
# A move is beyond what a misfit called for if it is this many times as long, and longer than this share of a
# cell, and still leaves this share of the misfit. A true offset leaves none, however gentle the slopes.
_BEYOND, _WORTH_A_DOUBT, _UNEXPLAINED = 8.0, 0.25, 0.1
# A recording's passes disagree where they are farther apart than grass explains, in this share of places.
_PASSES_METRES, _PASSES_SIGMAS, _RETURN_SECONDS, _APART_SHARE, _FEWEST_APART = 0.05, 4, 5.0, 0.25, 20


def never_worse(solution: Solution, by_line: bool) -> Solution:
    """Put back the groups that fit worse than they came, or better only by chance."""
    adjustment, separations = solution.adjustment, solution.separations
    network, groups = adjustment.network, adjustment.groups
    group_of = groups[[link.ends[0] for link in solution.links]]
    movements = _movements(adjustment)
    is_certain = movements > _CERTAIN_SIGMAS * adjustment.sigmas
    by_chance = _gains_by_chance(adjustment)
    moved = np.intersect1d(groups[network.edges.source], groups[movements > 0])
    worse = [
        group
        for group in np.setdiff1d(moved, _beyond_judging(adjustment)).tolist()
        if by_chance[group]
        or _rose(separations, group_of == group, is_certain[groups == group].any(), by_line)
    ]
    return put_back(solution, np.isin(groups, worse))


def _movements(adjustment: Adjustment) -> Float[np.ndarray, " bodies"]:
    bodies = adjustment.network.bodies
    return lengths(as_motion(adjustment.poses, bodies.centres), bodies.metrics)


def worse_on_the_map(
    subjects: list[Subject], solution: Solution, measured: Measurement | None
) -> Bool[np.ndarray, " bodies"]:
    """The groups of lines whose heights agree less over the whole overlap, of which the match saw a sample.

    Ground that moved gives the heights a reason of its own to differ.
    """
    groups = solution.adjustment.groups
    changed = [groups[link.ends[0]] for link in solution.links if link.match.stable_share < MOSTLY_STABLE]
    excused = {*changed, *groups[list(solution.put_back)], *_beyond_judging(solution.adjustment)}
    group_of = {each.body.name: each.group for each in subjects if each.body.is_line}
    sums: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(3))
    for pair in measured.pairs if measured else ():
        if pair.source in group_of and pair.rmsdz is not None and pair.rmsdz_before is not None:
            sums[group_of[pair.source]] += pair.cells * np.square([1, pair.rmsdz_before, pair.rmsdz])
    worse = [
        group
        for group, (cells, before, after) in sums.items()
        if group not in excused and after > before * (1 + _SLIGHT_ON_THE_MAP + cells**-0.5) ** 2
    ]
    return np.isin(groups, worse)


def put_back(solution: Solution, worse: Bool[np.ndarray, " bodies"]) -> Solution:
    """These keep the places that they came in, among each other. Control may still move them as one."""
    if not worse.any():
        return solution
    network, old, sigmas = solution.network, solution.separations, solution.adjustment.sigmas
    start = Transform.from_matrix(np.where(worse[:, None, None], np.eye(4), network.start.matrix))
    links = worse[[link.ends[0] for link in solution.links]]
    medians, misfits = (np.where(links, each[0], each) for each in (old.medians, old.misfits))
    return replace(
        solution,
        adjustment=adjust(replace(network, start=start, as_one=network.as_one | worse)),
        separations=replace(
            old, after=np.where(links, old.before, old.after), medians=medians, misfits=misfits
        ),
        put_back=solution.put_back | {body: float(sigmas[body]) for body in np.flatnonzero(worse).tolist()},
    )


def doubts_about_moves(run: Run, solution: Solution) -> Iterator[str]:
    """On gentle slopes, a long slide can hide a misfit in height that it does not explain."""
    poses, (before, after), slid = solution.poses, solution.separations.misfits, dict[str, float]()
    for number, link in enumerate(solution.links):
        if link.used and link.match.found and after[number] > _UNEXPLAINED * before[number]:
            (source, target), match = link.ends, link.match
            motion = as_motion(poses[target].inverse() @ poses[source], match.centre)
            move, gap = lengths(motion[None], match.metric[None])[0], solution.separations.before[number]
            if move > max(_BEYOND * gap, _WORTH_A_DOUBT * match.side):
                slid[" and ".join(run.bodies[end].name for end in link.ends)] = move
    if slid:
        advice = "--model vertical" + ", or --drift" * (run.options.by_flight_line and not run.options.drift)
        yield (
            f"{listed(list(slid), 2)} were moved against each other by up to {max(slid.values()):.2g} "
            f"{run.inputs.frame.unit}, far more than their surfaces lay apart, and a misfit remains. An "
            f"error in height may have been taken for one in position; try {advice}."
        )


def doubts_about_passes(run: Run, solution: Solution) -> Iterator[str]:
    """A recording has no pair that could fail, so what is left of its own gaps must speak for it."""
    if solution.bending is None or not isinstance(ties := solution.bending.observations[0], Ties):
        return
    gaps, misses = ties.gaps, np.abs(ties.misses(solution.bending.model))
    allowed = np.hypot(
        _PASSES_SIGMAS * np.sqrt(gaps.variance), _PASSES_METRES * solution.network.bodies.metre
    )
    is_return = (gaps.bodies[:, 0] == gaps.bodies[:, 1]) & (np.ptp(gaps.times, axis=1) > _RETURN_SECONDS)
    for number in sorted(solution.self_tied & run.recordings.bodies.keys()):
        own = is_return & (gaps.bodies[:, 0] == number)
        if (apart := own & (misses > allowed)).sum() > max(_APART_SHARE * own.sum(), _FEWEST_APART):
            yield (
                f"The passes of {run.bodies[number].name} still lie about {np.median(misses[apart]):.2g} "
                f"{run.inputs.frame.unit} apart in {apart.sum() / own.sum():.0%} of the places they share. "
                "The error may change faster than any spline, or be of a kind that --model forbids, or the "
                "ground may have changed; see the map in the report."
            )


def _beyond_judging(adjustment: Adjustment) -> Int[np.ndarray, " n"]:
    """A cell says nothing of clouds that came a cell's width apart, nor of what targets fix."""
    edges, poses = adjustment.network.edges, adjustment.poses
    moves = as_motion(poses[edges.target].inverse() @ poses[edges.source], edges.centre)
    came_apart = lengths(moves, edges.metric) > edges.side / 2
    return adjustment.network.linked[np.r_[edges.source[came_apart], adjustment.network.sightings.body]]


def _gains_by_chance(adjustment: Adjustment) -> Bool[np.ndarray, " groups"]:
    """Akaike's criterion: whether points that the fit never saw would agree less for it.

    One misplaced tile hardly shows in the sum over a large block, so a plain gain in any pair suffices.
    """
    network, groups, count = adjustment.network, adjustment.groups, adjustment.groups.max() + 1
    edges, still = network.edges, adjustment.model.rigid.still
    gains = (edges.residuals_at(unmoved(len(groups))) ** 2 - edges.residuals(adjustment.model) ** 2).sum(1)
    free = np.bincount(groups) - np.maximum(np.bincount(groups, still), 1)
    measured = np.bincount(groups[edges.source], (edges.sigmas > 0).sum(1), count)
    unknowns = np.minimum(free * len(network.motions), measured)
    is_plain = np.bincount(groups[edges.source], gains > _PLAIN_GAIN, count) > 0
    return ~is_plain & (np.bincount(groups[edges.source], gains, count) < _GAIN_PER_UNKNOWN * unknowns)


def _rose(separations: Separations, own: Bool[np.ndarray, " links"], is_certain: bool, by_line: bool) -> bool:
    """Level ground hardly shows a sideways shift, so a slight rise does not undo a certain movement.

    Where a line drifts, one transform can mend its worst stretch at the cost of all the rest. The RMS then
    falls while the median rises, so lines answer to both.
    """
    chance = 1 / np.sqrt(separations.counts[own].sum() + 1)
    before, after = separations.overall(own)
    if after > before * (1 + is_certain * max(_SLIGHT, chance)):
        return True
    before, after = separations.typical(own)
    return by_line and after > before * (1 + max(_SLIGHT_MEDIAN, 2 * chance))
