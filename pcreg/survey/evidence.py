"""Gather what the report of `align` draws."""

import numpy as np

from pcreg.survey.exhibits import Change, DriftCurves, Evidence, shows_change
from pcreg.survey.quality import record
from pcreg.survey.quality.figures import Measurement
from pcreg.survey.quality.measure import Subject, clouds_of, measure
from pcreg.survey.quality.rules import cell_size
from pcreg.survey.run import Run
from pcreg.survey.section import worst_section
from pcreg.survey.solution import Solution

_MOST_CHANGE_MAPS = 12
_CURVE_POINTS = 300  # about one a pixel


def gather(run: Run, solution: Solution) -> Evidence:
    groups = solution.adjustment.groups
    subjects = [
        Subject(body, solution.working(number), int(groups[number])) for number, body in enumerate(run.bodies)
    ]
    # A body that is linked to no other may be in a frame of its own, so it is compared with none.
    sizes = np.bincount(groups)
    return Evidence(
        outlines={each.body.name: corners for each in subjects if len(corners := each.outline())},
        measurement=_measure([each for each in subjects if sizes[each.group] > 1], run),
        section=worst_section(solution, run.runner),
        changes=_changes(solution),
        drifts={
            run.bodies[n].name: DriftCurves(*d.curves(_CURVE_POINTS)) for n, d in solution.drifts.items()
        },
    )


def write_quality(run: Run, evidence: Evidence) -> None:
    """Where nothing was measured, an earlier run's figures must not stay."""
    if evidence.measurement is None:
        (run.out / record.NAME).unlink(missing_ok=True)
    else:
        record.write_record(
            evidence.measurement, run.out, unit=run.inputs.frame.unit, crs=run.inputs.frame.crs_name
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
        if link.used and shows_change(link.match.stable_share, link.match.matches)
    ]
    changes = {}
    for number in sorted(changed, key=lambda n: links[n].match.stable_share)[:_MOST_CHANGE_MAPS]:
        change, target = links[number].match.change, links[number].ends[1]
        if len(change.moved):
            places = solution.poses[target].apply(change.positions)[:, :2]
            changes[number] = Change(places, change.moved, change.size)
    return changes
