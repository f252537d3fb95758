"""Add terms that bend the bodies to the adjustment, with the overlaps' gaps in place of their matches."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pcreg.network.adjustment import Adjustment, adjust
from pcreg.network.choosing import Fit, betters
from pcreg.network.edges import UNKNOWN
from pcreg.network.gaps import Gaps, Ties, members, numbered
from pcreg.network.model import Model
from pcreg.network.passes import Pass, settle
from pcreg.network.placement import unmoved
from pcreg.network.points import ControlPlanes
from pcreg.network.sigmas import sigmas_beside
from pcreg.network.terms import THE_MAP, Spots, Term
from pcreg.registration.change import ChangeMap
from pcreg.registration.match import separation
from pcreg.survey.control.ground import tie_to_control
from pcreg.survey.matching.pairing import Link
from pcreg.survey.run import Run
from pcreg.survey.separations import Separations, measure
from pcreg.survey.solution import Solution

_FEWEST_GAPS, _FEWEST_STEEP_GAPS = 20, 10
# Bodies agree if three quarters of their gaps are within so many sigmas, which allow for grass.
_AGREED_SIGMAS, _ALLOWANCE_METRES = 1.7, 0.02
_STEEP = np.cos(np.radians(18))  # the upward part of a direction

Pair = tuple[int, int]  # the lower number first


class Bending(NamedTuple):
    """What a kind of error brings to the adjustment."""

    terms: Sequence[Term]
    passes: Sequence[Pass]  # how to measure the overlaps, from rough to fine
    spots: Spots  # an even sample of the bodies that may bend, in their own frames
    in_words: Callable[[Model | None], str]  # what was found; None if there was nothing to measure
    tests_control: bool = False  # whether control is held out in turn, as it must be to prove a bend alone
    doubts: Sequence[str] = ()


def bend(run: Run, matched: Solution, prepare: Callable[[Run, Model], Bending]) -> Solution:
    """A body that wobbles may match nothing rigidly. It joins the network if it agrees once it may bend.

    Where the gaps prove nothing better than the matches, the result is as if no bend had been sought.
    """
    groups, bending = matched.network.groups, prepare(run, matched.adjustment.model)
    lost = {
        _pair(link)
        for link in matched.links
        if groups[link.ends[0]] != groups[link.ends[1]] and not any(run.bodies[n].sliver for n in link.ends)
    }
    while True:
        start, fit = _fitted(run, matched, bending, lost)
        agreed = set() if fit is None else _agreed(fit, start.network.bodies.metre)
        if fit is None or lost <= agreed:
            break
        lost &= agreed
    found: dict[str, Any] = {
        "notes": (*matched.notes, bending.in_words(fit.model if fit else None)),
        "doubts": (*matched.doubts, *bending.doubts),
    }
    if fit is not None:
        found["bending"] = fit.solved
        found["self_tied"] = frozenset(one for one, other in _tied(fit.ties.gaps) if one == other)
    if fit is None or not (fit.model.bends or lost or betters(fit, matched.adjustment.model)):
        return tie_to_control(run, replace(matched, **found))

    links, network = _restated(matched.links, fit, agreed), start.network
    if network.degenerate and fit.moves_in_plan:
        network = network.with_freedom(np.arange(len(network.linked)), fit.ties)
    return replace(
        start,
        links=links,
        adjustment=Adjustment(
            network, fit.solved, sigmas_beside(fit.solved, fit.freest or fit.solved, bending.spots)
        ),
        separations=_separations(run, links, fit),
        **found,
    )


def _pair(link: Link) -> Pair:
    return min(link.ends), max(link.ends)


def _fitted(run: Run, matched: Solution, bending: Bending, lost: set[Pair]) -> tuple[Solution, Fit | None]:
    """The matrices' solution with the lost pairs joined, and the fit that starts from it."""
    network, start = matched.network, replace(matched, put_back={})
    if not bending.terms:
        return start, None
    if lost or matched.put_back:
        network = replace(network, as_one=network.as_one & False).joined(np.array(list(lost), int))
        start = replace(start, adjustment=adjust(network))
    start = tie_to_control(run, start)
    network, model = start.network, start.adjustment.model.with_terms(bending.terms)
    wanted = _wanted_pairs(run, matched.links, network.groups)
    edges, control, sightings = network.observations
    if matched.seen is not None:
        sightings = replace(sightings, sigma=sightings.sigma / matched.seen.widened)
    tested, control = (
        (control, ControlPlanes.none()) if bending.tests_control else (ControlPlanes.none(), control)
    )
    passes = [p._replace(measure=lru_cache(1)(_only(p.measure, wanted, tested))) for p in bending.passes]

    first = passes[0].measure(model)
    if lost:
        network = network.with_freedom(np.arange(len(network.linked)), first)
        model = replace(model, rigid=model.rigid.unseen_in(network.degenerate))
        start = replace(start, adjustment=replace(start.adjustment, network=network))
    # Where gaps take a match's place, it stays only to hold a gross offset that flat ground cannot see.
    tied = _tied(first.gaps)
    is_tied = [(min(ends), max(ends)) in tied for ends in np.c_[edges.source, edges.target].tolist()]
    others = edges.no_surer_than(UNKNOWN * edges.side * is_tied), control, sightings
    return start, settle(model, passes, others, partial(run.runner.progress, "Fitting"))


def _wanted_pairs(
    run: Run, links: list[Link], groups: Int[np.ndarray, " bodies"]
) -> Callable[[Gaps], Bool[np.ndarray, " n"]]:
    count = len(groups)
    listed = [low * count + high for low, high in map(_pair, links)]

    def are_wanted(gaps: Gaps) -> Bool[np.ndarray, " n"]:
        low, high = np.sort(gaps.bodies).T
        is_named = np.isin(low * count + high, listed) | (run.named_pairs is None)
        return (low < 0) | (low == high) | (is_named & (groups[low] == groups[high]))

    return are_wanted


def _only(
    measured: Callable[[Model], Ties],
    are_wanted: Callable[[Gaps], Bool[np.ndarray, " n"]],
    control: ControlPlanes,
) -> Callable[[Model], Ties]:
    def measure_wanted(model: Model) -> Ties:
        ties = measured(model)
        ties = ties[are_wanted(ties.gaps)]
        if not len(control.body):
            return ties
        return replace(Ties.of(Gaps.joined([ties.gaps, control.as_gaps(model)]), model), changed=ties.changed)

    return measure_wanted


def _by_pair(gaps: Gaps) -> dict[Pair, Int[np.ndarray, " k"]]:
    ends = np.sort(gaps.bodies)
    pair = numbered(*ends.T)
    rows = np.split(np.argsort(pair, kind="stable"), np.bincount(pair).cumsum()[:-1])
    return {(int(ends[own[0], 0]), int(ends[own[0], 1])): own for own in rows if len(own)}


def _tied(gaps: Gaps) -> set[Pair]:
    return {pair for pair, rows in _by_pair(gaps).items() if len(rows) >= _FEWEST_GAPS}


def _agreed(fit: Fit, metre: float) -> set[Pair]:
    """Judged on unseen ground. Level ground agrees in many wrong places, so what is steep must agree too."""
    gaps = fit.ties.gaps
    misses = np.abs(fit.misses.unseen) / np.sqrt(gaps.variance + (_ALLOWANCE_METRES * metre) ** 2)

    def agrees(rows: Int[np.ndarray, " k"]) -> bool:
        steep = rows[np.abs(gaps.direction[rows, 2]) < _STEEP]
        judged = [rows, steep] if len(steep) >= _FEWEST_STEEP_GAPS else [rows]
        return (
            len(rows) >= _FEWEST_GAPS
            and max(np.quantile(misses[own], 0.75) for own in judged) < _AGREED_SIGMAS
        )

    return {pair for pair, rows in _by_pair(gaps).items() if agrees(rows)}


def _restated(links: list[Link], fit: Fit, agreed: set[Pair]) -> list[Link]:
    """One matrix takes a bend for a failure, or for ground that moved. The gaps know better."""
    ties, restated = fit.ties, list(links)
    gaps = Gaps.joined([ties.gaps, ties.changed])
    rows_of = _by_pair(gaps)
    for number, link in enumerate(links):
        if _pair(link) in agreed:
            rows = rows_of[_pair(link)]
            rows = rows[members(numbered(*gaps.region[rows].T))]
            places, moved = (
                fit.model.poses[link.ends[1]].inverse().apply(gaps.position[rows]),
                rows >= len(ties),
            )
            change = ChangeMap(places, moved, _region_side(gaps[rows]))
            match = replace(link.match, change=change, stable_share=float(1 - moved.mean()))
            restated[number] = replace(link, match=match, blunder=0.0, agreed=len(rows))
    return restated


def _region_side(gaps: Gaps) -> float:
    return float(np.ptp(gaps.position[:, :2], axis=0).max() / (np.ptp(gaps.region, axis=0).max() + 1))


def _separations(run: Run, links: list[Link], fit: Fit) -> Separations:
    """On the matches' own cells, so that "before" is as without bends; where there are none, on the gaps."""
    found, model, ties = measure(links, fit.model, run.runner), fit.model, fit.ties
    as_came = replace(model, rigid=model.rigid.placed(unmoved(len(model.held))), others=(), found_sizes=None)
    misses: Float[np.ndarray, "2 n"] = np.array([ties.misses(as_came), fit.misses.seen])
    rows_of, level = _by_pair(ties.gaps), ties.gaps.variance <= np.quantile(ties.gaps.variance, 0.75)
    for number, link in enumerate(links):
        if link.agreed and not found.counts[number]:
            rows = rows_of[_pair(link)]
            found.before[number], found.after[number] = map(separation, misses[:, rows[level[rows]]])
            found.counts[number] = level[rows].sum()
    if not (level := level & (ties.gaps.bodies != THE_MAP).all(1)).any():
        return found
    before, after = map(separation, misses[:, level])
    return replace(found, unlinked=(before, after))
