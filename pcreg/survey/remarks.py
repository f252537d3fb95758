"""What the matches suggest about the survey, that its owner may not know."""

from collections.abc import Iterator

import numpy as np

from pcreg.errors import listed
from pcreg.survey.matching.pairing import Link
from pcreg.survey.run import Run
from pcreg.survey.solution import Solution

AMBIGUOUS = (
    "two large parts of the overlap each agree with a different pose, so one of them has moved; "
    "outline the part that moved, and give it to --exclude"
)
COPIED = "the overlap is a copy: both tiles hold the very same points, so it measures nothing"

MOSTLY_STABLE = 0.8  # below this share, more has moved than cars and a few trees explain
_GEOID_METRES = 5.0  # no navigation error is so large, and the geoid mostly lies farther from the ellipsoid
_LITTLE_ELSE = 0.25  # of the lift, for the movement sideways
_LITTLE_TURN = 0.02  # radians


def notes_on_pairs(run: Run, solution: Solution) -> Iterator[str]:
    used = [link for link in solution.links if link.used]
    if copied := [link for link in used if link.ends in solution.copied]:
        yield (
            f"The overlap of {_named(run, copied)} is a copy, as with buffered tiles: both hold the very "
            "same points, so it cannot show how well the survey fits. Use --by-flight-line to align the "
            "flight lines inside the tiles."
        )
    if changed := [link for link in used if link.match.stable_share < MOSTLY_STABLE]:
        changed.sort(key=lambda link: link.match.stable_share)
        share = changed[0].match.stable_share
        yield (
            f"Much has changed between {_named(run, changed)}: {'as little as' if changed[1:] else 'only'} "
            f"{share:.0%} of the overlap stood still, and the match rests on that part. The report maps it."
        )
    if wary := [link for link in used if link.match.caution]:
        yield f"Beware the match of {_named(run, wary)}: {wary[0].match.caution.rstrip('.')}."
    metres, unit = float(run.inputs.frame.metres[0]), run.inputs.frame.unit
    if lifted := [link for link in used if _lift(link) * metres > _GEOID_METRES]:
        yield (
            f"The heights of {_named(run, lifted)} differ by {_lift(lifted[0]):.1f} {unit}, with little "
            "else. The likely cause is that one has heights above the geoid, and the other above the "
            "ellipsoid; check that the result is in the one you want."
        )
    # Where such a pair leaves a tile alone, the tile's own status says so.
    is_linked = solution.placed
    if torn := [
        link
        for link in solution.links
        if link.match.ambiguous and not link.used and is_linked[list(link.ends)].all()
    ]:
        yield f"The match of {_named(run, torn)} was not used: {AMBIGUOUS}."


def _named(run: Run, links: list[Link]) -> str:
    names = [" and ".join(run.bodies[end].name for end in link.ends) for link in links]
    return names[0] if len(names) == 1 else f"{len(names)} pairs ({listed(names, 2)})"


def _lift(link: Link) -> float:
    """How far apart in height the pair came, if that is nearly all that parts them; otherwise 0."""
    if not link.match.found:
        return 0.0
    transform, centre = link.match.transform, link.match.centre
    east, north, up = centre - transform.inverse().apply(centre)
    turned = np.abs(transform.rotation - np.eye(3)).max() > _LITTLE_TURN
    return 0.0 if turned or np.hypot(east, north) > _LITTLE_ELSE * abs(up) else abs(float(up))
