"""The directions in which no observation holds a body, so that it stays where its prior has it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from pcreg.geometry.motion import propagate
from pcreg.network.blocks import Observations
from pcreg.network.edges import UNKNOWN
from pcreg.network.model import Model
from pcreg.network.solver import factorised, linearised

_FINEST = 0.005  # in cell sides: no observation is believed to be surer, when judging what is determined

Degenerate = dict[int, Float[np.ndarray, "7 u"]]  # the undetermined motions, of the bodies that have any


def core_of(
    groups: Int[np.ndarray, " bodies"],
    rigid_sets: Int[np.ndarray, " bodies"],
    held: Bool[np.ndarray, " bodies"],
) -> Bool[np.ndarray, " bodies"]:
    """In each group, the rigid sets that have a held body, or else the largest, which is numbered first."""
    largest = np.full(groups.max() + 1, len(groups))
    np.minimum.at(largest, groups, rigid_sets)
    is_held = np.isin(groups, groups[held])
    return np.where(is_held, np.isin(rigid_sets, rigid_sets[held]), rigid_sets == largest[groups])


def undetermined(
    model: Model, observations: Sequence[Observations], core: Bool[np.ndarray, " bodies"], side: float
) -> Degenerate:
    """Each body's directions that the `core` does not fix. The model's prior must be only a damping."""
    if core.all():
        return {}
    evidence, count = linearised(replace(model, held=np.zeros_like(core)), observations), len(core)
    equations, free = factorised(replace(model, held=core), evidence), np.eye(7)[:, model.motions]
    errors = np.c_[equations.errors_from_noise, equations.errors_from_priors][: 7 * count]
    errors, metrics = free.T @ errors.reshape(count, 7, -1), propagate(free.T, model.rigid.map_metrics)
    # Pairs on flat ground differ a little in what they call level, and their very precise heights would
    # pass that off as a fix on position. This also rates a core of one by its neighbours.
    own = propagate(free.T, _own_weights(evidence.design[:, : 7 * count], model, _FINEST * side))
    alone = np.linalg.inv(own + metrics / side**2) * ~model.held[:, None, None]
    lower = np.linalg.cholesky(metrics)
    variances, axes = np.linalg.eigh(propagate(lower.mT, errors @ errors.mT + alone))
    unknown = variances > (UNKNOWN * side) ** 2
    return {
        body: free @ np.linalg.solve(lower[body].T, axes[body][:, unknown[body]])
        for body in np.flatnonzero(unknown[:, -1]).tolist()
    }


def _own_weights(design: sparse.csr_array, model: Model, finest: float) -> Float[np.ndarray, "bodies 7 7"]:
    """Each body's normal matrix with its neighbours held, were no row surer of its place than `finest`."""
    blocks = sparse.bsr_array(design, blocksize=(1, 7))
    rows, body = blocks.data[:, 0], blocks.indices
    sureness = np.einsum("ni,nij,nj->n", rows, np.linalg.inv(model.rigid.map_metrics)[body], rows)
    rows = rows / np.sqrt(np.maximum(sureness * finest**2, 1))[:, None]
    weights = np.zeros_like(model.rigid.metrics)
    np.add.at(weights, body, rows[:, :, None] * rows[:, None])
    return weights
