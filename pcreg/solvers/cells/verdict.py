"""Whether a pose is the right one. Any two clouds settle somewhere, so a pose must pass every test here."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pcreg.geometry.algebra import Scalar
from pcreg.solvers.cells import tuning
from pcreg.solvers.cells.evidence import Evidence
from pcreg.solvers.cells.rounds import computed_once
from pcreg.status import Status


class Failure(IntEnum):
    """The first test that a pose failed."""

    NONE = 0
    OVERLAP = 1  # the clouds share some cells, and mingle in them
    PEAK = 2  # what no transform removes is small beside the cells
    SUPPORT = 3  # the ground fixes every direction, or else agrees all over
    SCALE = 4  # neither cloud has shrunk into the other
    RIVAL = 5  # no other pose has about as much ground behind it
    SETTLING = 6  # the iteration came to rest


STATUSES = {
    Failure.OVERLAP: Status.NO_OVERLAP,
    Failure.PEAK: Status.NO_MATCH,
    Failure.SUPPORT: Status.NO_MATCH,
    Failure.SCALE: Status.NO_MATCH,
    Failure.RIVAL: Status.AMBIGUOUS,
    Failure.SETTLING: Status.NOT_CONVERGED,
}
LOST = Status.NO_OVERLAP, Status.NO_MATCH, Status.NOT_CONVERGED  # another start may yet find a pose


class Verdict(NamedTuple):
    status: Scalar
    failure: Scalar


def verdict_on(evidence: Evidence, fewest_points: Scalar) -> Verdict:
    failure = computed_once(_first_failure(evidence))
    success = jnp.where(evidence.degenerate_count > 0, Status.PARTIAL.value, Status.OK.value)
    statuses = jnp.asarray([STATUSES.get(each, Status.OK).value for each in Failure])
    status = jnp.where(failure == Failure.NONE.value, success, statuses[failure])
    status = jnp.where(fewest_points < tuning.FEWEST_POINTS, Status.TOO_FEW_POINTS.value, status)
    return Verdict(status.astype(jnp.int32), failure)


def _first_failure(evidence: Evidence) -> Scalar:
    passed = {
        Failure.OVERLAP: (evidence.cells >= tuning.FEW) & (evidence.mingled >= tuning.MOST),
        Failure.PEAK: evidence.has_peak,
        Failure.SUPPORT: _agrees_enough(evidence) & _is_more_than_alike(evidence),
        Failure.SCALE: jnp.abs(evidence.log_scale) < jnp.log(tuning.MOST_SCALE),
        Failure.RIVAL: ~evidence.has_rival,
        Failure.SETTLING: evidence.settled,
    }
    return jnp.stack([jnp.bool_(True), *passed.values()]).argmin().astype(jnp.int32)


def _agrees_enough(evidence: Evidence) -> Bool[Array, ""]:
    """A part will do if it fixes every direction. Level ground agrees with any other, so it takes most."""
    in_part = (evidence.stable_share > tuning.SOME) & (evidence.containment > tuning.MOST)
    mostly = (evidence.agreement > tuning.MOST) & (evidence.stable_share > tuning.MOST)
    mostly &= evidence.containment > tuning.CONTAINED
    return evidence.fixes_any & jnp.where(evidence.degenerate_count > 0, mostly, in_part)


def _is_more_than_alike(evidence: Evidence) -> Bool[Array, ""]:
    """Other land may fit loosely, and a wider search finds more that does.

    Such a pose must lead a displaced one in block after block, or put the clouds in the same cells.
    """
    needed = jnp.where(evidence.containment > tuning.CONTAINED, tuning.NEAR, tuning.SIGNIFICANT)
    leads = (evidence.degenerate_count == 0) & (evidence.lead > needed)
    is_telling = (evidence.degenerate_count == 0) | (evidence.cells > tuning.MANY)
    coincides = (evidence.containment > tuning.COINCIDENT) & is_telling & ~evidence.hides_detail
    return (evidence.is_exact & evidence.is_first) | leads | coincides


def is_worth_probing(evidence: Evidence, verdict: Verdict) -> Bool[Array, ""]:
    """Not if the pose has failed already, nor if it fits exactly all over and is fixed firmly."""
    agrees = (evidence.occupancy_cosine > tuning.NEARLY_ALL) & (evidence.agreement > tuning.CLEAN_AGREEMENT)
    is_firm = (evidence.least_signal > tuning.FIRM_SIGNAL) & ~evidence.is_indoors
    return (verdict.failure == Failure.NONE.value) & ~(
        evidence.is_exact & evidence.is_first & agrees & is_firm
    )


def beats(evidence: Evidence, displaced: Float[Array, " blocks"], lead: Scalar) -> Bool[Array, ""]:
    """Whether the pose has more support in its weakest direction than a displaced pose has.

    Indoors a real wall keeps none and fixes the pose closely; anything less is the scans' own pattern.
    Blurred cells lose some by chance, so there the blocks must agree that they did.
    """
    most = jnp.where(evidence.is_indoors, tuning.SOME, tuning.MOST_KEPT)
    is_pattern = evidence.is_indoors & evidence.is_exact & (evidence.sigma > tuning.EXACT)
    is_sure = (evidence.thickness < tuning.BLURRED) | (lead > tuning.SIGNIFICANT)
    return is_sure & ~is_pattern & (displaced.sum() < most * evidence.support.sum())


def lead_over(evidence: Evidence, displaced: Float[Array, " blocks"]) -> Scalar:
    leads = evidence.support - displaced
    return leads.sum() / jnp.sqrt((leads**2).sum() + 1e-30)
