"""Results that hold one problem or many, and read like a list if they hold many."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from jaxtyping import Int

Chosen = int | Int[np.ndarray, " chosen"]


class OneOrMany:
    """`status` has an axis if this is a batch."""

    status: Any

    def _picked(self, chosen: Chosen) -> Self:
        raise NotImplementedError

    def __len__(self) -> int:
        if not np.ndim(self.status):
            raise TypeError(f"this {type(self).__name__} is one result and no batch, so it has no elements")
        return len(self.status)

    def __getitem__(self, index: Any) -> Self:
        """A number gives one result. A slice, a list of numbers or a mask gives a smaller batch."""
        if isinstance(index, int | np.integer):
            if not -len(self) <= index < len(self):
                raise IndexError(f"the batch has {len(self)} results, so none has the index {index}")
            return self._picked(int(index) % len(self))
        chosen = np.arange(len(self))[index]
        if chosen.ndim > 1:
            raise IndexError("a batch has one axis")
        return self._picked(chosen if chosen.ndim else int(chosen))

    def __iter__(self) -> Iterator[Self]:
        return map(self._picked, range(len(self)))

    def __bool__(self) -> bool:
        """As for any object, whatever its length. Success is in `status`."""
        return True
