"""One attempt at a pair: descend, and set a doubtful pose against a displaced one.

Support that is still there at a wrong pose never came from the ground. The direction that it seemed to fix
is then held where it started, and the pose settles again. Both a descent and a probe are calls of `descend`,
so that the loop holds one copy of it to compile.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from pcreg.geometry.algebra import Scalar, choose
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.descent import descend
from pcreg.solvers.cells.evidence import Evidence, Record, examine, support_along
from pcreg.solvers.cells.frame import moved
from pcreg.solvers.cells.jackknife import BlockNormals, block_normals
from pcreg.solvers.cells.passes import Pass
from pcreg.solvers.cells.rounds import blank, numbers
from pcreg.solvers.cells.state import Descent, Problem, Tables
from pcreg.solvers.cells.verdict import beats, is_worth_probing, lead_over

_MOST_HOLDS = 3  # a plane leaves three directions free


class Finding(NamedTuple):
    state: Descent
    evidence: Evidence
    record: Record


class _Stage(NamedTuple):
    start: Descent
    is_probe: Bool[Array, ""]
    holds: Scalar
    found: Finding
    is_over: Bool[Array, ""]


def attempt(problem: Problem, tables: Tables) -> tuple[Finding, Tables]:
    def one_stage(carry: tuple[_Stage, Tables]) -> tuple[_Stage, Tables]:
        now, tables = carry
        state, seen, normals, tables = _look(problem, now.start, tables, now.is_probe)
        found = jax.lax.cond(
            now.is_probe, lambda: now.found, lambda: _find(problem, state, seen, tables, normals)
        )
        evidence = found.evidence
        displaced = support_along(evidence.weakest, normals)
        holds = now.is_probe & ~beats(evidence, displaced)
        lead = jnp.where(now.is_probe, lead_over(evidence, displaced), evidence.lead)
        found = found._replace(evidence=evidence._replace(lead=lead))
        probes = ~now.is_probe & is_worth_probing(evidence) & (now.holds < _MOST_HOLDS)
        start = choose(holds, _holding(found), _displaced(found))
        return _Stage(start, probes, now.holds + holds, found, ~(holds | probes)), tables

    start, no = Descent.first(problem), jnp.bool_(False)
    *look, _ = _look.eval_shape(problem, start, tables, no)
    nothing = blank(_find.eval_shape(problem, *look[:2], tables, look[2]))
    first = _Stage(start, no, jnp.int32(0), nothing, no)
    end, tables = jax.lax.while_loop(lambda carry: ~carry[0].is_over, one_stage, (first, tables))
    return end.found, tables


@jax.jit
def _look(
    problem: Problem, start: Descent, tables: Tables, is_probe: Bool[Array, ""]
) -> tuple[Descent, Pass, BlockNormals, Tables]:
    state, seen, tables = descend(problem, start, tables, is_probe)
    return state, seen, block_normals(problem, seen, tables.cells, state.blocks), tables


@jax.jit
def _find(problem: Problem, state: Descent, seen: Pass, tables: Tables, normals: BlockNormals) -> Finding:
    return Finding(state, *examine(problem, state, seen, tables, normals))


def _resumed(found: Finding) -> Descent:
    """With the last pass's cells, and too late in the level for a jump."""
    level = found.state.level
    size, passes = found.evidence.size / level.widening, jnp.int32(tuning.VOTING_PASSES)
    return found.state.unsettled()._replace(level=level._replace(natural_size=size, passes=passes))


def _displaced(found: Finding) -> Descent:
    """The same grid and loss, at a pose that is wrong in the weakest direction."""
    state, evidence, _ = found
    pose = moved(state.pose, evidence.weakest * tuning.PROBE * evidence.size)
    return _resumed(found)._replace(pose=pose, passes=state.passes - 1)


def _holding(found: Finding) -> Descent:
    """With the weakest direction among the degenerate ones."""
    degenerate = found.record.degenerate
    spare = numbers(7) == (degenerate**2).sum(0).argmin().astype(jnp.int32)
    return _resumed(found)._replace(held=jnp.where(spare[None], found.evidence.weakest[:, None], degenerate))
