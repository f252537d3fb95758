"""The refusal to differentiate the registration of clouds."""

from typing import Any

import jax

from pcreg.errors import InputError


@jax.custom_jvp
def refusing_derivatives(arrays: Any) -> Any:
    """The arrays as they are. Differentiating with respect to them raises."""
    return arrays


@refusing_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "solvers.register has no derivative, since points jump from cell to cell as the clouds move. "
        "Give it jax.lax.stop_gradient of its inputs, pair the points under the transform that it finds, "
        "and differentiate solvers.svd on those pairs"
    )
