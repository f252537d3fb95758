"""Estimators of `y = s R x + t` for one problem, in pure JAX: jit, vmap, grad and export all work.

They compute in the precision of their input, so map coordinates need `jax.enable_x64`.
"""

from pcreg.solvers.solve import Solution, cayley, quaternion, svd, wtls

__all__ = ["Solution", "cayley", "quaternion", "svd", "wtls"]
