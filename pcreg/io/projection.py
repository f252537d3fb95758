"""Bring a reference's points into the tiles' CRS, by one operation that PROJ chooses for the site."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Float

from pcreg.errors import InputError, listed
from pcreg.io.crs import parse_crs
from pcreg.io.datums import height_datum, height_direction, same_heights
from pcreg.io.frames import Description

_Box = Float[np.ndarray, "2 2"]  # the least x and y, and then the greatest
_BOX_MARGIN = 0.01  # of its size: edges bend between the places at which they are tried


@dataclass(frozen=True)
class Projection:
    """Plain values, so that every worker runs the very same operation. Heights keep their unit."""

    pipeline: str
    heights: tuple[float, float] | None  # factors into and out of PROJ's units; None leaves them as they are
    geocentric: bool  # whether the reference is
    account: str  # which operation this is, as a sentence
    caution: str  # why a better one was not used; empty if there is none
    ballpark: bool  # whether it ignores a difference of datum

    def forward(self, points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 3"]:
        """Infinite where the operation is not defined."""
        x, y, z = points.T
        if self.heights is None:
            return np.c_[*_transformer(self.pipeline).transform(x, y), z]
        x, y, z = _transformer(self.pipeline).transform(x, y, z * self.heights[0])
        return np.c_[x, y, z * self.heights[1]]

    def back(self, box: _Box) -> _Box | None:
        """A box of the reference's own coordinates that holds this box of the tiles'; None if none does."""
        if self.geocentric:
            return None
        grid = np.meshgrid(*np.linspace(box[0], box[1], 9).T)
        places = np.c_[_transformer(self.pipeline).transform(*map(np.ravel, grid), direction="INVERSE")]
        if not len(places := places[np.isfinite(places).all(1)]):
            return np.zeros((2, 2))
        margin = _BOX_MARGIN * np.ptp(places, axis=0)
        return np.array([places.min(0) - margin, places.max(0) + margin])


@lru_cache(maxsize=16)
def _transformer(pipeline: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_pipeline(pipeline)


def projection_between(name: str, own: Description, tiles: Description, site: _Box) -> Projection:
    """The best operation over `site` among those whose grids are installed."""
    import pyproj

    source, target = parse_crs(own.crs or ""), parse_crs(tiles.crs or "")
    heights = None
    if own.geocentric or tiles.geocentric or _heights_differ(source, target):
        source, target = source.to_3d(), target.to_3d()
        into, out_of = (crs.axis_info[-1].unit_conversion_factor for crs in (source, target))
        heights = float(own.metres[2] / into), float(out_of / own.metres[2])
    else:
        source, target = source.to_2d(), target.to_2d()
    try:
        with warnings.catch_warnings(action="ignore"):  # of a missing grid, which the caution names
            wanted: dict[str, Any] = {"always_xy": True, "area_of_interest": _in_degrees(site, target)}
            group = pyproj.transformer.TransformerGroup(source, target, **wanted)
        best = group.transformers[0]
        if _is_ballpark(best) and group.unavailable_operations:
            # Once it has found a grid, even a missing one, a group seeks no way through a third datum.
            without_grids = pyproj.Transformer.from_crs(source, target, **wanted)
            without_grids.transform(site[:, 0].mean(), site[:, 1].mean(), direction="INVERSE")
            best = without_grids.get_last_used_operation()
    except (pyproj.exceptions.ProjError, IndexError):
        raise InputError(
            f"{name} is in {own.crs_name}, and PROJ knows no way from there to the tiles' {tiles.crs_name}; "
            "correct its CRS, or give --same-crs if they really share one"
        ) from None

    steps = [step for step in best.description.split(" + ") if not step.startswith("axis order change")]
    accuracy = f", good to {best.accuracy:g} m" if best.accuracy > 0 else ""
    account = f"{name} was projected from {own.crs_name} by PROJ's operation “{' + '.join(steps)}”{accuracy}."
    ballpark = _is_ballpark(best)
    caution = _caution(name, ballpark, _missing_grids(group, ballpark))
    return Projection(best.definition, heights, own.geocentric, account, caution, ballpark)


def _is_ballpark(operation: Any) -> bool:
    return "ballpark" in operation.description.casefold()


def _heights_differ(source: Any, target: Any) -> bool:
    """Heights with no recorded datum are taken to share the other's."""
    one, other = height_datum(source), height_datum(target)
    if one is None or other is None:
        return False
    return not same_heights(one, other) or height_direction(source) != height_direction(target)


def _in_degrees(site: _Box, crs: Any) -> Any:
    import pyproj

    if not crs.is_projected:
        return None
    bounds = pyproj.Transformer.from_crs(crs.to_2d(), 4326, always_xy=True).transform_bounds(*site.ravel())
    return pyproj.aoi.AreaOfInterest(*bounds) if np.isfinite(bounds).all() else None


def _missing_grids(group: Any, ballpark: bool) -> list[str]:
    if not group.unavailable_operations or (group.best_available and not ballpark):
        return []
    return [grid.short_name for grid in group.unavailable_operations[0].grids if not grid.available]


def _caution(name: str, ballpark: bool, grids: list[str]) -> str:
    lacking = (
        f"the grid {listed(grids)} is missing (`pyproj sync --file {grids[0]}` fetches it)" if grids else ""
    )
    if ballpark:
        return (
            f"PROJ has only a ballpark operation for {name}{f', since {lacking}' * bool(grids)}. It ignores "
            "the difference between the datums, so the reference may lie many metres from its true place."
        )
    return f"A more exact operation for {name} could not be used: {lacking}." if grids else ""
