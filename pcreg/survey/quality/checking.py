"""The steps of `check`: refuse what cannot be measured, measure the bodies where they lie, and write it."""

import math
from dataclasses import asdict
from numbers import Real
from typing import Any

import numpy as np

from pcreg import io
from pcreg.errors import InputError
from pcreg.io.sources import as_source
from pcreg.survey.control.checks import check_points
from pcreg.survey.control.points import unit_notes
from pcreg.survey.quality import rules
from pcreg.survey.quality.against import UNKNOWN
from pcreg.survey.quality.cells import LEAST_POINTS
from pcreg.survey.quality.domes import domed_pairs, notes_on_domes
from pcreg.survey.quality.figures import Checked, Measurement
from pcreg.survey.quality.measure import Subject, clouds_of, measure
from pcreg.survey.quality.raster import write_rasters
from pcreg.survey.quality.record import write_record
from pcreg.survey.quality.result import Quality
from pcreg.survey.reading.bodies import Body
from pcreg.survey.reading.footprints import contact, neighbours
from pcreg.survey.run import Run

_OWN_OPTIONS = ("fixed", "by_flight_line", "trajectory", "classes", "control", "exclude", "unit", "same_crs")
_CELL_RANGE = (1e-6, 1e6)  # in any unit
_MOST_COPIED_SHARE = 0.5  # of the overlap; with more, the rest is likely to be slivers of copies too
_LINES_HINT = "use --by-flight-line to compare the flight lines inside them"


def require_settings(out: Any, cell: Any, limit: Any) -> None:
    for name, value, (low, high) in (("cell", cell, _CELL_RANGE), ("limit", limit, (0, math.inf))):
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if value is not None and not (is_number and low <= float(value) < high):
            raise InputError(f"{name} must be a positive length in the survey's unit; got {value!r}")
    if not io.is_path(out):
        return
    if any("\ud800" <= letter <= "\udfff" for letter in str(as_source(out).resolve())):
        raise InputError(f"GDAL cannot write in {str(out)!a}, whose path is not UTF-8; choose another folder")
    if (as_source(out) / "transforms.json").exists():
        raise InputError(f"{out} holds an alignment, whose report this would replace; choose another folder")


def unmoved(run: Run) -> list[Subject]:
    """Nothing is known of their registration, so the difference map finds its error in the differences."""
    return [
        Subject(body, sigma=None if held else UNKNOWN)
        for body, held in zip(run.bodies, run.fixed, strict=True)
    ]


def measure_unmoved(run: Run, cell: float | None) -> Measurement:
    frame, metres_per_unit = run.inputs.frame, float(run.inputs.frame.metres[0])
    if frame.geocentric:
        raise InputError(f"the tiles are geocentric ({frame.crs_name}), so z is no height; reproject them")
    if "overlap" not in (contacts := _contacts(run.bodies)):
        raise InputError(_why_no_overlap(run, "abut" in contacts))
    clouds = clouds_of(run.bodies)
    usual = rules.cell_size(clouds, metres_per_unit)
    side = usual if cell is None else float(cell)
    advice = f"the points' spacing suits a --cell of {usual:g}"
    if side**2 * max(rules.point_density([cloud]) for cloud in clouds) < LEAST_POINTS / 2:
        raise InputError(f"a cell of {side:g} {frame.unit} holds too few points for a plane; {advice}")

    found = measure(unmoved(run), side, metres_per_unit, run.runner, keeps_cells=True)
    if found is None:
        if side == usual:
            advice = (
                "they lie on different floors, or their overlaps are too narrow or sparse for this --cell"
            )
        raise InputError(f"no two {_noun(run)}s both cover cells of {side:g} {frame.unit}: {advice}")
    areas = [pair.overlap_area for pair in found.pairs]
    if np.average([pair.copy for pair in found.pairs], weights=areas) > _MOST_COPIED_SHARE:
        hint = (
            "check the files for points that were stored twice" if run.options.by_flight_line else _LINES_HINT
        )
        raise InputError(
            f"the {_noun(run)}s overlap with the very same points, and a copy always agrees; {hint}"
        )
    return found


def _noun(run: Run) -> str:
    if all(piece.part is not None for body in run.bodies for piece in body.pieces):
        return "scan"
    return "flight line" if run.options.by_flight_line else "tile"


def _contacts(bodies: list[Body]) -> set[str]:
    """The ways in which bodies meet, as far as the first overlap."""
    footprints = [(body, piece.footprint) for body in bodies for piece in body.pieces if piece.footprint]
    found = set()
    for i, j in neighbours([footprint.bounds for _, footprint in footprints]):
        if footprints[i][0] is not footprints[j][0]:
            found.add(contact(footprints[i][1], footprints[j][1]))
        if "overlap" in found:
            break
    return found


def _why_no_overlap(run: Run, abut: bool) -> str:
    if any(piece.areas for body in run.bodies for piece in body.pieces):
        return f"the {_noun(run)}s have no overlap outside the areas that {run.options.exclude} excludes"
    cause = f"the {_noun(run)}s {'only abut' if abut else 'overlap nowhere'}, so there is nothing to compare"
    if run.unreadable:
        return f"{cause}; {len(run.unreadable)} could not be read: {next(iter(run.unreadable.values()))}"
    return f"{cause}; {_LINES_HINT}" if _noun(run) == "tile" else cause


def write_results(
    run: Run, found: Measurement, limit: float | None, change: dict[str, Any]
) -> tuple[Quality, Checked]:
    """Write the rasters and `quality.json`. Returns the result, and what else its page shows."""
    points, notes = ((), []) if run.control is None else (check_points(run), unit_notes(run))
    notes += notes_on_domes(domed_pairs(found, float(run.inputs.frame.metres[0])), run.inputs.frame.unit)
    frame, errors = run.inputs.frame, [point.after for point in points if point.after is not None]
    about = {
        "limit": None if limit is None else float(limit),
        "check_rmse": float(np.sqrt(np.mean(np.square(errors)))) if errors else None,
        "unit": frame.unit,
        "crs": frame.crs_name,
        "failed": run.unreadable,
        "notes": (*run.doubts, *run.notes, *notes),
    }
    options = {name: getattr(run.options, name) for name in _OWN_OPTIONS}
    options["fixed"] = run.inputs.fixed  # by name: a client has no use for the surveyor's folders
    write_rasters(found, frame.crs, frame.unit, run.out, run.runner.workspace)
    write_record(
        found, run.out, **about, **change, options=options, control=[asdict(point) for point in points]
    )

    fields: dict[str, Any] = vars(found.overall) | about
    quality = Quality(**fields, pairs=found.pairs, cell=found.cell, control=points, out=run.out)
    paired = {name for pair in found.pairs for name in (pair.source, pair.target)}
    shown = [body for body in run.bodies if body.name in paired or not body.sliver]
    outlines = {body.name: corners for body in shown if len(corners := Subject(body).outline())}
    count = sum(body.count for body in run.bodies)
    options |= {"cell": found.cell, "limit": quality.limit}
    checked = Checked(
        found, outlines, _noun(run), count, float(frame.metres[0]), frame.vertical_unit, options
    )
    return quality, checked
