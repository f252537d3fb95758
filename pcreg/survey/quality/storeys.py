"""Tell where two bodies lie over each other but saw different surfaces, as on two floors of a building."""

import numpy as np
from jaxtyping import Bool, Float

from pcreg.survey.quality.cells import LEAST_POINTS, SURFACE_DEPTH, THIN_SIDES, Planes

_INDOORS = 1 / 3  # of a body's well-sampled cells have a ceiling; eaves and bridges cover far fewer


def ceilings_seen(planes: Planes) -> Float[np.ndarray, "3"]:
    """The number of well-sampled cells, that of those with a ceiling, and the median height of these."""
    ceilings = planes.ceiling[planes.count >= LEAST_POINTS]
    found = ceilings[~np.isnan(ceilings)]
    return np.array([len(ceilings), len(found), np.median(found) if len(found) else 0])


def usual_ceiling(seen: Float[np.ndarray, "parts 3"]) -> float | None:
    """From `ceilings_seen` for the parts of one body. None if it was measured out of doors."""
    cells, covered, heights = seen.T
    if covered.sum() <= _INDOORS * cells.sum():
        return None
    return float(np.quantile(heights, 0.5, weights=covered, method="inverted_cdf"))


def are_other_surfaces(
    heights: Float[np.ndarray, "2 n"],
    ceilings: Float[np.ndarray, "2 n"],
    usual: tuple[float | None, float | None],
    side: float,
) -> Bool[np.ndarray, " n"]:
    """Of the cells that two bodies cover. Indoors, a scan sees nothing above its ceiling.

    So the higher surface may be another storey's, or the ceiling over a floor that only one of them saw.
    """
    first, second = (
        np.full(len(own), np.nan) if level is None else np.nan_to_num(own, nan=level)
        for own, level in zip(ceilings, usual, strict=True)
    )
    ceiling, thin = np.where(heights[0] < heights[1], first, second), THIN_SIDES * side
    low, high = heights.min(0) - ceiling, heights.max(0) - ceiling
    is_slab = (np.abs(low) <= thin) & (high > thin)
    return is_slab | ((high > -thin) & (high - low > SURFACE_DEPTH * side))
