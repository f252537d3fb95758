"""The step that a pass calls for, and the loss for the next one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcreg.geometry.algebra import Scalar, Vector
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.census import WITNESSES
from pcreg.solvers.cells.consensus import Consensus, find_consensus
from pcreg.solvers.cells.directions import length
from pcreg.solvers.cells.frame import moved
from pcreg.solvers.cells.passes import Pass
from pcreg.solvers.cells.regions import BLOCKS
from pcreg.solvers.cells.rounds import IN_CELL, computed_once, in_cell, small_product, some_columns
from pcreg.solvers.cells.state import NARROWING, SETTLING, UNKNOWN, Descent, Problem, Tables
from pcreg.solvers.cells.weights import Loss, Observations, model_error

_VOTERS = 1024  # cells


class _Proposal(NamedTuple):
    """In cell sizes."""

    motion: Float[Array, "7"]
    growth: Float[Array, "2"]
    model_error: Scalar
    is_jump: Bool[Array, ""]  # to another consensus
    has_rival: Bool[Array, ""]
    misfit: Scalar  # the blocks' mean χ² after the step


def take_step(problem: Problem, state: Descent, seen: Pass, tables: Tables) -> tuple[Descent, Scalar]:
    """With the error that the step may have left.

    A scalar Kalman filter averages the grids: each one's solution is a measurement of the pose, and a
    step that is longer than noise shows that less was known than it seemed.
    """
    proposal, size = computed_once(_propose(problem, state, seen, tables)), seen.size
    own_variance = seen.sigma**2
    variance = jnp.maximum(own_variance, (tuning.NEAR * tuning.LEAST_SIGMA * size) ** 2)
    distance = length(proposal.motion, seen.metric) * size
    scores = small_product(seen.equations.gradient, seen.directions.determined) ** 2
    chi_squared = scores.sum() / (
        seen.equations.dispersion * jnp.maximum((scores > 0).astype(size.dtype).sum(), 1)
    )
    chi_squared = jnp.where(proposal.is_jump, distance**2, chi_squared * own_variance) / variance
    surprise = jnp.maximum(chi_squared - tuning.NOISE_STEP**2 * jnp.maximum(proposal.misfit, 1), 0)
    chi_squared, surprise, distance = computed_once((chi_squared, surprise, distance))
    gain = computed_once(jnp.where(proposal.is_jump, 1, 1 / (1 + 1 / jnp.maximum(state.variance, surprise))))
    motion = proposal.motion * (gain * size)
    left = tuning.STEP_ERROR * distance * jnp.sqrt(surprise / (chi_squared + 1e-30))
    # The last row, which is empty unless the scale is free, takes the step's own error.
    last_row = (jnp.arange(7) == 6)[:, None].astype(size.dtype)
    pose_errors = tuning.NOISE_STEP * seen.errors.T + tuning.STEP_ERROR * last_row * motion[None]
    # It is averaged like the pose, or its steps from rung to rung would move the answer.
    error = state.loss.model_error + gain * (proposal.model_error * size - state.loss.model_error)
    # A thick surface follows a step less, and so leaves more of it to do.
    shortfall = jnp.hypot(tuning.STEP_ERROR, seen.equations.thickness / tuning.FILLED)
    remaining = gain + (shortfall * gain) ** 2 * surprise
    return state._replace(
        pose=moved(state.pose, motion),
        # A jump rests on a sample of the cells, so it calls for another pass.
        variance=jnp.where(proposal.is_jump, UNKNOWN, remaining),
        scores=state.scores + gain * (seen.equations.scores - state.scores),
        growth=proposal.growth,
        is_one_thicker=seen.equations.excess_thickness != 0,
        loss=Loss(error, pose_errors),
        passes=state.passes + 1,
        has_rival=proposal.has_rival,
    ), left


def _propose(problem: Problem, state: Descent, seen: Pass, tables: Tables) -> _Proposal:
    equations, directions = seen.equations, seen.directions
    # Wide cells on a sample are noisy, and must not lead a good start astray.
    level = state.level
    is_last = (level.phase == SETTLING) | ((level.phase != NARROWING) & (level.widening == 1))
    motion = directions.solve(
        equations.gradient, jnp.where(is_last, 0, tuning.NOISE_STEP**2 * equations.dispersion)
    )
    motion *= jnp.minimum(1, tuning.LONGEST_STEP / (length(motion, seen.metric) + 1e-30))
    # The residuals fall by the plain least-squares step, of which the one that is taken is an enlargement.
    plain = small_product(directions.determined, small_product(equations.gradient, directions.determined))
    growth = equations.growth - small_product(equations.growth_slope, plain)
    motion, plain, growth = computed_once((motion, plain, growth))
    blocks = seen.ground.blocks.after(plain, 0 * growth)

    def observe(most: int) -> Observations:
        return Observations.in_table(some_columns(tables.observed, seen.count, most)).after(plain, growth)

    def vote() -> Consensus:
        positions = Vector(*some_columns(tables.planes.cells, seen.count, _VOTERS)[:3])
        cells = observe(_VOTERS), positions, jnp.minimum(seen.count, _VOTERS)
        frame, basis, metric = in_cell((problem.frame, directions.determined, seen.metric))
        return find_consensus(
            cells,
            (blocks, seen.ground.positions, jnp.int32(BLOCKS)),
            frame,
            basis,
            metric,
            rounding,
            problem.shape,
        )

    # A cell on one terrace of rounded heights hides their error. One that spans several has it as thickness.
    rounding = jnp.sqrt(
        jnp.maximum((problem.frame.rounding / seen.size) ** 2 - 2 * equations.thickness**2, 0)
    ).astype(IN_CELL)
    error = model_error(observe(WITNESSES), rounding)
    misfit = (blocks.quality * jnp.minimum(blocks.residual**2 / blocks.variance, tuning.SIGNIFICANT**2)).sum()
    misfit /= jnp.maximum(blocks.quality.sum(), 1)
    is_strained = (error > 0) | (equations.stable_cells < tuning.NEARLY_ALL * equations.cells)
    is_strained |= misfit > tuning.STRAINED
    may_jump = is_strained & is_last & (level.passes < tuning.VOTING_PASSES) & (seen.count > 0)
    consensus = jax.lax.cond(
        may_jump, vote, lambda: Consensus(jnp.zeros(7, IN_CELL), state.has_rival & is_strained, error)
    )
    is_jump = consensus.motion.any()
    has_rival = consensus.has_rival | (state.has_rival & is_strained & (state.level.passes > 0))
    return _Proposal(
        jnp.where(is_jump, plain + consensus.motion.astype(plain.dtype), motion),
        jnp.where(is_jump, 0, state.growth + growth),
        consensus.model_error.astype(plain.dtype),
        is_jump,
        has_rival & (equations.thickness < tuning.THICK),  # thicker cells lend any pose some support
        misfit.astype(plain.dtype),
    )
