"""What every kind of evidence becomes: a block of rows over the unknowns. Each is one `Observations`."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float
from scipy import sparse

from pcreg.network.model import Model


class Observations(Protocol):
    """n observations, each of r rows that are tested and left out together."""

    def residuals(self, model: Model) -> Float[np.ndarray, "n r"]:
        """What is left with the bodies where this model puts them, in standard deviations."""

    def design(self, model: Model) -> sparse.csr_array:
        """A step `x` of the model's unknowns changes the n·r residuals by `design @ x`."""


class Prior(NamedTuple):
    """One row for each free unknown, which draws the bodies back to where they came."""

    design: sparse.csr_array
    spread: Float[np.ndarray, " free"]  # the standard deviation that each row's error really has


def prior(model: Model) -> Prior:
    (owner, kind, _), free = model.columns, model.free
    whitening = sparse.block_diag([term.whitening for term in model.terms], "csr")[free]
    design = sparse.csr_array(sparse.diags_array(1 / model.sizes[owner, kind][free]) @ whitening)
    spread = np.concatenate([np.broadcast_to(term.spread, len(term.values)) for term in model.terms])
    return Prior(design, spread[free])
