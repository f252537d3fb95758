"""Heights between the pixels of a model with voids. Pixel centres lie at whole columns and rows."""

import numpy as np
from jaxtyping import Float, Int

_Values = Float[np.ndarray, "*shape"]
_RIM = 4  # pixels of void around the heights, so that no look-up needs a test of its own


class Heights:
    """A window of a model, with NaN in its voids."""

    def __init__(self, values: Float[np.ndarray, "rows columns"]) -> None:
        self._padded = np.pad(values, _RIM, constant_values=np.nan)
        self._flat, self._width = self._padded.ravel(), self._padded.shape[1]

    def nearest(self, column: _Values, row: _Values) -> _Values:
        return self._flat.take(self._index(np.floor(column + 0.5), np.floor(row + 0.5)))

    def at(self, column: _Values, row: _Values) -> _Values:
        """Void just where the nearest pixel is, so that voids keep their size."""
        heights = self._cubic(column, row)
        if (lacking := np.isnan(heights)).any():
            heights[lacking] = self._beside_void(column[lacking], row[lacking])
        return heights

    def _index(self, column: _Values, row: _Values) -> Int[np.ndarray, "*shape"]:
        rows, columns = self._padded.shape
        index = np.clip(row + _RIM, 2, rows - 3) * columns + np.clip(column + _RIM, 2, columns - 3)
        return index.astype(np.intp)

    def _cubic(self, column: _Values, row: _Values) -> _Values:
        """Keys' convolution, which unlike a bilinear one neither lowers ridges nor fills valleys.

        It is held between the four pixels around it, or it would ring beside every wall.
        """
        left, top = np.floor(column), np.floor(row)
        corner = self._index(left, top) - self._width - 1
        across, down = _weights(column - left), _weights(row - top)
        total, low, high = np.zeros(column.shape), np.inf, -np.inf
        for j in range(4):
            line = [self._flat[j * self._width + i :].take(corner) for i in range(4)]
            total += down[j] * sum(weight * values for weight, values in zip(across, line, strict=True))
            if j in (1, 2):
                low = np.minimum(low, np.minimum(line[1], line[2]))
                high = np.maximum(high, np.maximum(line[1], line[2]))
        return total.clip(low, high)

    def _beside_void(self, column: _Values, row: _Values) -> _Values:
        """From the nearest pixel along its own slope. A mean of the valid pixels would flatten the rim."""
        whole = np.floor(column + 0.5), np.floor(row + 0.5)
        index = self._index(*whole)
        own = self._flat.take(index)
        heights = own.copy()
        for offset, stride in ((column - whole[0], 1), (row - whole[1], self._width)):
            step = np.where(offset < 0, -stride, stride)
            ahead, behind, further = (self._flat.take(index + k * step) for k in (1, -1, -2))
            # The lesser of the two rises behind, so that a wall there is not carried on into the void.
            carried = np.median([own - behind, behind - further, np.zeros_like(own)], axis=0)
            heights += np.abs(offset) * np.nan_to_num(np.where(np.isnan(ahead), carried, ahead - own))
        return heights

    def filled(self) -> "Heights":
        """With each void as high as the ground nearest to it."""
        from scipy.ndimage import distance_transform_edt

        nearest = distance_transform_edt(np.isnan(self._padded), return_distances=False, return_indices=True)
        filled = Heights(self._padded[_RIM:-_RIM, _RIM:-_RIM])
        filled._padded[:] = self._padded[tuple(nearest)]
        return filled


def _weights(t: _Values) -> list[_Values]:
    rest = 1 - t
    dip = -0.5 * t * rest
    return [dip * rest, rest - dip * (2 - 3 * t), t - dip * (3 * t - 1), dip * t]
