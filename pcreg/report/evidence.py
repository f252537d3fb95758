"""Gather what the report of `align` draws."""

from dataclasses import replace
from itertools import compress

import numpy as np
import shapely
from scipy.spatial.transform import Rotation

from pcreg.correction import Correction
from pcreg.network.recording.courses import courses_of
from pcreg.network.sigmas import height_sigmas
from pcreg.report.cutting import worst_section
from pcreg.report.exhibits import Change, DriftCurves, Evidence, PathCurves, shows_change
from pcreg.survey.difference.mapping import as_record
from pcreg.survey.difference.step import map_difference
from pcreg.survey.outlines import shapes_of, spots_in
from pcreg.survey.quality import record
from pcreg.survey.quality.against import UNKNOWN, Sigma
from pcreg.survey.quality.figures import Measurement
from pcreg.survey.quality.measure import Subject, clouds_of, measure
from pcreg.survey.quality.rules import cell_size
from pcreg.survey.recording.output import of_the_sensor
from pcreg.survey.run import Run
from pcreg.survey.solution import Solution
from pcreg.survey.summary import sigmas_of

_MOST_CHANGE_MAPS = 12
_PATH_POINTS = 6000  # of all the recordings
_CURVE_POINTS = 300  # about one a pixel


def gather(run: Run, solution: Solution) -> Evidence:
    groups, sigmas = solution.adjustment.groups, _sigmas(run, solution)
    subjects = [
        Subject(body, solution.working(n), int(groups[n]), sigmas[n]) for n, body in enumerate(run.bodies)
    ]
    # A body that is linked to no other may be in a frame of its own, so it is compared with none.
    placed = [
        replace(subjects[n], body=each)
        for n in np.flatnonzero(solution.placed).tolist()
        for each in run.recordings.passes_of(n, run.bodies[n])
    ]
    return Evidence(
        outlines={each.body.name: corners for each in subjects if len(corners := each.outline())},
        subjects=placed,
        measurement=_measure(placed, run),
        section=worst_section(solution, run.runner),
        drifts={
            run.bodies[number].name: DriftCurves(*bend.curves(_CURVE_POINTS))
            for number, bends in solution.adjustment.model.bends.items()
            for bend in bends
            if hasattr(bend, "curves")
        },
        paths={run.bodies[n].name: _path(run, n, solution.working(n)) for n in run.recordings.bodies},
    )


def _path(run: Run, number: int, correction: Correction) -> PathCurves:
    sketch, tracks = run.recordings.bodies[number].sketch, [each.track for each in run.recordings.sorties]
    metre = 1 / float(run.inputs.frame.metres[0])
    courses = courses_of(number, np.eye(4), sketch.points, sketch.times, tracks, metre)
    rows = np.hstack([np.vstack([each.path.times, each.path.poses]) for each in courses]).T
    rows = rows[:: 1 + len(rows) * len(run.recordings.bodies) // _PATH_POINTS]
    measured = any(each.measured for each in courses)
    times, places, correction = (
        rows[:, 0],
        rows[:, 1:4],
        of_the_sensor(correction) if measured else correction,
    )
    turns = Rotation.from_matrix(correction.linear(places, times)).as_rotvec(degrees=True)
    after = correction.move(places, times)
    own_turns = Rotation.from_quat(rows[:, 4:]).inv().apply(turns)
    return PathCurves(times, after, after - places, own_turns, bool(tracks))


def with_change(run: Run, solution: Solution, evidence: Evidence) -> Evidence:
    """What changed, once the solution is final. This writes `difference.tif`."""
    difference = map_difference(run, evidence.subjects, evidence.measurement)
    return replace(evidence, changes=_changes(solution), difference=difference)


def _sigmas(run: Run, solution: Solution) -> list[Sigma | None]:
    if not run.fixed.any():
        return [UNKNOWN] * len(run.bodies)
    # Heights are judged over the reference, since a body may be far less sure of its place beyond it.
    shapes, model = shapes_of(run.bodies, solution.adjustment.model), solution.adjustment.model
    reference = shapely.union_all(list(compress(shapes, run.fixed)))
    spots = spots_in(
        {n: shapes[n].intersection(reference) for n in np.flatnonzero(~run.fixed).tolist()}, model
    )
    heights = height_sigmas(solution.adjustment.solved, spots)
    parts = np.c_[heights, np.sqrt(np.maximum(sigmas_of(run, solution) ** 2 - heights**2, 0) / 2)].tolist()
    return [None if is_fixed else Sigma(*own) for is_fixed, own in zip(run.fixed, parts, strict=True)]


def write_quality(run: Run, evidence: Evidence) -> None:
    """Where nothing was measured, an earlier run's figures must not stay."""
    if evidence.measurement is None:
        (run.out / record.NAME).unlink(missing_ok=True)
    else:
        record.write_record(
            evidence.measurement,
            run.out,
            unit=run.inputs.frame.unit,
            crs=run.inputs.frame.crs_name,
            **as_record(evidence.difference),
        )


def _measure(subjects: list[Subject], run: Run) -> Measurement | None:
    clouds, metres_per_unit = clouds_of(each.body for each in subjects), float(run.inputs.frame.metres[0])
    if not clouds or run.inputs.frame.geocentric:
        return None
    return measure(subjects, cell_size(clouds, metres_per_unit), metres_per_unit, run.runner)


def _changes(solution: Solution) -> dict[int, Change]:
    """Of the pairs that changed most."""
    links = solution.links
    changed = [
        n
        for n, link in enumerate(links)
        if link.used and shows_change(link.match.stable_share, link.match.matches or link.agreed)
    ]
    changes = {}
    for number in sorted(changed, key=lambda n: links[n].match.stable_share)[:_MOST_CHANGE_MAPS]:
        change, target = links[number].match.change, links[number].ends[1]
        if len(change.moved):
            places = solution.poses[target].apply(change.positions)[:, :2]
            changes[number] = Change(places, change.moved, change.size)
    return changes
