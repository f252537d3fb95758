"""Write `transforms.json`. `pcreg.io.alignment` reads it."""

import json
from typing import Any

from pcreg import io
from pcreg.correction.stored import stored_bends
from pcreg.io.lines import NO_POINTS
from pcreg.survey.output import new_crss
from pcreg.survey.reading.bodies import Body
from pcreg.survey.result import Survey
from pcreg.survey.run import Run
from pcreg.survey.solution import Solution
from pcreg.version import __version__

_FIGURES = ("rms_before", "rms_after", "check_rmse", "datum", "notes", "doubts")


def write_transforms(run: Run, solution: Solution, survey: Survey, outputs: dict[str, str]) -> None:
    by_line, bodies = run.options.by_flight_line, {body.name: body for body in run.bodies}
    number = {body.name: n for n, body in enumerate(run.bodies)}
    corrections = [None if t.matrix is None else solution.correction(number[t.name]) for t in survey.tiles]
    shared, bends = stored_bends(corrections, run.options.drift, bool(run.options.trajectory))
    placed = new_crss(run, solution)
    document = {
        "format": shared.pop("format"),
        "version": __version__,
        "unit": survey.unit,
        "height_unit": survey.height_unit,
        "crs": survey.crs,
        "by_flight_line": by_line,
        **({"clock": run.clock.as_json()} if run.clock.sessions else {}),
        "options": survey.options,
        **{name: getattr(survey, name) for name in _FIGURES},
        "tiles": [
            vars(tile) | _points_of(bodies.get(tile.name), by_line) | own
            for tile, own in zip(survey.tiles, bends, strict=True)
        ],
        **shared,
        **({"scanners": [vars(each) for each in survey.scanners]} if run.options.trajectory else {}),
        "pairs": [vars(pair) for pair in survey.pairs],
        "control": [vars(point) for point in survey.control],
        "targets": [target.as_json() for target in survey.targets],
        "files": [
            {"name": name, "path": str(path), "output": f"tiles/{outputs[name]}" if name in outputs else None}
            | ({"crs": placed[name]} if name in placed else {})
            for name, path in zip(run.inputs.names, run.inputs.paths, strict=True)
        ],
    }
    with io.atomic_write(run.out / "transforms.json") as temporary:
        temporary.write_text(_a_record_a_line(document), encoding="ascii")


def _points_of(body: Body | None, by_line: bool) -> dict[str, Any]:
    """Which points the body holds. Among lines, whatever is no line has an id that fits no point."""
    line = body.selector if body and body.selector and body.is_line else NO_POINTS
    keys: dict[str, Any] = {"source_id": line.source_id, "gps_time": line.span} if by_line else {}
    if body and not body.is_line and (by_line or body.selector):
        keys |= {"file": body.pieces[0].file.name, "part": body.pieces[0].part}
    return keys


def _a_record_a_line(document: dict[str, Any]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, list) and value:
            return "[\n  " + ",\n  ".join(map(text, value)) + "\n ]"
        return json.dumps(value, allow_nan=False, default=lambda array: array.tolist())

    return "{\n" + ",\n".join(f" {text(name)}: {text(value)}" for name, value in document.items()) + "\n}\n"
