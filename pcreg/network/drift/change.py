"""Tell ground that moved from drift, before any fit can bend to it: only moved ground has a sharp edge.

The gaps in height of neighbouring regions differ little where a line drifts, and jump at the rim of a crop or
a slide. Adding the jumps up, and nothing else, gives a map of the patches that stand proud of the rest.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from pcreg.network.factorised import Factorised
from pcreg.network.gaps import Gaps, Ties, medians, members, numbered
from pcreg.network.model import Model

_JUMP_SIGMAS = 3.5
_SIGMA_OF_MEDIAN = 1.48  # for the size of a normal number
_AREA_COST = 0.15  # of a region in a patch, against 1 for a step between neighbours that the gaps do not show
_FEWEST_REGIONS = 3  # of a patch, within 3 × 3; a lone one is an outlier, and its weight will see to it
_ROUNDS = 12


def on_stable_ground(gaps: Gaps, model: Model) -> Ties:
    """From gaps that were measured with the bodies where this model puts them."""
    if not len(ties := Ties.of(gaps, model)):
        return ties
    # Judged without the supple bends: one that began to follow changed ground would hide its rim.
    stiff = tuple(term for term in model.others if not term.hides_rims)
    moved = _moved_ground(replace(gaps, gap=ties.misses(replace(model, others=stiff, found_sizes=None))))
    return replace(ties[~moved], changed=gaps[moved])


def _moved_ground(gaps: Gaps) -> Bool[np.ndarray, " n"]:
    """The gaps in and beside patches that changed between the passes of their two lines."""
    pair, level = numbered(*gaps.bodies.T), gaps.are_level
    moved = np.zeros(len(gaps), bool)
    if level.any():
        sideways = medians(np.abs(gaps.gap[~level]), pair[~level], pair.max() + 1)
        moved[level] = _in_patches(gaps[level], pair[level], _SIGMA_OF_MEDIAN * sideways)
    place, near = _neighbours(gaps.region, pair)
    return (near @ np.bincount(place, moved) > 0)[place]


def _in_patches(gaps: Gaps, pair: Int[np.ndarray, " n"], sideways: Float[np.ndarray, " pairs"]) -> np.ndarray:
    place, near = _neighbours(gaps.region, pair)
    weights, pair = np.bincount(place, 1 / gaps.variance), pair[members(place)]
    height, east, north = (
        np.bincount(place, values / gaps.variance) / weights for values in (gaps.gap, *gaps.direction.T[:2])
    )
    one, other = sparse.triu(near, 1).coords
    steps = height[one] - height[other]
    usual = _SIGMA_OF_MEDIAN * medians(np.abs(steps), pair[one], len(sideways))[pair]
    # Lines that lie side by side also differ in height wherever the slope changes.
    from_slope = sideways[pair[one]] * np.hypot(east[one] - east[other], north[one] - north[other])
    variances = usual[one] ** 2 + 1 / weights[one] + 1 / weights[other] + from_slope**2
    jumps = steps * (steps**2 > _JUMP_SIGMAS**2 * variances)
    if not jumps.any():
        return np.zeros(len(gaps), bool)

    usual = np.sqrt(usual**2 + np.median(1 / weights))
    proud = np.abs(_summed(one, other, jumps / usual[one], len(height))) > _JUMP_SIGMAS / 2
    return (proud & (near @ proud >= _FEWEST_REGIONS))[place]


def _summed(
    one: Int[np.ndarray, " m"], other: Int[np.ndarray, " m"], jumps: Float[np.ndarray, " m"], count: int
) -> Float[np.ndarray, " count"]:
    """The heights whose steps are these, by least absolute values: most of a rim outvotes a breach in it."""
    eye = sparse.eye_array(count, format="csr")
    design, wanted = sparse.vstack([eye[one] - eye[other], eye], "csr"), np.r_[jumps, np.zeros(count)]
    costs = np.r_[np.ones(len(jumps)), np.full(count, _AREA_COST)]
    weights = costs**3  # the first round is nearly free to follow every jump
    for _ in range(_ROUNDS):
        weighted = design.T @ sparse.diags_array(weights)
        heights = Factorised(weighted @ design).solve((weighted @ wanted)[:, None])[:, 0]
        weights = costs / np.maximum(np.abs(design @ heights - wanted), 0.1)
    return heights


def _neighbours(
    region: Int[np.ndarray, "n 2"], pair: Int[np.ndarray, " n"]
) -> tuple[Int[np.ndarray, " n"], sparse.csr_array]:
    """A number for each region and pair, and a matrix with 1 where two of one pair touch or are the same."""
    columns, rows = np.ptp(region, axis=0) + 3
    column, row = (region - region.min(0) + 1).T
    keys, place = np.unique((pair * columns + column) * rows + row, return_inverse=True)
    wanted = keys[:, None] + np.add.outer(rows * np.arange(-1, 2), np.arange(-1, 2)).ravel()
    found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    own, which = np.nonzero(keys[found] == wanted)
    return place, sparse.csr_array((np.ones(len(own)), (own, found[own, which])))
