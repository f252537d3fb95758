"""The choice of scale: which points the next pass takes, and how wide its cells are.

Cells first narrow to the natural size, which the points' spacing allows. If thickness, misfit or gentle
slopes make those cells weak, wider ones are tried, and the size that promises the least error is kept.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from pcreg.geometry.algebra import Scalar, choose
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.passes import Pass
from pcreg.solvers.cells.regions import BLOCKS, Map
from pcreg.solvers.cells.rounds import computed_once
from pcreg.solvers.cells.state import CHOOSING, NARROWING, SETTLING, UNKNOWN, Descent, Level, Problem

_MORE_POINTS = 4  # from one level to the next, which halves the natural size


def next_level(problem: Problem, state: Descent, seen: Pass, left: Scalar) -> Descent:
    """Move on once the error that is `left` is within the reach of the next cells."""
    is_widening = (state.level.phase == CHOOSING) & (state.level.widening > 1)
    travel = jnp.where(is_widening, state.level.travel + left / tuning.STEP_ERROR, 0)
    level, left = computed_once((_resized(state.level._replace(travel=travel), seen), left))
    narrower = computed_once(_narrower(problem, level))
    chosen, again = _wider_or_best(problem, level, state, seen)
    narrower = narrower._replace(best_error=jnp.where(level.phase == NARROWING, level.best_error, jnp.inf))
    following = computed_once(choose(computed_once(again | (level.phase == NARROWING)), narrower, chosen))
    is_in_reach = left < tuning.PEAKLESS * jnp.minimum(following.size, level.size)
    is_ready = computed_once(
        (level.phase != SETTLING) & (is_in_reach | (level.passes >= tuning.LEVEL_PASSES))
    )
    following = computed_once(choose(is_ready, following, level))
    is_new = computed_once((following.widening != level.widening) | (following.taken != level.taken).any())
    return state._replace(
        level=following._replace(passes=jnp.where(is_new, 0, level.passes)),
        variance=jnp.where(is_new, UNKNOWN, state.variance),
        blocks=choose(is_new, _blocks_over(seen, following.size), state.blocks),
    )


def _resized(level: Level, seen: Pass) -> Level:
    """With cells that give the sparser cloud its due of points in each."""
    occupancy = seen.census.occupancy.astype(level.widening.dtype)
    factor = level.widening * jnp.sqrt((tuning.POINTS_PER_CELL - 1) / jnp.maximum(occupancy - 1, 1e-3))
    factor = jnp.clip(factor, 1 / tuning.RUNG, tuning.RUNG)
    factor = jnp.where((level.phase == NARROWING) | (level.widening == 1), factor, 1)
    return level._replace(natural_size=level.natural_size * factor, passes=level.passes + 1)


def _narrower(problem: Problem, level: Level) -> Level:
    """The same points in narrower cells, until those are natural, and then more points."""
    counts, size_for = problem.pair.counts, problem.frame.natural_size
    more = _MORE_POINTS * level.taken
    more = jnp.where((counts // 2 > more).any(), jnp.minimum(more, counts), counts)
    taken = computed_once(jnp.where(level.widening == 1, more, level.taken))
    widening = level.widening / tuning.RUNG
    widening = jnp.where(widening**2 < tuning.RUNG, 1, widening)
    return level._replace(
        phase=jnp.where((taken == counts).all() & (widening == 1), CHOOSING, NARROWING).astype(jnp.int32),
        taken=taken,
        natural_size=level.natural_size * size_for(taken) / size_for(level.taken),
        widening=widening,
    )


def _wider_or_best(
    problem: Problem, level: Level, state: Descent, seen: Pass
) -> tuple[Level, Bool[Array, ""]]:
    """And whether to judge narrower cells again instead."""
    thickness, error = seen.equations.thickness, computed_once(_promised_error(problem, state, seen))
    most_thickness = computed_once(
        jnp.where(level.widening == 1, _most_thickness(problem, state, seen), level.most_thickness)
    )
    is_fit = (level.widening == 1) | (thickness < most_thickness)
    best_widening = jnp.where(is_fit & (error < level.best_error), level.widening, level.best_widening)
    widens = computed_once(is_fit & _is_weak(state, seen) & (seen.count >= tuning.MANY))
    # If wide cells have moved the pose beyond the natural ones' reach, those were judged at a wrong pose.
    has_strayed = level.travel > tuning.SOME * level.natural_size
    again = ~widens & has_strayed & (state.passes < tuning.PATIENCE)
    chosen = level._replace(
        phase=jnp.where(widens, level.phase, SETTLING),
        widening=jnp.where(widens, level.widening * tuning.RUNG, best_widening),
        was_blurred=jnp.where(level.widening == 1, thickness > tuning.BLURRED, level.was_blurred),
        most_thickness=most_thickness,
        best_widening=best_widening,
        best_error=jnp.minimum(error, level.best_error),
    )
    return chosen, again


def _most_thickness(problem: Problem, state: Descent, natural: Pass) -> Scalar:
    """Cells that are wider than the relief would hide what tells one place from another.

    Roofs and hills thicken as such cells widen. A canopy fills them as it does the natural ones, so if those
    show no peak, wider ones must be thinner.
    """
    # Rounded heights lie on terraces, which only wider cells show to be a thick surface.
    thickness = jnp.hypot(natural.equations.thickness, problem.frame.rounding / natural.size)
    has_peak = state.loss.model_error < tuning.PEAKLESS * natural.size
    must_thin = ~has_peak & (thickness > tuning.BLURRED)
    return thickness * jnp.where(must_thin, tuning.THINNER, tuning.CURVED)


def _is_weak(state: Descent, seen: Pass) -> Bool[Array, ""]:
    is_faint = (seen.directions.degenerate_count > 0) | (seen.directions.least_signal < tuning.FIRM_SIGNAL)
    is_loose = state.loss.model_error > tuning.LOOSE * seen.size
    return is_faint | is_loose | (seen.equations.thickness > tuning.THICK)


def _promised_error(problem: Problem, state: Descent, seen: Pass) -> Scalar:
    """In the frame's radii. No peak is worse than any free directions, and one of those than a loose fit."""
    misfit = state.loss.model_error / seen.size
    faults = (
        7.0 * (misfit > tuning.PEAKLESS) + seen.directions.degenerate_count + 0.5 * (misfit > tuning.LOOSE)
    )
    # Wide cells on a scan's sharp surfaces cut corners, and are not as precise as they seem.
    is_earnest = (problem.pair.settings.from_above > 0) | (seen.equations.thickness > tuning.THIN)
    return faults + jnp.where(is_earnest, seen.sigma / seen.directions.least_signal**2, 0)


def _blocks_over(seen: Pass, size: Scalar) -> Map:
    """Over the rectangle that has the shared cells' spread, since the frame's map may be far larger."""
    metric = seen.metric
    middle, squares = metric[6, :2], metric[6, 6] - jnp.stack([metric[3, 3], metric[4, 4]])
    extent = jnp.sqrt(12 * jnp.maximum(squares - middle**2, 0)) + size
    return Map.over(middle - extent / 2, extent, tuning.REGION_CELLS * size, BLOCKS)
