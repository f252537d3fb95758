"""Measure the overlaps, fit, and measure again on the corrected points, until the correction settles."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pcreg.network.blocks import Observations
from pcreg.network.choosing import Fit, Problem, best_resolved, plainest_fit, weighed_fit
from pcreg.network.gaps import Ties
from pcreg.network.model import Model

_MOST_REPEATS = 6


class Pass(NamedTuple):
    """One way to measure the overlaps, with the bodies where a model puts them."""

    measure: Callable[[Model], Ties]
    cell: float
    settled: float = 0.02  # cell sizes. After a smaller change than this, the cells hold the right points


def settle(
    model: Model,
    passes: Sequence[Pass],
    others: Sequence[Observations] = (),
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Fit | None:
    """Each pass but the last is repeated until it changes little. None if the bodies share no flat ground.

    `others` are the observations besides the gaps. The terms that the fit does not keep have values of 0.
    """
    start, fit = model, None
    for number, (measure, cell, settled) in enumerate(passes):
        is_last = number == len(passes) - 1
        for _ in range(1 if is_last else _MOST_REPEATS):
            progress(number, len(passes) + 1)
            if not len(ties := measure(model)):
                return None
            problem, is_first = Problem(ties, others, start), fit is None
            fit = weighed_fit(problem, problem.started(model) if is_first else model)
            model = problem.resized(fit)
            if np.quantile(np.abs(fit.misses.seen - ties.gaps.gap), 0.99) < settled * cell:
                break
    assert fit is not None
    progress(len(passes), len(passes) + 1)
    # Only now, or finer terms would follow the errors of cells that were still far apart.
    fit = plainest_fit(problem, best_resolved(problem, fit))
    progress(len(passes) + 1, len(passes) + 1)
    return fit
