"""The whole jobs, from top to bottom."""

import os
import warnings
from collections.abc import Iterable

from pcreg.errors import PcregWarning
from pcreg.report.check_page import write_check_report
from pcreg.survey.difference.mapping import as_record
from pcreg.survey.difference.step import map_difference
from pcreg.survey.options import Options
from pcreg.survey.quality.checking import measure_unmoved, require_settings, unmoved, write_results
from pcreg.survey.quality.result import Quality
from pcreg.survey.result import Survey
from pcreg.survey.run import Run, start_run
from pcreg.survey.running.execution import Progress

_Path = str | os.PathLike[str]


def align(
    paths: _Path | Iterable[_Path],
    out: _Path,
    *,
    fixed: _Path | int | Iterable[_Path | int] | None = None,
    model: str = "rigid",
    pairs: _Path | None = None,
    coarse: bool = False,
    by_flight_line: bool = False,
    drift: bool = False,
    trajectory: _Path | Iterable[_Path] | None = None,
    warp: bool = False,
    control: _Path | None = None,
    targets: _Path | None = None,
    exclude: _Path | None = None,
    classes: int | str | Iterable[int] | None = None,
    unit: str | None = None,
    same_crs: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    no_write: bool = False,
    device: str = "auto",
    precision: str = "float64",
    progress: Progress | None = None,
) -> Survey:
    """Align files, or folders of them, as one network.

    Writes `tiles/`, `transforms.json`, `quality.json`, `report.html`, and with a reference `difference.tif`.
    The options are those of `pcreg align`. `progress` is called with a stage's name, the tasks that are
    done and their number. A refused call raises ValueError. A bad tile gets its status, and one warning.
    """
    options = Options.among(locals())
    options.require_engine()
    from pcreg.survey.matching.preloading import preload_kernel  # it loads JAX

    with start_run(paths, out, options, progress, preload_kernel) as run:
        run.require_something_to_align()
        survey = _align(run)
    _warn_of_failures(survey)
    return survey


def _align(run: Run) -> Survey:
    # Imported here, since they load JAX and `check` does without it.
    from pcreg.report import evidence
    from pcreg.report.page import write_report
    from pcreg.survey.bending import bend
    from pcreg.survey.buffers import set_copies_aside
    from pcreg.survey.control.ground import tie_to_control
    from pcreg.survey.drift.step import drifting_lines
    from pcreg.survey.harm import never_worse, put_back, worse_on_the_map
    from pcreg.survey.matching.rounds import match_overlaps
    from pcreg.survey.output import write_tiles, write_trajectories
    from pcreg.survey.recording.step import recorded_paths
    from pcreg.survey.summary import summarise
    from pcreg.survey.targets.outcome import with_stations_and_targets
    from pcreg.survey.targets.step import match_on_targets
    from pcreg.survey.transforms_json import write_transforms
    from pcreg.survey.warping import warped_bodies, with_domes_named

    matched = match_overlaps(run) if run.options.targets is None else match_on_targets(run)
    matched = never_worse(matched, run.options.by_flight_line)
    terms = warped_bodies if run.options.warp else recorded_paths if run.recordings else drifting_lines
    solution = (
        bend(run, matched, terms) if run.options.drift or run.options.warp else tie_to_control(run, matched)
    )
    drawn = evidence.gather(run, solution := set_copies_aside(run, solution))
    if (worse := worse_on_the_map(drawn.subjects, solution, drawn.measurement)).any():
        solution = set_copies_aside(run, tie_to_control(run, put_back(matched, worse)))
        drawn = evidence.gather(run, solution)
    solution = with_domes_named(run, solution, drawn.measurement)
    drawn = evidence.with_change(run, solution, drawn)

    survey = with_stations_and_targets(run, solution, summarise(run, solution))
    survey, outputs = write_tiles(run, solution, survey)
    write_trajectories(run, solution)
    write_transforms(run, solution, survey, outputs)
    evidence.write_quality(run, drawn)
    write_report(survey, drawn, run.out / "report.html")
    return survey


def _warn_of_failures(survey: Survey) -> None:
    if bad := [tile for tile in survey.tiles if tile.status in ("failed", "isolated")]:
        tally = f"{len(bad)} of {len(survey.tiles)} were not aligned"
        warnings.warn(f"{tally}; the first is {bad[0].name}: {bad[0].message}", PcregWarning, stacklevel=3)
    elif survey.doubts:
        warnings.warn(f"The result is in doubt. {survey.doubts[0]}", PcregWarning, stacklevel=3)


def check(
    paths: _Path | Iterable[_Path],
    out: _Path,
    *,
    fixed: _Path | int | Iterable[_Path | int] | None = None,
    by_flight_line: bool = False,
    trajectory: _Path | Iterable[_Path] | None = None,
    cell: float | None = None,
    limit: float | None = None,
    control: _Path | None = None,
    classes: int | str | Iterable[int] | None = None,
    exclude: _Path | None = None,
    unit: str | None = None,
    same_crs: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Quality:
    """Measure every overlap, and move nothing. Writes `separation.tif`, `quality.json` and `report.html`.

    With a `fixed` reference it also writes `difference.tif`.
    The options are those of `pcreg check`, and `progress` is as in `align`. A refused call raises ValueError.
    The result's `ok` is false if `rmsdz` is over `limit`, or if a file cannot be read, which also warns.
    """
    options = Options.among(locals() | {"no_write": True})
    require_settings(out, cell, limit)
    with start_run(paths, out, options, progress) as whole:
        run = whole.by_passes()
        measurement = measure_unmoved(run, cell)
        change = map_difference(run, unmoved(run), measurement)
        quality, checked = write_results(run, measurement, limit, as_record(change))
        write_check_report(quality, checked, change, run.out / "report.html")
    if failed := list(quality.failed.values()):
        message = f"{len(failed)} of the files could not be checked; the first: {failed[0]}"
        warnings.warn(message, PcregWarning, stacklevel=2)
    return quality
