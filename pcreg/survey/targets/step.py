"""`align --targets`: targets place the scans, the clouds are matched there, and both are adjusted as one."""

from dataclasses import replace

import numpy as np

from pcreg.errors import InputError
from pcreg.geometry.models import MODELS
from pcreg.network.targets.screening import Placed, place_on_targets
from pcreg.network.targets.starts import TOLERANCES, starting_poses
from pcreg.survey.matching.rounds import match_and_adjust
from pcreg.survey.run import Run
from pcreg.survey.solution import Solution
from pcreg.survey.targets.overlaps import candidates_from
from pcreg.survey.targets.reading import Seen, sightings_of
from pcreg.survey.targets.timing import with_moments

# Where the table gives no sigma, the residuals say it; but a few are not believed against this.
_USUAL_SIGMA_METRES, _USUAL_WEIGHT = 0.002, 6
_ONE_FRAME_METRES = 1.0


def match_on_targets(run: Run) -> Solution:
    assert run.targets is not None
    seen, count = sightings_of(run, run.targets), len(run.bodies)
    unknowns = MODELS["shift" if run.options.model == "vertical" else run.options.model]
    kept, none_fixed = ~seen.is_check, np.zeros(count + 1, bool)
    placed = place_on_targets(seen.sightings[kept], none_fixed, unknowns, robust=True, stated=seen.stated)
    kept[kept] = placed.kept
    _require_fixed_in_one_frame(run, placed)
    factor = _unit_sigma(run, seen, placed)
    sightings = with_moments(run, replace(seen.sightings, sigma=seen.sightings.sigma * factor))
    seen = replace(seen, sightings=sightings, widened=factor if seen.stated else 1.0)

    # A scanner stands nearly upright, so two targets are enough for the clouds to start from.
    passes = [(unknowns, share) for share in TOLERANCES] + [(MODELS["level"], TOLERANCES[1])]
    fixed = np.r_[run.fixed, True]
    links = starting_poses(seen.sightings[kept], fixed, passes)
    candidates = candidates_from(run, links.poses[:count], links.roots[:count])
    solution, screened = match_and_adjust(run, *candidates, seen.sightings[kept])
    kept[kept] = ~screened.wrong_sightings
    seen = replace(seen, is_blunder=~kept & ~seen.is_check)
    return replace(solution, seen=seen, notes=(*solution.notes, *seen.notes))


def _require_fixed_in_one_frame(run: Run, placed: Placed) -> None:
    network, names = placed.network, [*(body.name for body in run.bodies), "the surveyed targets"]
    first_of: dict[int, int] = {}
    for body in np.flatnonzero(np.r_[run.fixed, True]).tolist():
        first, centre = first_of.setdefault(network.roots[body], body), network.start.rigid.centres[body]
        apart = np.linalg.norm(placed.poses[body].apply(centre) - placed.poses[first].apply(centre))
        if apart * run.inputs.frame.metres[0] > _ONE_FRAME_METRES:
            raise InputError(
                f"{names[first]} and {names[body]} cannot both stay fixed: their targets show their frames "
                f"to be {apart:.1f} {run.inputs.frame.unit} apart; leave out a --fixed"
            )


def _unit_sigma(run: Run, seen: Seen, placed: Placed) -> float:
    usual = 1.0 if seen.stated else _USUAL_SIGMA_METRES / float(run.inputs.frame.metres[0])
    squares = (placed.residuals**2).sum() + _USUAL_WEIGHT * usual**2
    sigma = float(np.sqrt(squares / (max(placed.network.redundancy, 0) + _USUAL_WEIGHT)))
    return max(sigma, 1.0) if seen.stated else sigma
