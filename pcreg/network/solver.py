"""The one solver: Gauss–Newton over any terms and observations, with the priors at their likeliest sizes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from pcreg.network.blocks import Observations, prior
from pcreg.network.equations import Equations, Evidence
from pcreg.network.model import Model, Sizes

_SETTLED, _ROUNDING = 1e-8, 1e-5  # steps, as shares of a body's radius
_RELINEARISE = 0.004  # radians: a factorisation serves until some body has turned this far from it
_LINEAR = 0.2  # radians: a step that turns no body farther is taken whole
_MOST_STEPS, _MOST_HALVINGS = 60, 12
_MOST_SIZINGS, _SAME_SIZE = 8, 0.2  # the second is a change in the logarithm
_POOLED_FREEDOM = 6.0  # what the whole survey counts for, when one body's sizes are estimated


@dataclass(frozen=True)
class Solved:
    model: Model
    observations: Sequence[Observations]
    equations: Equations  # as last factorised
    settled: bool
    last_step: float  # about how far it moved any point

    @property
    def residuals(self) -> list[Float[np.ndarray, "n r"]]:
        return [each.residuals(self.model) for each in self.observations]


def linearised(model: Model, observations: Sequence[Observations]) -> Evidence:
    return Evidence([each.design(model) for each in observations], model.width)


def factorised(model: Model, evidence: Evidence, exact: bool = False) -> Equations:
    owners = model.columns.owner if model.others and not exact else None
    return Equations(evidence, prior(model), model.free, owners)


def solve(
    model: Model,
    observations: Sequence[Observations],
    *,
    steps: int = _MOST_STEPS,
    sizings: int = _MOST_SIZINGS,
    exact: bool = False,
) -> Solved:
    """Take up to `steps` steps, and refit the priors' sizes up to `sizings` times.

    `exact` linearises at every step, and never solves by parts.
    """
    evidence, anchor = linearised(model, observations), model.poses.rotation
    equations, last = factorised(model, evidence, exact), np.inf
    radius = float(np.median(np.sqrt(model.rigid.map_metrics[:, 6, 6])))
    for _ in range(steps):
        residuals = [each.residuals(model) for each in observations]
        step = equations.step(residuals, model.values)
        while sizings and (likelier := resized(model, equations, step)) is not None:
            model, sizings = likelier, sizings - 1
            equations = factorised(model, evidence, exact)
            step = equations.step(residuals, model.values)
        reach = max(term.reach(own) for term, own in model.parts(step))
        model = _advanced(model, step, observations, residuals)
        # Rounding, at map coordinates or along a very long chain, ends the progress a little sooner.
        if reach < _SETTLED * radius or last <= reach < _ROUNDING * radius:
            return Solved(model, observations, equations, True, reach)
        last = reach
        if steps > 1 and (exact or np.abs(model.poses.rotation - anchor).max() > _RELINEARISE):
            evidence, anchor = linearised(model, observations), model.poses.rotation
            equations = factorised(model, evidence, exact)
    return Solved(model, observations, equations, False, last)


def _advanced(
    model: Model, step: np.ndarray, observations: Sequence[Observations], residuals: list[np.ndarray]
) -> Model:
    """A step that turns far is halved until it helps. A small one may strain a chain for one step."""
    turn, before = np.abs(model.rigid.motions(step)[:, 3:]).max(), sum((r**2).sum() for r in residuals)
    for share in 0.5 ** np.arange(_MOST_HALVINGS):
        moved = model.stepped(share * step)
        if share * turn < _LINEAR or sum((o.residuals(moved) ** 2).sum() for o in observations) < before:
            break
    return moved


def resized(
    model: Model, equations: Equations, step: np.ndarray | float, largest: Sizes | float = np.inf
) -> Model | None:
    """One of MacKay's (1992) steps toward the likeliest sizes; None if they are about that already.

    A kind's variance becomes its sum of squares, over the number of its unknowns that the data decide.
    """
    usual, belief, _, by_owner, _ = map(np.array, zip(*model.kinds, strict=True))
    sizes, sought, free = model.sizes, np.isfinite(belief), model.free
    owner, kind = model.columns.owner % len(sizes), model.columns.kind
    if not sought[kind[free]].any():
        return None

    def totals(values: np.ndarray) -> Sizes:
        return np.bincount((owner * len(usual) + kind)[free], values, sizes.size).reshape(sizes.shape)

    bounds = np.minimum(largest, model.largest)
    squares = totals((equations.prior.design @ (model.values + step)) ** 2) * sizes**2
    decided, present = np.maximum(totals(equations.decided), 0), totals(np.ones(free.sum())) > 0
    expected = (starting_sizes(model, largest) ** 2 * present).sum(0) / np.maximum(present.sum(0), 1)
    weight = np.where(sought, belief, 1)
    pooled = (squares.sum(0) + weight * expected) / (decided.sum(0) + weight)
    each = np.where(by_owner, (squares + _POOLED_FREEDOM * pooled) / (decided + _POOLED_FREEDOM), pooled)
    found = np.where(present & sought, np.minimum(np.sqrt(each), bounds), sizes)
    changes = np.abs(np.log(found[present] / sizes[present]))
    return replace(model, found_sizes=found) if changes.max() > _SAME_SIZE else None


def starting_sizes(model: Model, largest: Sizes | float) -> Sizes:
    return np.minimum([kind.usual for kind in model.kinds], np.minimum(largest / 2, model.largest))
