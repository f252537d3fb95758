"""Tell where two bodies lie over each other but saw different surfaces, as on two floors of a building."""

import numpy as np
from jaxtyping import Bool, Float, Int

from pcreg.survey.quality.cells import SURFACE_DEPTH, THIN_SIDES

_ROOM = 16  # cells along the side of a patch that is judged as one; indoors, about 4 m


def on_other_storeys(
    place: Int[np.ndarray, "2 n"],
    heights: Float[np.ndarray, "2 n"],
    ceilings: Float[np.ndarray, "2 n"],
    side: float,
) -> Bool[np.ndarray, " n"]:
    """Of the cells that both cover. A body that has a ceiling over it saw nothing above that ceiling.

    Furniture hides the floor of some cells and the ceiling of others, so those go with their patch.
    """
    ceiling = np.where(heights[0] < heights[1], ceilings[0], ceilings[1])
    low, high = heights.min(0), heights.max(0)
    if not (is_parted := high > ceiling).any():
        return is_parted
    has_say = np.abs(low - np.median(ceiling[is_parted])) > THIN_SIDES * side  # or it is the ceiling itself
    is_shared = has_say & (high - low <= SURFACE_DEPTH * side)
    column, row = place // _ROOM - place.min(1, keepdims=True) // _ROOM
    patch = row * (column.max() + 1) + column
    parted, shared, voters = (np.bincount(patch, each) for each in (is_parted, is_shared, has_say))
    if parted.sum() > voters.sum() / 2:
        return is_parted | (shared <= voters / 2)[patch]
    return (parted > voters / 2)[patch]
