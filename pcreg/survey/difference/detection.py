"""The level of detection, and the volumes of what exceeds it."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float

from pcreg.survey.difference.layers import Image, Layers

LEVEL = 1.96  # standard errors that hold 95%
_CHANGED = 3.0  # standard errors, past which a cell has no say in the size of the errors
_QUARTILE, _CLIPPED_MEDIAN = 0.3186, 0.6724  # of a normal error's size: of all, and of those within 3
_ROUNDS = 6
_AROUND_A_HOLE = 0.6  # of the three by three cells, at least, have a difference
_PATCH = 16  # cells along a side: what all of them share is taken to be shared by a whole pit or pile


def unexplained(difference: Float[np.ndarray, " n"], noise: Float[np.ndarray, " n"]) -> float:
    """The error, beyond its noise, that unchanged ground shows: of the sensors, or a poor registration.

    It starts from the best quarter of the cells, so that most of a site may have changed.
    """

    def needed(rows: np.ndarray | slice, size: float, share: float) -> float:
        excess = (difference[rows] / size) ** 2 - noise[rows] ** 2
        return max(float(np.quantile(excess, share)), 0.0)

    variance = needed(slice(None), _QUARTILE, 0.25)
    for _ in range(_ROUNDS):
        variance = needed(difference**2 <= _CHANGED**2 * (noise**2 + variance) + 1e-20, _CLIPPED_MEDIAN, 0.5)
    return variance**0.5


def level_of_detection(layers: Layers, extra: float) -> Image:
    return LEVEL * np.sqrt(layers.noise**2 + layers.misplaced**2 + extra**2)


@dataclass(frozen=True)
class Volume:
    volume: float
    uncertainty: float  # at 95%
    area: float


@dataclass
class VolumeSums:
    """A row for what was gained, and one for what was lost."""

    side: float
    extra: float
    sums: Float[np.ndarray, "2 4"] = field(default_factory=lambda: np.zeros((2, 4)))
    patches: list[np.ndarray] = field(default_factory=list)  # mean differences of unchanged ground

    def add(self, layers: Layers, level: Image) -> Bool[np.ndarray, "sheet sheet"]:
        """Returns the cells that were counted."""
        layers, level = _with_holes_filled(layers, level)
        counted = [_patches(sign * layers.difference, level) for sign in (1, -1)]
        for sums, cells in zip(self.sums, counted, strict=True):
            difference, noise, misplaced = (layer[cells].astype(float) for layer in layers)
            sums += cells.sum(), abs(difference.sum()), (noise**2 + self.extra**2).sum(), misplaced.sum()
        changed = counted[0] | counted[1]
        is_still = (~changed & ~np.isnan(level)).reshape(-1, _PATCH, len(level) // _PATCH, _PATCH)
        counts = is_still.sum((1, 3))
        totals = np.where(is_still, layers.difference.reshape(is_still.shape), 0).sum((1, 3))
        self.patches.append(totals[counts > _PATCH**2 / 4] / counts[counts > _PATCH**2 / 4])
        return changed

    def volumes(self) -> list[Volume]:
        """Noise averages out over an area. The registration's error and a patch's own do not."""
        means, area = np.concatenate(self.patches), self.side**2
        shared = float(np.median(np.abs(means))) / _CLIPPED_MEDIAN if len(means) else self.extra
        return [
            Volume(
                area * total,
                LEVEL * area * (variance + misplaced**2 + (cells * shared) ** 2) ** 0.5,
                area * cells,
            )
            for cells, total, variance, misplaced in self.sums.tolist()
        ]


def _with_holes_filled(layers: Layers, level: Image) -> tuple[Layers, Image]:
    """A cloud leaves a cell empty here and there, and each would cost a pile its whole height."""
    from scipy.ndimage import uniform_filter

    is_void = np.isnan(level)
    share = uniform_filter((~is_void).astype(np.float32), 3, mode="constant")
    if not (is_hole := is_void & (share > _AROUND_A_HOLE)).any():
        return layers, level

    def filled(image: Image) -> Image:
        around = uniform_filter(np.nan_to_num(image), 3, mode="constant")
        return np.where(is_hole, around / np.where(is_hole, share, 1), image)

    return Layers(*map(filled, layers)), filled(level)


def _patches(rise: Image, level: Image) -> Bool[np.ndarray, "sheet sheet"]:
    """Where two by two cells all rose by more than their level, with the rim around them.

    One cell in forty exceeds it by chance, and on a large site those would outweigh a real pile.
    """
    from scipy.ndimage import binary_propagation, maximum_filter

    is_over = rise > level
    seeds = np.zeros_like(is_over)
    seeds[1:, 1:] = is_over[1:, 1:] & is_over[1:, :-1] & is_over[:-1, 1:] & is_over[:-1, :-1]
    if not seeds.any():
        return seeds
    return maximum_filter(binary_propagation(seeds, mask=is_over), 3) & (rise > -level)
