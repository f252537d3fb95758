"""The step of `align` and `check` that maps the other bodies less the fixed ones."""

from dataclasses import replace

from pcreg import io
from pcreg.survey.difference.layers import Sheets
from pcreg.survey.difference.mapping import DifferenceMap, remove_older_map, write_map
from pcreg.survey.difference.pixels import compare_pixels
from pcreg.survey.quality.figures import Measurement
from pcreg.survey.quality.measure import Subject, measure
from pcreg.survey.reading.catalogue import catalogue
from pcreg.survey.run import Run


def map_difference(run: Run, subjects: list[Subject], found: Measurement | None) -> DifferenceMap | None:
    """`found` is the measurement of these subjects."""
    held = {each.group for each in subjects if each.sigma is None}
    subjects = [each for each in subjects if each.group in held]
    mapped = None
    if found is not None and any(each.sigma is not None for each in subjects):
        reference = tuple(each.body.name for each in subjects if each.sigma is None)
        sheets = _sheets(run, subjects, found)
        mapped = write_map(sheets, reference, run.inputs.frame, run.out, run.runner.workspace)
    if mapped is None or not mapped.is_written:
        remove_older_map(run.out)
    return mapped


def _sheets(run: Run, subjects: list[Subject], found: Measurement) -> Sheets:
    if all(io.is_raster(each.body.pieces[0].file.path) for each in subjects):
        return compare_pixels(subjects, run.runner)
    if run.options.exclude is not None:
        metres_per_unit = float(run.inputs.frame.metres[0])
        found = measure(_with_excluded_areas(run, subjects), found.cell, metres_per_unit, run.runner) or found
    return Sheets(found.sheets, found.cell)


def _with_excluded_areas(run: Run, subjects: list[Subject]) -> list[Subject]:
    """They are kept from the matching because they changed, so they are what the map is for."""
    files = {piece.file.key: piece.file for each in subjects for piece in each.body.pieces if piece.areas}
    again = {key: catalogue([replace(file, exclude=None)], run.runner)[0] for key, file in files.items()}
    whole = {(key, new.source_id, new.span, new.part): new for key, own in again.items() for new in own}

    def restored(subject: Subject) -> Subject:
        pieces = [whole.get((p.file.key, p.source_id, p.span, p.part), p) for p in subject.body.pieces]
        return replace(subject, body=replace(subject.body, pieces=pieces))

    return [restored(each) for each in subjects]
