"""What every kind of evidence becomes: a block of rows over the unknowns. Each is one `Observations`."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float
from scipy import sparse

from pcreg.network.model import Model


class Block(NamedTuple):
    """n observations, each of r rows that are tested and left out together.

    A step `x` changes the residuals by `design @ x`. Each row is already divided by its standard deviation.
    """

    design: sparse.csr_array  # n·r rows, and a column for each of the model's unknowns
    residuals: Float[np.ndarray, "n r"]


class Observations(Protocol):
    def residuals(self, model: Model) -> Float[np.ndarray, "n r"]:
        """What is left with the bodies where this model puts them, in standard deviations."""

    def design(self, model: Model) -> sparse.csr_array: ...


def prior(model: Model) -> Block:
    """One row for each free unknown, which draws the bodies back to where they came."""
    (owner, kind, _), free = model.columns, model.free
    whitening = sparse.block_diag([term.whitening for term in model.terms], "csr")[free]
    design = sparse.csr_array(sparse.diags_array(1 / model.sizes[owner, kind][free]) @ whitening)
    return Block(design, (design @ model.values)[:, None])
