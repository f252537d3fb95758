"""Close loops that are too far open for any cube: spread what matched pieces show along the whole path."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcreg.correction import Times, Vectors
from pcreg.network.gaps import Gaps, Ties
from pcreg.network.model import Model
from pcreg.network.recording.term import Navigation
from pcreg.network.solver import solve
from pcreg.network.terms import Spots

PIECE_SECONDS = 8.0  # SLAM hardly drifts in this long, and sees enough to be registered
_ARMS = np.array([[1, 1, 0.3], [1, -1, -0.3], [-1, 1, -0.3], [-1, -1, 0.3]]) / np.sqrt(2)
_SIGMA_METRES = 0.1  # of a closure, and of the drift from one knot to the next; only their ratio matters
_FREE_METRES, _STEPS = 50.0, 15  # a prior this wide only keeps the whole from floating


class Closure(NamedTuple):
    """The same few places, as two bodies saw them, each in its own frame and at its own time."""

    first: Spots
    second: Spots


def around(middle: Vectors, radius: float) -> Vectors:
    """Places enough to hold a rigid motion."""
    return (middle.reshape(-1, 1, 3) + radius * _ARMS).reshape(-1, 3)


def closed(model: Model, term: Navigation, closures: Sequence[Closure]) -> Model:
    """The model with a coarse form of this term, which closes the loops and bends the paths least."""
    model = model.with_terms([coarse := term.spaced(PIECE_SECONDS)])
    sizes = np.zeros_like(model.sizes)
    sizes[:, len(model.kinds) - len(coarse.kinds) + np.array(coarse.ON_THE_MAP)] = _FREE_METRES * term.metre
    model = replace(model, found_sizes=sizes)
    steady = [_steady(model, coarse, number) for number in range(len(term.courses))]
    ties = [_ties(model, each, _SIGMA_METRES * term.metre) for each in (*steady, *closures)]
    ends = np.concatenate([each.ends for each in ties])
    whole = Ties(gaps := Gaps.joined([each.gaps for each in ties]), ends, 1 / gaps.variance)
    for _ in range(_STEPS):
        # The slopes are taken where the places now lie.
        whole = replace(whole, gaps=replace(gaps, position=model.move(gaps.spots(0).at(ends[:, 0]))))
        model = solve(model, [whole], steps=1, sizings=0).model
    return model


def _steady(model: Model, term: Navigation, number: int) -> Closure:
    """What the sensor saw at one moment, it would have put in the same place a little later."""
    body, path, _ = term.courses[number]
    times: Times = np.linspace(path.times[0], path.times[-1], 2 + int(2 * np.ptp(path.times) / term.step))
    times[-1] -= 1e-3
    if number + 1 < len(term.courses) and term.courses[number + 1].body == body:
        times = np.r_[times, term.courses[number + 1].path.times[0] + 1e-3]
    places = model.poses[body].inverse().apply(around(path.at(times[1:])[:3].T, term.radius))
    bodies = np.full(len(places), body)
    return Closure(*(Spots(bodies, places, own.repeat(len(_ARMS))) for own in (times[:-1], times[1:])))


def _ties(model: Model, closure: Closure, sigma: float) -> Ties:
    rows, count = np.arange(len(closure.first)).repeat(3), 3 * len(closure.first)
    first, second = closure.first[rows], closure.second[rows]
    gaps = Gaps(
        np.zeros((count, 2), int),
        np.c_[first.body, second.body],
        np.c_[first.times, second.times],
        model.move(first),
        np.tile(np.eye(3), (count // 3, 1)),
        np.zeros(count),
        np.full(count, sigma**2),
        np.ones(count),
    )
    return Ties(gaps, np.stack([first.points, second.points], 1), 1 / gaps.variance)
