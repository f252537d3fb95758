"""Whether an overview may stand in for a model's own pixels.

One that was made by averaging may. One made from the nearest pixel, as gdaladdo does unless told otherwise,
lies up to half of its pixel out of place, and one made before the model was edited is simply wrong. No file
says which it has, so a patch of the two is compared.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

_PATCH = 48  # pixels of the overview a side, which fix a shift to about a hundredth of one
_MOST_SHIFT = 0.03  # of a pixel of the overview
_LEAST_SHARE = 0.25  # of the patch that must have heights

_Grid = Float[np.ndarray, "rows columns"]


def pixel_size(dataset: Any) -> float:
    return float(np.sqrt(abs(dataset.transform.determinant)))


def coarsest_level(dataset: Any, band: int, spacing: float) -> int | None:
    """Of the overviews whose pixels are no larger than `spacing`."""
    factors = dataset.overviews(band + 1)
    fine_enough = [factor for factor in factors if factor * pixel_size(dataset) <= spacing]
    return factors.index(max(fine_enough)) if fine_enough else None


def is_in_place(
    overview: Any, model: Any, near: Float[np.ndarray, "2"], heights_in: Callable[[Any, Any], _Grid]
) -> bool:
    """Judged `near` a place on the map. `heights_in` reads a window of either."""
    shape = np.array(overview.shape)
    middle = np.array(overview.index(*near))
    first = np.clip(middle - _PATCH / 2, 0, np.maximum(shape - _PATCH, 0)).astype(int)
    spans = np.c_[first, np.minimum(first + _PATCH, shape)]
    coarse = heights_in(overview, tuple(map(tuple, spans.tolist())))
    if min(coarse.shape) < 3:
        return False

    (rows, down), (columns, across) = map(_shares, spans, model.shape, overview.shape)
    fine = heights_in(model, (rows, columns))
    misses = coarse - down @ np.nan_to_num(fine) @ across.T
    # A shift shows as misses that go with the slopes, and an edit as misses that go with nothing.
    causes = np.stack([*np.gradient(coarse), np.ones(coarse.shape)], -1)
    whole = (down @ np.isnan(fine) @ across.T == 0) & np.isfinite(causes.sum(-1) + misses)
    if whole.mean() < _LEAST_SHARE:
        return False
    causes = causes[whole]
    explained = causes @ np.linalg.lstsq(causes, misses[whole])[0]
    return bool(np.linalg.norm(explained) < _MOST_SHIFT * np.linalg.norm(causes[:, :2]))


def _shares(span: np.ndarray, fine: int, coarse: int) -> tuple[tuple[int, int], _Grid]:
    """Along one axis: the fine pixels under a span of coarse ones, and the share that each has in each."""
    edges = np.arange(span[0], span[1] + 1) * fine / coarse
    starts = np.arange(int(edges[0]), int(np.ceil(edges[-1])))
    covered = np.clip(edges[:, None] - starts, 0, 1)
    return (int(starts[0]), int(starts[-1]) + 1), np.diff(covered, axis=0) * coarse / fine
