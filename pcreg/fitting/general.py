"""Problems with a 3×3 covariance for each point. Each step revisits the points, so they go whole."""

from functools import partial

import jax
import numpy as np

from pcreg.fitting.padding import Group, groups
from pcreg.fitting.problems import Problems
from pcreg.fitting.solutions import Errors, Extras, Solutions, Uncertainty
from pcreg.runtime.chunks import in_precision, padded, run_each
from pcreg.runtime.devices import Engine
from pcreg.runtime.programs import Kernel
from pcreg.solvers.estimate import Estimator
from pcreg.solvers.solve import solve_centred

_PAIRS_PER_CALL = 8192

_solve = Kernel(jax.vmap(solve_centred, (None, 0, 0, 0, 0, 0, 0)))


def solve(problems: Problems, how: Estimator, engine: Engine) -> tuple[Solutions, Extras]:
    count, pairs = len(problems), len(problems.source)
    solutions, errors = Solutions.empty(count), Errors(*np.empty((2, pairs, 3)))
    uncertainty = Uncertainty(np.empty((count, 3)), np.empty((count, 7, 7)))
    weights = np.ones(pairs) if problems.weights is None else problems.weights
    columns = (
        problems.source,
        problems.target,
        weights,
        problems.source_covariance,
        problems.target_covariance,
    )

    def work(group: Group) -> None:
        tables = jax.tree.map(lambda column: group.table(column[group.rows]), columns)
        initial = None if problems.initial is None else problems.initial[group.members]
        chunk = jax.tree.map(lambda values: padded(values, group.height, engine), (*tables, initial))
        found, centre, weak = engine.launch(partial(_solve, in_precision(how, engine)), *chunk)
        results = *jax.tree.leaves(found.transform), found.sigma0, found.status, found.iterations, weak
        for whole, part in zip(
            (*solutions[:7], *uncertainty), (*results, centre, found.covariance), strict=True
        ):
            whole[group.members] = part[: len(group.members)]
        errors.source[group.rows] = group.unpack(found.source_errors)
        errors.target[group.rows] = group.unpack(found.target_errors)

    run_each(work, groups(problems, _PAIRS_PER_CALL, engine), engine)
    return solutions, Extras(errors, uncertainty)
