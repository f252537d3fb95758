"""Hand a kernel the caller's own memory, and read runs of rows from it.

JAX takes a NumPy array without copying only if it starts on a cache line, and compiles anew for each shape.
So a kernel gets a window: a fixed number of rows, from a row that starts a line.
"""

import mmap
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from pcreg.runtime.devices import ALIGNMENT, aligned_empty

# Among this many rows of float32 or float64, one starts a line. No window is sure to reach the rows that
# lie this near either end of an array.
MARGIN = ALIGNMENT // 4
_HUGE_PAGE = 2**21  # bytes


class Window(NamedTuple):
    values: Shaped[Any, "rows ..."]
    offset: Int[Any, ""]  # of the first row that was asked for

    def runs(self, starts: Int[Array, " runs"], length: int, *axis: int) -> Float[Array, "runs length"]:
        """`length` rows from each start, along one coordinate `axis` if the rows have several.

        XLA folds a gather from a single column into the loop that uses it, so nothing is copied.
        A gather of whole rows would be written out first.
        """
        return jax.lax.gather(
            self.values[:, *axis],
            jnp.expand_dims(starts + self.offset, -1),
            jax.lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,)),
            slice_sizes=(length,),
            mode="promise_in_bounds",
        )


def window_on(column: Shaped[np.ndarray, "pairs ..."], wanted: slice, size: int) -> Window:
    """A window of `size` rows that holds the wanted ones, which may run past the column's end.

    It is a view where one fits within the column, and otherwise a copy of the wanted rows.
    """
    lines = (row for row in range(MARGIN) if (column.ctypes.data + row * column.strides[0]) % ALIGNMENT == 0)
    if (line := next(lines, None)) is not None:
        start = line + (min(wanted.start, len(column) - size) - line) // MARGIN * MARGIN
        if start >= 0 and wanted.stop <= start + size:
            return Window(column[start : start + size], np.int32(wanted.start - start))
    rows, shape = column[wanted], (size, *column.shape[1:])
    if rows.nbytes < _HUGE_PAGE < (room := prod(shape) * column.itemsize):
        # NumPy asks for huge pages, and clearing one takes longer than a call.
        copy = np.frombuffer(mmap.mmap(-1, room, access=mmap.ACCESS_COPY), column.dtype).reshape(shape)
    else:
        copy = aligned_empty(shape, column.dtype)
    copy[: len(rows)] = rows
    return Window(copy, np.int32(0))
