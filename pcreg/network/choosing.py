"""Fit the gaps, and let regions that each fit never saw choose which terms to keep, and how fine."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from pcreg.network.blocks import Observations
from pcreg.network.gaps import Gaps, Ties, numbered
from pcreg.network.model import Model, Sizes
from pcreg.network.solver import Solved, resized, solve, starting_sizes
from pcreg.network.terms import THE_MAP, Term
from pcreg.network.trust import Misses, Trust, judged

FOLDS = 5
_LARGEST_GAPS = 1.5  # times the RMS of a body's gaps
_STRAINED = 20.0  # in chi-square
_UPWARD, _IN_PLAN = (2, 3, 4), (0, 1, 5)  # among a motion's unknowns
_MOST_WEIGHINGS, _SAME_WEIGHTS = 6, 0.25  # the second is a change in the logarithm of a variance
_PROOF_SIGMAS = 2.0  # a freer model must predict better than a plainer one by this many standard errors
_FINER_SIGMAS = 1.0  # and a finer term than a coarser one by this many
# Nor is a gain worth a correction that no matrix can hold, unless the unseen gaps close by this share: over
# the whole survey, or on one body of many.
_MARGIN, _MARGIN_ON_ONE_BODY, _FEWEST_GAPS = 0.05, 0.4, 50


def fold_of(region: Int[np.ndarray, "n 2"]) -> Int[np.ndarray, " n"]:
    """A knight's-move pattern: each fold is spread evenly, and no two of its regions touch."""
    return (region[:, 0] + 2 * region[:, 1]) % FOLDS


@dataclass(frozen=True)
class Problem:
    ties: Ties  # the observations that are held out in turn
    others: Sequence[Observations]  # those that never are, such as control
    start: Model  # before anything bent

    @cached_property
    def _widths(self) -> Float[np.ndarray, "2 bodies+1"]:
        """How wide each body's gaps were at the start: those in height, and the wider of both sorts."""
        gaps, misses, count = self.ties.gaps, self.ties.misses(self.start), len(self.start.held)
        widths = np.zeros((2, count + 1))
        for row, own in enumerate((gaps.are_level, ~gaps.are_level)):
            if own.any():
                weights = own / (gaps.variance + np.median(gaps.variance[own]))
                squares, totals = (
                    np.bincount(gaps.bodies.ravel() % (count + 1), (weights * v).repeat(2), count + 1)
                    for v in (misses**2 + gaps.variance, 1)
                )
                widths[row] = np.sqrt(squares / (totals + 1e-300))
        widths[:, -1] = widths.max(1)
        return np.where(widths[0] > 0, np.maximum.accumulate(widths), widths[1])

    def largest(self, model: Model) -> Sizes:
        """A body is not expected to bend farther than its gaps are wide.

        A huge, slow bend predicts the gaps as well as a modest one does, but would take the block with it.
        """
        sideways = np.zeros(len(model.kinds), int)
        sideways[model.columns.kind[~np.isin(model.columns.motion, _UPWARD)]] = 1
        bounded = [kind.bounded for kind in model.kinds]
        return np.where(bounded, _LARGEST_GAPS * self._widths[sideways].T, np.inf)

    def fit(self, model: Model, trust: Trust) -> "Fit":
        observations = [self.ties.weighted(trust.weight), *self.others]
        model = replace(model, found_sizes=np.minimum(model.sizes, self.largest(model)))
        return Fit(solve(model, observations, steps=1, sizings=0))

    def resized(self, fit: "Fit") -> Model:
        """For the next fit to start from. So each factorisation serves both the weights and the sizes."""
        return resized(fit.model, fit.solved.equations, 0.0, self.largest(fit.model)) or fit.model

    def started(self, model: Model) -> Model:
        """With its bends' priors at sizes that suit the gaps."""
        sizes, kept = starting_sizes(model, self.largest(model)), len(model.rigid.kinds)
        sizes[:, :kept] = model.sizes[:, :kept]
        return replace(model, found_sizes=sizes)


@dataclass(frozen=True)
class Fit:
    solved: Solved  # its first observations are the ties
    freest: Solved | None = None  # with the terms that were not proved too, for what it knows of their sizes

    @property
    def model(self) -> Model:
        return self.solved.model

    @property
    def ties(self) -> Ties:
        ties = self.solved.observations[0]
        assert isinstance(ties, Ties)
        return ties

    @property
    def moves_in_plan(self) -> bool:
        return bool(self.model.free[np.isin(self.model.columns.motion, _IN_PLAN)].any())

    @cached_property
    def misses(self) -> Misses:
        ties, equations, residuals = self.ties, self.solved.equations, self.solved.residuals
        fold, roots = fold_of(ties.gaps.region), np.sqrt(ties.weights)
        rows = [np.flatnonzero(fold == number) for number in range(FOLDS)]
        steps = equations.steps_without(residuals, self.model.values, rows)
        changes = (equations.evidence.designs[0] @ steps)[np.arange(len(fold)), fold]
        return Misses(residuals[0][:, 0] / roots, (residuals[0][:, 0] + changes) / roots)


def weighed_fit(problem: Problem, model: Model, trust: Trust | None = None) -> Fit:
    """The fit and the weights improve each other by turns."""
    gaps, misses = problem.ties.gaps, problem.ties.misses(model)
    trust = trust or judged(gaps, Misses(misses, misses))
    for _ in range(_MOST_WEIGHINGS):
        fit = problem.fit(model, trust)
        model, earlier, trust = problem.resized(fit), trust, judged(gaps, fit.misses)
        if np.quantile(np.abs(np.log(trust.variance / earlier.variance)), 0.9) < _SAME_WEIGHTS:
            break
    return fit


def best_resolved(problem: Problem, fit: Fit) -> Fit:
    """Make each term finer while that predicts better; or else coarser, until that predicts worse."""
    gaps, trust = problem.ties.gaps, judged(problem.ties.gaps, fit.misses)
    fit = problem.fit(problem.resized(fit), trust)  # with the same weights and sizes as its rivals

    def trial(number: int, term: Term) -> Fit:
        others = (*fit.model.others[:number], term, *fit.model.others[number + 1 :])
        return problem.fit(replace(fit.model, others=others), trust)

    for number in range(len(fit.model.others)):
        first = fit
        while (term := fit.model.others[number].finer()) is not None:
            if not _beats((finer := trial(number, term)).misses, fit.misses, gaps, trust, _FINER_SIGMAS):
                break
            fit = finer
        refined = fit is not first
        while not refined and (term := fit.model.others[number].coarser()) is not None:
            if _beats(fit.misses, (coarser := trial(number, term)).misses, gaps, trust, _FINER_SIGMAS):
                break
            fit = coarser
    return fit


def plainest_fit(problem: Problem, best: Fit) -> Fit:
    """From the matrices alone, up the tiers: each must be proved better, by a margin that matters.

    So must any move in plan, since on gentle ground a slide can do the work of a bend in height.
    """
    trust, model = judged(problem.ties.gaps, best.misses), problem.resized(best)
    tiers, whole = np.array([kind.tier for kind in model.kinds]), problem.fit(model, trust)
    chosen = None
    for tier in np.unique(tiers):
        freer = whole if tier == tiers.max() else _up_to(problem, whole, tiers <= tier)
        if chosen is None or _is_proved(freer.misses, chosen.misses, problem.ties.gaps, trust):
            chosen = freer
    assert chosen is not None
    in_plan = np.zeros(len(tiers), bool)
    in_plan[model.columns.kind[np.isin(model.columns.motion, _IN_PLAN) & model.free]] = True
    if in_plan.any():
        upright = _up_to(problem, chosen, ~in_plan, trust)
        if not (
            _beats(chosen.misses, upright.misses, problem.ties.gaps, trust, _PROOF_SIGMAS)
            or _strains(upright, chosen)
        ):
            chosen = upright
    return replace(chosen, freest=whole.solved)


def betters(fit: Fit, model: Model) -> bool:
    """Whether unseen ground proves the fit better than this model, by a margin that matters."""
    gaps, misses = fit.ties.gaps, fit.ties.misses(model)
    return _is_proved(fit.misses, Misses(misses, misses), gaps, judged(gaps, fit.misses))


def _is_proved(misses: Misses, other: Misses, gaps: Gaps, trust: Trust) -> bool:
    return _beats(misses, other, gaps, trust, _PROOF_SIGMAS) and _matters(misses, other, gaps, trust)


def _strains(fit: Fit, other: Fit) -> bool:
    """Whether it fits the observations that are never held out, such as control, clearly worse."""
    own, others = (sum((each**2).sum() for each in f.solved.residuals[1:]) for f in (fit, other))
    return bool(own > others + _STRAINED)


def _up_to(problem: Problem, whole: Fit, kept: Bool[np.ndarray, " kinds"], trust: Trust | None = None) -> Fit:
    model = whole.model
    plainer = model.stepped(-model.values * ~kept[model.columns.kind])
    plainer = replace(plainer, found_sizes=model.sizes * kept)
    # What the terms that are left out would explain is now noise, and must not be bought off with a move.
    misses = problem.ties.misses(plainer)
    return problem.fit(plainer, trust or judged(problem.ties.gaps, Misses(misses, misses)))


def _beats(misses: Misses, other: Misses, gaps: Gaps, trust: Trust, sigmas: float) -> bool:
    """Whether it predicts the held-out regions better, by this many standard errors."""
    gains = gaps.share * (trust.losses(other) - trust.losses(misses))
    gains = np.bincount(numbered(*gaps.region.T), gains)
    return bool(gains.sum() > sigmas * gains.std() * np.sqrt(len(gains)))


def _matters(misses: Misses, other: Misses, gaps: Gaps, trust: Trust) -> bool:
    bodies = gaps.bodies.ravel() - THE_MAP
    after, before = (np.bincount(bodies, np.sqrt(trust.losses(m)).repeat(2)) for m in (misses, other))
    # Control is few, and speaks for all the survey.
    has_say = (np.bincount(bodies) >= _FEWEST_GAPS) | (np.arange(len(after)) == 0)
    on_one = (after < (1 - _MARGIN_ON_ONE_BODY) * before) & has_say
    return bool(after.sum() < (1 - _MARGIN) * before.sum() or on_one.any())
