"""One attempt at a pair: descend, and set a doubtful pose against a displaced one.

Support that is still there at a wrong pose never came from the ground. The direction that it seemed to fix
is then held where it started, and the pose settles again. An attempt is `begin`, and then `look` and `judge`
in turn until it is over. Both a descent and a probe are a `look`, so that it is compiled once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from pcreg.geometry.algebra import Scalar, choose
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.descent import descend
from pcreg.solvers.cells.evidence import Evidence, examine, support_along
from pcreg.solvers.cells.frame import Frame, Pair, frame_of, moved
from pcreg.solvers.cells.jackknife import BlockNormals, block_normals
from pcreg.solvers.cells.outcome import Detail, Summary, described
from pcreg.solvers.cells.passes import Pass
from pcreg.solvers.cells.rounds import Shape, blank, computed_once, numbers
from pcreg.solvers.cells.squares import Square
from pcreg.solvers.cells.state import Descent, Problem, Tables
from pcreg.solvers.cells.verdict import Verdict, beats, is_worth_probing, lead_over, verdict_on

_MOST_HOLDS = 3  # a plane leaves three directions free


class Start(NamedTuple):
    frame: Frame
    state: Descent
    is_probe: Bool[Array, ""]


class Sight(NamedTuple):
    """What a descent or a probe ended with."""

    state: Descent
    seen: Pass
    normals: BlockNormals


class Finding(NamedTuple):
    """Of the last descent."""

    summary: Summary
    detail: Detail
    evidence: Evidence
    state: Descent
    degenerate: Square


class Progress(NamedTuple):
    """All zero before the first look."""

    is_over: Bool[Array, ""]
    verdict: Verdict
    found: Finding
    holds: Scalar


@jax.jit
def begin(pair: Pair, shape: Shape) -> Start:
    frame = computed_once(frame_of(pair))
    return Start(frame, Descent.first(Problem(pair, frame, shape)), jnp.bool_(False))


@jax.jit
def look(pair: Pair, start: Start, tables: Tables, shape: Shape) -> tuple[Sight, Tables]:
    state, seen, tables = descend(Problem(pair, start.frame, shape), start.state, tables, start.is_probe)
    return Sight(state, seen, shape.run(block_normals, seen, tables.observed, shape)), tables


def judge(
    pair: Pair, start: Start, sight: Sight, before: Progress, tables: Tables, shape: Shape
) -> tuple[Progress, Start]:
    found = jax.lax.cond(
        start.is_probe, lambda: before.found, lambda: _find(pair, start.frame, sight, tables, shape)
    )
    return shape.run(_what_follows, pair, start, found, sight.normals, before.holds)


def no_progress(pair: Pair, start: Start, sight: Sight, tables: Tables, shape: Shape) -> Progress:
    """Its shapes and types, from those of the arguments."""
    found = _find.eval_shape(pair, start.frame, sight, tables, shape)
    flag, number = jax.eval_shape(lambda: (jnp.bool_(False), jnp.int32(0)))
    return Progress(flag, Verdict(number, number), found, number)


@jax.jit
def solve_pair(pair: Pair, shape: Shape) -> tuple[Verdict, Summary, Detail]:
    def one_stage(carry: tuple[Progress, Start, Tables]) -> tuple[Progress, Start, Tables]:
        progress, start, tables = carry
        sight, tables = look(pair, start, tables, shape)
        return *judge(pair, start, sight, progress, tables, shape), tables

    start, tables = begin(pair, shape), Tables.empty(shape)
    progress = blank(no_progress(pair, start, look.eval_shape(pair, start, tables, shape)[0], tables, shape))
    end = jax.lax.while_loop(lambda carry: ~carry[0].is_over, one_stage, (progress, start, tables))[0]
    return end.verdict, end.found.summary, end.found.detail


@jax.jit
def _find(pair: Pair, frame: Frame, sight: Sight, tables: Tables, shape: Shape) -> Finding:
    state, seen, normals = sight
    evidence, record = examine(Problem(pair, frame, shape), state, seen, tables, normals)
    summary, detail = shape.run(described, pair, frame, state, evidence, record)
    return Finding(summary, detail, evidence, state, record.degenerate)


def _what_follows(
    pair: Pair, start: Start, found: Finding, normals: BlockNormals, holds_so_far: Scalar
) -> tuple[Progress, Start]:
    evidence = found.evidence
    displaced = computed_once(support_along(evidence.weakest, normals))
    lead = computed_once(lead_over(evidence, displaced))
    holds = computed_once(start.is_probe & ~beats(evidence, displaced, lead))
    evidence = evidence._replace(lead=jnp.where(start.is_probe, lead, evidence.lead))
    verdict = verdict_on(evidence, pair.counts.min())
    probes = ~start.is_probe & is_worth_probing(evidence, verdict) & (holds_so_far < _MOST_HOLDS)
    progress = Progress(~(holds | probes), verdict, found, holds_so_far + holds.astype(jnp.int32))
    return progress, Start(start.frame, _resumed(found, holds), probes)


def _resumed(found: Finding, holds: Bool[Array, ""]) -> Descent:
    """With the last pass's cells, and too late in the level for a jump.

    If it `holds`, the weakest direction joins the degenerate ones. If not, it is a probe: the same grid and
    loss, at a pose that is wrong in that direction.
    """
    state, weakest, size = found.state, found.evidence.weakest, found.evidence.size
    level = state.level._replace(
        natural_size=size / state.level.widening, passes=jnp.int32(tuning.VOTING_PASSES)
    )
    spare = numbers(7) == (found.degenerate**2).sum(0).argmin().astype(jnp.int32)
    holding = state.pose, state.passes, jnp.where(spare[None], weakest[:, None], found.degenerate)
    displaced = moved(state.pose, weakest * tuning.PROBE * size), state.passes - 1, state.held
    pose, passes, held = choose(holds, holding, displaced)
    return state.unsettled()._replace(level=level, pose=pose, passes=passes, held=held)
