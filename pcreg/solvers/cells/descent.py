"""Make passes, level by level, and average the last level's grids until the pose has settled."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from pcreg.geometry.algebra import Scalar, choose
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.directions import length
from pcreg.solvers.cells.frame import motion_between, moved
from pcreg.solvers.cells.levels import next_level
from pcreg.solvers.cells.passes import Part, Pass, make_pass
from pcreg.solvers.cells.rounds import computed_once
from pcreg.solvers.cells.state import NARROWING, SETTLING, UNKNOWN, Descent, Problem, Tables, Trim
from pcreg.solvers.cells.step import take_step

_MOST_PASSES = 200  # of an attempt, so that it ends whatever its points are


def one_pass(
    problem: Problem, state: Descent, tables: Tables, part: Part, once: Bool[Array, ""]
) -> tuple[Descent, Pass, Tables, Bool[Array, ""]]:
    """With whether another must follow. Its cells stay in the tables."""
    seen, tables = make_pass(problem, state, tables, part)
    state, left = problem.shape.run(take_step, problem, state, seen, tables)
    state, goes_on = problem.shape.run(_go_on, problem, state, seen, left, once)
    return state, seen, tables, goes_on


def _go_on(
    problem: Problem, state: Descent, seen: Pass, left: Scalar, once: Bool[Array, ""]
) -> tuple[Descent, Bool[Array, ""]]:
    state = _settled(problem, next_level(problem, _trimmed(state, seen), seen, left), seen, left)
    return state, ~(once | state.settled | _is_hopeless(problem, state, seen, left))


def _is_hopeless(problem: Problem, state: Descent, seen: Pass, left: Scalar) -> Bool[Array, ""]:
    level = state.level
    shares_nothing = (seen.taken == problem.pair.counts).all() & (seen.count < tuning.FEW)
    rests_without_a_peak = (state.loss.model_error > tuning.PEAKLESS * seen.size) & (left == 0)
    rests_without_a_peak &= (level.phase == SETTLING) & (level.passes > tuning.VOTING_PASSES)
    wanders = (level.passes > tuning.PATIENCE + tuning.LEVEL_PASSES) | (state.passes > _MOST_PASSES)
    return shares_nothing | rests_without_a_peak | wanders | ~jnp.isfinite(seen.size)


def _trimmed(state: Descent, seen: Pass) -> Descent:
    """Where one cloud is thicker, as with undergrowth on a ground model, the other shows the surface."""
    texture, excess = seen.texture, seen.equations.excess_thickness
    begins = (state.trim.thicker == 0) & (jnp.abs(excess) > tuning.TRIM_FROM * seen.equations.thickness)
    begins &= (seen.equations.thickness < tuning.BLURRED) & (jnp.abs(excess) > tuning.LEAST_TRIM)
    begins &= state.level.phase != NARROWING
    sigma = (
        jnp.where(excess > 0, texture.source_thickness, texture.target_thickness).astype(seen.size.dtype)
        * seen.size
    )
    return state._replace(
        trim=choose(begins, Trim(jnp.sign(excess), sigma), state.trim),
        variance=jnp.where(begins, UNKNOWN, state.variance),
    )


def _settled(problem: Problem, state: Descent, seen: Pass, left: Scalar) -> Descent:
    """Once enough grids are averaged, take back all movement in the degenerate directions."""
    differ = seen.equations.stable_cells < tuning.NEARLY_ALL * seen.equations.cells
    differ |= (state.trim.thicker != 0) | state.is_one_thicker
    differ |= seen.ground.overdispersion > tuning.NEAR**2
    differ |= (state.level.widening > 1) & (state.level.most_thickness > tuning.THICK)
    grids = jnp.maximum(problem.pair.grids, jnp.where(differ, tuning.CHANGE_GRIDS, 0))
    is_quiet = state.variance * grids.astype(state.variance.dtype) < tuning.QUIET
    is_quiet |= (state.level.passes >= tuning.PATIENCE) & (left < tuning.EXACT * seen.size)
    is_quiet &= (state.level.phase == SETTLING) & (state.level.passes > 0)
    back = -seen.directions.degenerate_part(motion_between(problem.frame.start, state.pose), seen.metric)
    back, is_quiet = computed_once((back, is_quiet))
    again = computed_once(is_quiet & (length(back, seen.metric) > tuning.EXACT * seen.size))
    return state._replace(
        pose=moved(state.pose, jnp.where(is_quiet, back, 0)),
        variance=jnp.where(again, UNKNOWN, state.variance),
        # They are held from here on, or one on the brink would be taken back and then called determined.
        held=jnp.where(again, seen.directions.degenerate, state.held),
        settled=is_quiet & ~again,
    )
