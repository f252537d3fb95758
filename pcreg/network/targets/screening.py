"""Place scans on their targets alone, and find those that were mislabelled, or knocked between scans.

A robust loss sets aside the gross errors, which would bend a least-squares fit out of shape. Baarda's test
then finds those that the fit has leaned toward.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import chdtri, fdtri

from pcreg.geometry.models import motion_metric
from pcreg.network.blunders import Tests, snoop
from pcreg.network.model import Model
from pcreg.network.points import Sightings
from pcreg.network.rigid import Rigid
from pcreg.network.solver import Solved, solve
from pcreg.network.targets.starts import TOLERANCES, starting_poses
from pcreg.transform import Transform

_DAMPING = 1e8  # in sigmas. Too weak to count, it keeps a body solvable that has lost nearly all its weight
_FALSE_ALARMS = 0.002  # the chance that a table with no blunder loses a sighting
_GROSS = 50.0  # times the usual residual
_CAUCHY = 5.0  # times the usual residual: where the robust loss halves a weight
_FINEST = 1e-6  # of the distance between targets; a smaller residual is rounding
_MOST_REWEIGHTINGS, _MOST_ROUNDS = 30, 50
_FOR_A_MEDIAN, _MEDIAN_ROOM = 30, 5.0  # sightings; and over their root, how far a median may be too small
_NEARLY_AS_BAD = 0.1  # of the worst saving: a smaller one may only be its echo, and waits a round


@dataclass(frozen=True)
class TargetNetwork:
    """Each rigid group is solved by itself, in the frame of its root."""

    sightings: Sightings  # a target that several groups see counts as one for each
    roots: Int[np.ndarray, " bodies"]
    reach: float  # the usual distance of a target from the middle of its body's
    start: Model

    @staticmethod
    def of(sightings: Sightings, fixed: Bool[np.ndarray, " bodies"], unknowns: list[int]) -> "TargetNetwork":
        links = starting_poses(sightings, fixed, [(unknowns, share) for share in TOLERANCES])
        sightings, count = sightings.within(links.roots), len(fixed)
        sums = np.stack([np.bincount(sightings.body, axis, count) for axis in sightings.position.T], 1)
        centres = sums / np.maximum(np.bincount(sightings.body, minlength=count), 1)[:, None]
        offsets = np.linalg.norm(sightings.position - centres[sightings.body], axis=1)
        reach = float(np.median(offsets[offsets > 0])) if offsets.any() else 1.0
        metrics = np.tile(motion_metric(reach * np.r_[np.eye(3), -np.eye(3)]), (count, 1, 1))
        room = _DAMPING * float(np.median(sightings.sigma) if len(sightings) else 1)
        rigid = replace(Rigid.of(centres, metrics, room, links.poses), room=room, draws=False)
        held = fixed | (links.roots == np.arange(count))
        return TargetNetwork(sightings, links.roots, reach, Model(rigid, held, unknowns, sightings.terms))

    @property
    def redundancy(self) -> int:
        return 3 * len(self.sightings) - int(self.start.free.sum())


def _solved(model: Model, sightings: Sightings, **limits: Any) -> Solved:
    try:
        return solve(model, [sightings], exact=True, **limits)
    except RuntimeError:
        # The factor is singular, as when noise is all that parts the targets. The sigmas will show it.
        return solve(replace(model, found_sizes=model.sizes / _DAMPING), [sightings], exact=True, **limits)


@dataclass(frozen=True)
class Placed:
    """Scans adjusted on their targets."""

    network: TargetNetwork  # of the sightings that were kept
    kept: Bool[np.ndarray, " k"]
    solved: Solved

    @property
    def poses(self) -> Transform:
        return self.solved.model.poses

    @cached_property
    def precision(self) -> tuple[Float[np.ndarray, "bodies 7 7"], Float[np.ndarray, "kept 3 3"]]:
        """Each body's covariance about its moved centre, and each sighting's redundancy."""
        columns = np.arange(7 * len(self.network.roots)).reshape(-1, 7)
        return self.solved.equations.exact_precision(columns, 3)

    @cached_property
    def residuals(self) -> Float[np.ndarray, "kept 3"]:
        return self.solved.residuals[0]

    def suspects(self, stated: bool, threshold: float | None = None) -> Bool[np.ndarray, " k"]:
        """The kept sightings to leave out next. `stated` says that their sigmas are more than weights."""
        sightings, found = self.network.sightings, np.zeros(len(self.kept), bool)
        tests = snoop(self.residuals, self.precision[1])
        if threshold is None:
            least = max(float(stated), (_FINEST * self.network.reach / np.median(sightings.sigma)) ** 2)
            wrong = stand_out(tests, float((self.residuals**2).sum()), least)
        else:
            sizes = (
                np.linalg.norm(tests.blunders, axis=1) * sightings.sigma * self.poses.scale[sightings.body]
            )
            wrong = sizes > threshold
        found[self.kept] = worst_apart(tests.savings * wrong, sightings)
        return found


def place_on_targets(
    sightings: Sightings,
    fixed: Bool[np.ndarray, " bodies"],
    unknowns: list[int],
    robust: bool = False,
    stated: bool = False,
    threshold: float | None = None,
) -> Placed:
    """With a `threshold`, a sighting is wrong when it is that far from where the others put its target."""
    kept = np.ones(len(sightings), bool)
    if robust:
        kept = ~_gross(TargetNetwork.of(sightings, fixed, unknowns), stated, threshold)
    for remaining in reversed(range(_MOST_ROUNDS)):
        network = TargetNetwork.of(sightings[kept], fixed, unknowns)
        placed = Placed(network, kept, _solved(network.start, network.sightings))
        if not (robust and remaining and kept.any() and (wrong := placed.suspects(stated, threshold)).any()):
            break
        kept = kept & ~wrong
    return placed


def _gross(network: TargetNetwork, stated: bool, threshold: float | None) -> Bool[np.ndarray, " k"]:
    """Reweight by Cauchy's loss. Its long tail still closes a loop whose ends start far apart."""
    sightings, model = network.sightings, network.start
    shared, least = sightings.witnesses() > 1, _FINEST * network.reach / np.median(sightings.sigma)
    if not shared.any():
        return shared
    misses, gross = _nearest_misses(sightings.on_map(model)), [shared]
    for _ in range(_MOST_REWEIGHTINGS):
        usual = max(np.median(misses[shared]), least, float(stated))
        gross.append(misses > np.maximum(_GROSS * usual, (threshold or 0) / sightings.sigma))
        weighted = replace(sightings, sigma=sightings.sigma * np.hypot(1, misses / (_CAUCHY * usual)))
        solved = _solved(model, weighted, steps=1)
        model, move = solved.model, solved.last_step
        misses = np.linalg.norm(weighted.residuals(model), axis=1) * weighted.sigma / sightings.sigma
        if move < usual * np.median(sightings.sigma) and np.array_equal(gross[-1], gross[-2]):
            break
    return _with_lone_partners(gross[-1], sightings)


def _nearest_misses(sightings: Sightings) -> Float[np.ndarray, " k"]:
    """How far each sighting is from the median of its target's, in its own sigmas."""
    seen, counts = sightings.position, np.bincount(sightings.target)
    firsts = np.cumsum(counts) - counts
    ranked = np.stack([axis[np.lexsort((axis, sightings.target))] for axis in seen.T], 1)
    medians = (ranked[firsts + (counts - 1) // 2] + ranked[firsts + counts // 2]) / 2
    distances = np.linalg.norm(seen - medians[sightings.target], axis=1)
    return distances / sightings.sigma


def stand_out(tests: Tests, squares: float, least_variance: float) -> Bool[np.ndarray, " k"]:
    """Which savings are too large for chance, by an F test against the variance of all the others."""
    checked, freedoms = tests.freedoms > 0, np.maximum(tests.freedoms, 1)
    if not checked.any():
        return checked
    chance, left = _FALSE_ALARMS / checked.sum(), tests.redundancy - freedoms
    variances = (squares - tests.savings) / np.maximum(left, 1)
    if checked.sum() >= _FOR_A_MEDIAN:
        # Many blunders hide each other in a sum of squares. The median is less precise, so it is given room.
        median = np.median((tests.savings / chdtri(freedoms, 0.5))[checked])
        variances = np.minimum(variances, median * (1 + _MEDIAN_ROOM / np.sqrt(checked.sum())))
    limits = np.maximum(
        freedoms * fdtri(freedoms, np.maximum(left, 1), 1 - chance) * variances,
        chdtri(freedoms, chance) * least_variance,
    )
    return checked & (left > 0.5) & (tests.savings > limits)


def worst_apart(savings: Float[np.ndarray, " k"], sightings: Sightings) -> Bool[np.ndarray, " k"]:
    """The worst in each neighbourhood, since one blunder strains its scan and all that share its targets."""
    ranks = np.argsort(np.argsort(savings))
    nearby = ranks
    for owners in (sightings.target, sightings.body, sightings.target, sightings.body):
        highest = np.zeros(owners.max() + 1, int)
        np.maximum.at(highest, owners, nearby)
        nearby = highest[owners]
    return _with_lone_partners((ranks == nearby) & (savings > _NEARLY_AS_BAD * savings.max()), sightings)


def _with_lone_partners(wrong: Bool[np.ndarray, " k"], sightings: Sightings) -> Bool[np.ndarray, " k"]:
    """When only two sightings of a target disagree, nothing tells which is right."""
    faults, others = (np.bincount(sightings.target, chosen)[sightings.target] for chosen in (wrong, ~wrong))
    return wrong | ((faults > 0) & (others == 1))
