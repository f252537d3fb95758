"""What the targets say of the finished alignment: their residuals, the stations, and any doubt."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from pcreg.errors import listed
from pcreg.io.tables.targets import SURVEYED
from pcreg.network.points import Sightings
from pcreg.status import Status
from pcreg.survey.reading.bodies import Body
from pcreg.survey.result import Survey
from pcreg.survey.run import Run
from pcreg.survey.solution import Solution
from pcreg.survey.targets.reading import Seen
from pcreg.survey.targets.residuals import describe_targets

_MOST_MISFIT = 5.0  # in the sightings' sigmas, RMS
_MOST_MISFIT_METRES = 0.1  # where no sigma is given: the residuals alone would excuse any misfit
_NOT_ON_THE_MAP = (
    "The surveyed targets did not place the scans: three that agree must be seen, and not lie on a line."
)


def with_stations_and_targets(run: Run, solution: Solution, survey: Survey) -> Survey:
    stations = [_station(body, run) for body in run.bodies]
    survey = replace(
        survey, tiles=tuple(replace(t, station=s) for t, s in zip(survey.tiles, stations, strict=True))
    )
    if (seen := solution.seen) is None:
        return survey
    sightings, stretch, groups = (
        seen.sightings.on_map(solution.adjustment.model),
        solution.stretch,
        solution.network.linked,
    )
    # A target that two unlinked groups see is reported in the larger.
    largest = np.full(len(seen.ids), len(groups))
    np.minimum.at(largest, sightings.target, groups[sightings.body])
    placed, names = groups[sightings.body] == largest[sightings.target], [b.name for b in run.bodies]
    found = describe_targets(
        sightings,
        [*names, SURVEYED],
        seen.ids,
        placed=placed,
        checks=seen.is_check,
        blunders=seen.is_blunder,
    )
    targets = tuple(
        t if t.position is None else t._replace(position=t.position / stretch) for t in found if t.sightings
    )
    used = placed & ~seen.is_check & ~seen.is_blunder
    used[used] = sightings[used].witnesses() > 1
    notes = _notes(run, solution, sightings[used])
    doubts = [*_misfit(run, sightings[used], seen.stated), *_unconfirmed(run, solution, seen, used)]
    if not solution.network.on_targets.any() and (~seen.is_check & (sightings.body == len(run.bodies))).any():
        doubts.append(_NOT_ON_THE_MAP)
    return replace(survey, targets=targets, notes=(*survey.notes, *notes), doubts=(*survey.doubts, *doubts))


def _station(body: Body, run: Run) -> Float[np.ndarray, "3"] | None:
    """Where the scanner stood: as its pose says, or at the origin of a cloud in its scanner's frame."""
    if body.scan is None and run.options.targets is None:
        return None
    station = np.zeros(3) if body.scan is None else body.scan.pose[:3, 3]
    # With no pose, a file at map coordinates has its origin far from where anyone stood.
    among_points = np.linalg.norm(body.centre - station) < 2 * np.sqrt(body.metric[6, 6])
    return station if among_points or station.any() else None


def _rms(values: Float[np.ndarray, "k 3"]) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else 0.0


def _misses(fitted: Sightings) -> Float[np.ndarray, "k 3"]:
    return fitted.position - fitted.places()[fitted.target]


def _notes(run: Run, solution: Solution, fitted: Sightings) -> Iterator[str]:
    rms = _rms(_misses(fitted))
    yield (
        f"{len(set(fitted.target.tolist()))} targets were used, in {len(fitted)} sightings, "
        f"with residuals of {rms:.4f} {run.inputs.frame.unit} RMS on each axis."
    )
    matched = {end for link in solution.links if link.used for end in link.ends}
    if alone := [
        run.bodies[n].name for n in np.unique(fitted.body) if n < len(run.bodies) and n not in matched
    ]:
        yield f"Only targets place {listed(alone)}: no overlap with another cloud was matched."


def _misfit(run: Run, fitted: Sightings, stated: bool) -> Iterator[str]:
    misses, frame = _misses(fitted), run.inputs.frame
    rms, sigmas = _rms(misses), _rms(misses / fitted.sigma[:, None])
    if sigmas > _MOST_MISFIT or (not stated and rms * frame.metres[0] > _MOST_MISFIT_METRES):
        yield (
            f"The targets still miss each other by {rms:.3g} {frame.unit} RMS; check their ids and unit, "
            "and that each is in its own scan's frame."
        )


def _unconfirmed(run: Run, solution: Solution, seen: Seen, used: Bool[np.ndarray, " k"]) -> Iterator[str]:
    """Targets that agree with each other can still be another scan's, or in another frame than its cloud."""
    groups, on_targets = solution.adjustment.groups, set(seen.sightings.body[used].tolist())
    matched = {end for link in solution.links if link.used for end in link.ends}
    refuted = {
        end
        for link in solution.links
        if (link.blunder or link.match.status == Status.NO_MATCH)
        and groups[link.ends[0]] == groups[link.ends[1]]
        for end in link.ends
    }
    if names := [run.bodies[n].name for n in sorted((refuted & on_targets) - matched)]:
        yield (
            f"Where the targets put {listed(names)}, the clouds overlap and do not agree; check that "
            "each row names the right scan, and is in that scan's own frame."
        )
