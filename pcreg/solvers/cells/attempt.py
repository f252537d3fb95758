"""One attempt at a pair: descend, and set a doubtful pose against a displaced one.

Support that is still there at a wrong pose never came from the ground. The direction that it seemed to fix
is then held where it started, and the pose settles again. An attempt is `begin`, and then a look and `judge`
in turn until it is over. A look is a descent's passes or a probe's one, so that a pass is compiled once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from pcreg.geometry.algebra import Scalar, choose
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.census import Company
from pcreg.solvers.cells.descent import one_pass
from pcreg.solvers.cells.evidence import Evidence, examine, support_along
from pcreg.solvers.cells.frame import Frame, Pair, frame_of, moved
from pcreg.solvers.cells.jackknife import BlockNormals, block_normals
from pcreg.solvers.cells.outcome import Detail, Summary, described
from pcreg.solvers.cells.passes import Part, Pass
from pcreg.solvers.cells.planes import Table
from pcreg.solvers.cells.rounds import Shape, blank, computed_once, numbers
from pcreg.solvers.cells.squares import Square
from pcreg.solvers.cells.state import Descent, Problem, Tables
from pcreg.solvers.cells.verdict import Verdict, beats, is_worth_probing, lead_over, verdict_on

_MOST_HOLDS = 3  # a plane leaves three directions free


class Look(NamedTuple):
    """Before, between and after its passes."""

    frame: Frame
    state: Descent
    is_probe: Bool[Array, ""]
    goes_on: Bool[Array, ""]
    holds: Scalar  # directions that have been held so far


class Sight(NamedTuple):
    """What only a look's last pass must show."""

    company: Company
    normals: BlockNormals


class Finding(NamedTuple):
    """Of the last descent."""

    summary: Summary
    evidence: Evidence
    state: Descent
    degenerate: Square


_Looking = tuple[Look, Tables, Verdict, tuple[Finding, Detail]]


@jax.jit
def begin(pair: Pair, shape: Shape) -> Look:
    frame = computed_once(frame_of(pair))
    return Look(
        frame, Descent.first(Problem(pair, frame, shape)), jnp.bool_(False), jnp.bool_(True), jnp.int32(0)
    )


@jax.jit
def advance(pair: Pair, look: Look, tables: Tables, part: Part, shape: Shape) -> tuple[Look, Pass, Tables]:
    """By one pass."""
    problem = Problem(pair, look.frame, shape)
    state, seen, tables, goes_on = one_pass(problem, look.state, tables, part, look.is_probe)
    return look._replace(state=state, goes_on=goes_on), seen, tables


@jax.jit
def sight_of(seen: Pass, tables: Tables, part: Part, shape: Shape) -> Sight:
    company = Company.of(tables.bins, seen.taken, part.span.within(seen.taken))
    return Sight(company, block_normals(seen, tables.observed, shape))


@jax.jit
def find(
    pair: Pair, look: Look, seen: Pass, sight: Sight, cells: Table, shape: Shape
) -> tuple[Finding, Detail]:
    """At the end of a descent."""
    evidence, record = examine(
        Problem(pair, look.frame, shape), look.state, seen, cells, sight.normals, sight.company
    )
    summary, detail = shape.run(described, pair, look.frame, look.state, evidence, record)
    return Finding(summary, evidence, look.state, record.degenerate), detail


def judge(pair: Pair, look: Look, sight: Sight, found: Finding) -> tuple[Verdict, Look]:
    """The verdict stands unless the next look `goes_on`."""
    evidence = found.evidence
    displaced = computed_once(support_along(evidence.weakest, sight.normals))
    lead = computed_once(lead_over(evidence, displaced))
    holds = computed_once(look.is_probe & ~beats(evidence, displaced, lead))
    evidence = evidence._replace(lead=jnp.where(look.is_probe, lead, evidence.lead))
    verdict = verdict_on(evidence, pair.counts.min())
    probes = ~look.is_probe & is_worth_probing(evidence, verdict) & (look.holds < _MOST_HOLDS)
    return verdict, Look(
        look.frame, _resumed(found, holds), probes, holds | probes, look.holds + holds.astype(jnp.int32)
    )


@jax.jit
def solve_pair(pair: Pair, shape: Shape) -> tuple[Verdict, Summary, Detail]:
    """The whole attempt as one program."""

    def a_pass(carry: tuple[Look, Pass, Tables]) -> tuple[Look, Pass, Tables]:
        return advance(pair, carry[0], carry[2], part, shape)

    def a_look(carry: _Looking) -> _Looking:
        look, tables, _, before = carry
        look, seen, tables = jax.lax.while_loop(
            lambda each: each[0].goes_on, a_pass, (look, blank(seen_like), tables)
        )
        sight = sight_of(seen, tables, part, shape)
        found = jax.lax.cond(
            look.is_probe, lambda: before, lambda: find(pair, look, seen, sight, tables.planes.cells, shape)
        )
        verdict, look = judge(pair, look, sight, found[0])
        return look, tables, verdict, found

    look, tables, part = begin(pair, shape), Tables.empty(shape), Part.whole(pair.counts)
    seen_like = advance.eval_shape(pair, look, tables, part, shape)[1]
    sight_like = sight_of.eval_shape(seen_like, tables, part, shape)
    found = blank(find.eval_shape(pair, look, seen_like, sight_like, tables.planes.cells, shape))
    first = look, tables, Verdict(jnp.int32(0), jnp.int32(0)), found
    _, _, verdict, (found, detail) = jax.lax.while_loop(lambda carry: carry[0].goes_on, a_look, first)
    return verdict, found.summary, detail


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
