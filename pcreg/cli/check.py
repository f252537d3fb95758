"""`pcreg check`: how well a survey's tiles or flight lines agree, without moving them."""

import warnings
from typing import Annotated

import typer

from pcreg.cli.console import say
from pcreg.cli.progress import progress_display
from pcreg.cli.survey_options import Out, Paths, SameCrs, Scheduler, Trajectory, Unit, Workers

_MOST_FAILURES = 8


def command(
    paths: Paths,
    out: Out,
    fixed: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A reference to map the signed difference from. Repeatable."),
    ] = None,
    by_flight_line: Annotated[
        bool,
        typer.Option("--by-flight-line", help="Compare the flight lines across the files, not the files."),
    ] = False,
    trajectory: Trajectory = None,
    cell: Annotated[
        float | None,
        typer.Option(
            metavar="SIZE", help="The map's cell, in the survey's unit. It follows the point spacing."
        ),
    ] = None,
    limit: Annotated[
        float | None, typer.Option(metavar="RMSDZ", help="Exit with status 1 if rmsdz is over this.")
    ] = None,
    control: Annotated[
        str | None, typer.Option(metavar="FILE", help="Surveyed check points: x y z, and id.")
    ] = None,
    classes: Annotated[
        list[str] | None, typer.Option(metavar="2,6", help="Measure these LAS classes only.")
    ] = None,
    exclude: Annotated[
        str | None, typer.Option(metavar="FILE", help="GeoJSON areas to leave out of the measure.")
    ] = None,
    unit: Unit = None,
    same_crs: SameCrs = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Map and measure the height differences in every overlap. Nothing is moved.

    Example: pcreg check tiles/ --by-flight-line -o checked

    Example: pcreg check aligned/tiles --by-flight-line --limit 0.03 -o checked
    """
    from pcreg.pipeline import check

    with progress_display() as progress, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of the files could not be checked")  # each is named below
        quality = check(
            paths,
            out,
            fixed=fixed,
            by_flight_line=by_flight_line,
            trajectory=trajectory,
            cell=cell,
            limit=limit,
            control=control,
            classes=",".join(classes) if classes else None,
            exclude=exclude,
            unit=unit,
            same_crs=same_crs,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    print(quality)
    for cause in list(quality.failed.values())[:_MOST_FAILURES]:
        say(f"failed: {cause}", "red")
    if len(quality.failed) > _MOST_FAILURES:
        say(f"quality.json lists {len(quality.failed) - _MOST_FAILURES} more files that failed.", "red")
    for note in quality.notes:
        say(f"note: {note}")
    names = ("report.html", "quality.json", "separation.tif", "difference.tif")
    *others, last = (str(path) for name in names if (path := quality.out / name).exists())
    say(f"wrote {', '.join(others)} and {last}")
    if not quality.ok:
        raise typer.Exit(1)
