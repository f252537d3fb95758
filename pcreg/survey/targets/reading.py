"""A survey's table of targets, as sightings by its bodies in the working coordinates."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from pcreg.errors import InputError, listed
from pcreg.io.tables.targets import SURVEYED, TargetTable
from pcreg.network.points import Sightings
from pcreg.survey.reading.bodies import Body
from pcreg.survey.run import Run
from pcreg.survey.targets.residuals import numbered

_CLEARLY_BETTER = 0.1  # of the other reading's disagreement


@dataclass(frozen=True)
class Seen:
    """The body after the survey's last is the frame of the surveyed targets."""

    sightings: Sightings
    ids: list[str]
    is_check: Bool[np.ndarray, " k"]
    stated: bool  # whether the table gave sigmas
    notes: list[str]
    is_blunder: Bool[np.ndarray, " k"]
    widened: float = 1.0  # the factor by which stated sigmas were raised, to cover what matrices leave


def sightings_of(run: Run, table: TargetTable) -> Seen:
    path, metres = str(run.options.targets), run.inputs.frame.metres
    notes, (scans, scan) = [*table.notes, *table.units.notes(path, metres)], numbered(table.scans)
    bodies, unknown = _bodies_named(run, scans, path)
    if unknown:
        notes.append(f"{path}: no tile or scan is named {listed(unknown)}, so those rows were passed over")
    factors, (ids, target) = table.units.factors(metres), numbered(table.ids)
    sigma = np.ones(len(scan)) if table.sigma is None else table.sigma * factors[3]
    found = bodies[scan] >= 0
    written = Sightings(bodies[scan], target, table.points * factors[:3] * run.inputs.stretch, sigma)[found]
    if not (written.witnesses() > 1).any():
        raise InputError(f"{path}: no two of the survey's scans have a target with the same id")

    poses = [body.scan.pose if body.scan else np.eye(4) for body in run.bodies]
    poses_of_rows = np.array([*poses, np.eye(4)])[written.body]
    scanners = (poses_of_rows[:, :3, :3] @ written.position[..., None])[..., 0] + poses_of_rows[:, :3, 3]
    sightings = replace(written, position=scanners)
    if _is_in_file_frame(written, sightings, run.bodies):
        sightings = written
        notes.append(f"{path}: the targets fit their file's frame and not the scanners', and were taken so")
    if astray := _astray(sightings, run.bodies):
        raise InputError(
            f"{path}: the targets of {listed(astray)} lie far from its points; "
            "give each target in its own scan's frame and unit, with x first"
        )
    return Seen(
        sightings, ids, table.is_check[found], table.sigma is not None, notes, np.zeros(len(written), bool)
    )


def _bodies_named(run: Run, scans: list[str], path: str) -> tuple[np.ndarray, list[str]]:
    """Each name's body, or -1; and the names that nothing has. A table may cover more than one run does."""
    bodies, refusals = np.full(len(scans), -1), dict[str, InputError]()
    for number, name in enumerate(scans):
        try:
            found = run.find(name, path)
        except InputError as error:
            found = [len(run.bodies)] if name.casefold() == SURVEYED else []
            refusals |= {} if found else {name: error}
        if len(found) > 1:
            choices = listed([run.bodies[body].name for body in found])
            raise InputError(f"{path} names {name!r}, which is several scans; name one of: {choices}")
        bodies[number] = found[0] if found else -1
    if refusals and len(set(bodies[bodies >= 0])) < 2:
        raise next(iter(refusals.values()))
    return bodies, list(refusals)


def _is_in_file_frame(written: Sightings, posed: Sightings, bodies: list[Body]) -> bool:
    """Software exports an E57's targets with the scans' poses applied, or without."""
    astray_written, astray_posed = (len(_astray(each, bodies)) for each in (written, posed))
    if astray_written != astray_posed:
        return astray_written < astray_posed
    return _disagreement(written, len(bodies)) < _CLEARLY_BETTER * _disagreement(posed, len(bodies))


def _disagreement(sightings: Sightings, count: int) -> float:
    own = sightings[sightings.body < count]
    shared = own[own.witnesses() > 1]
    misses = shared.position - shared.places()[shared.target]
    return float(np.median(np.linalg.norm(misses, axis=1))) if len(shared) else 0.0


def _astray(sightings: Sightings, bodies: list[Body]) -> list[str]:
    """The bodies whose targets are all farther from their middle than several times their own size."""
    own = sightings[sightings.body < len(bodies)]
    centres: Float[np.ndarray, "bodies 3"] = np.array([body.centre for body in bodies])
    nearest = np.full(len(bodies), np.inf)
    np.minimum.at(nearest, own.body, np.linalg.norm(own.position - centres[own.body], axis=1))
    # The last entry of a metric is the mean squared distance from the centre.
    return [
        b.name for b, far in zip(bodies, nearest, strict=True) if 20 * np.sqrt(b.metric[6, 6]) < far < np.inf
    ]
