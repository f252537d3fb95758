"""`pcreg align`: a folder of tiles or flight lines, into one consistent block."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pcreg.cli.console import say
from pcreg.cli.progress import progress_display
from pcreg.cli.survey_options import Out, Paths, SameCrs, Scheduler, Trajectory, Unit, Workers

if TYPE_CHECKING:
    from pcreg.survey import Survey


def command(
    paths: Paths,
    out: Out,
    fixed: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A tile, line, scan or reference that must not move. Repeatable."),
    ] = None,
    model: Annotated[
        str, typer.Option(metavar="M", help="rigid, similarity, level (shift and yaw), shift or vertical.")
    ] = "rigid",
    by_flight_line: Annotated[
        bool, typer.Option("--by-flight-line", help="Move each flight line across the files, not each file.")
    ] = False,
    drift: Annotated[
        bool, typer.Option("--drift", help="Correct each line, or continuous recording, smoothly in time.")
    ] = False,
    trajectory: Trajectory = None,
    warp: Annotated[
        bool, typer.Option("--warp", help="Also take out doming and other slow distortion in space.")
    ] = False,
    coarse: Annotated[bool, typer.Option("--coarse", help="Search any rotation and offset first.")] = False,
    control: Annotated[
        str | None, typer.Option(metavar="FILE", help="Surveyed ground points: x y z, and id, sigma, role.")
    ] = None,
    targets: Annotated[
        str | None, typer.Option(metavar="FILE", help="Targets as each scan saw them: scan id x y z.")
    ] = None,
    exclude: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="GeoJSON areas to keep out of the matching. All points move."),
    ] = None,
    pairs: Annotated[
        str | None, typer.Option(metavar="FILE", help="Match only these pairs: two names a row.")
    ] = None,
    classes: Annotated[
        list[str] | None,
        typer.Option(metavar="2,6", help="Match on these LAS classes only. All points move."),
    ] = None,
    unit: Unit = None,
    same_crs: SameCrs = False,
    no_write: Annotated[
        bool, typer.Option("--no-write", help="Write the transforms and the report, but no tiles.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Annotated[str, typer.Option(metavar="D", help="auto, cpu or gpu.")] = "auto",
    precision: Annotated[
        str, typer.Option(metavar="P", help="float64, or float32 for cards that are slow in float64.")
    ] = "float64",
) -> None:
    """Align overlapping tiles, flight lines or scans as one network, and report how well they fit.

    Example: pcreg align a.laz b.laz --fixed b.laz -o out

    Example: pcreg align tiles/ --by-flight-line --control ground.csv -o out

    Example: pcreg align flight.laz --trajectory sbet.out -o out

    Example: pcreg align 2024.tif --fixed 2019.laz --warp -o out

    Example: pcreg align site.e57 --targets spheres.csv -o out
    """
    survey = run_and_print(
        paths,
        out,
        fixed=fixed,
        model=model,
        by_flight_line=by_flight_line,
        drift=drift,
        trajectory=trajectory,
        warp=warp,
        coarse=coarse,
        targets=targets,
        exclude=exclude,
        same_crs=same_crs,
        control=control,
        pairs=pairs,
        classes=classes or None,
        unit=unit,
        no_write=no_write,
        workers=workers,
        scheduler=scheduler,
        device=device,
        precision=precision,
    )
    from pcreg.io.sources import as_source

    names = [
        "report.html",
        "transforms.json",
        "quality.json",
        "difference.tif",
        *["tiles"] * (not no_write),
        *["trajectories"] * bool(trajectory),
    ]
    *others, last = (str(path) for name in names if (path := as_source(out) / name).exists())
    say(f"wrote {', '.join(others)} and {last}")
    if not survey.ok:
        raise typer.Exit(1)


def run_and_print(paths: list[Any], out: str | Path, **options: Any) -> "Survey":
    from pcreg.pipeline import align
    from pcreg.runtime.cache import use_persistent_cache
    from pcreg.survey.result import as_text, remarks_on

    use_persistent_cache()
    with progress_display() as progress, warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", r"\d+ of \d+ were not aligned|The result is in doubt"
        )  # each is named below
        survey = align(paths, out, progress=progress, **options)
    print(as_text(survey))
    for status, remark in remarks_on(survey):
        say(remark, "red" if status == "failed" else "yellow")
    for note in survey.notes:
        say(f"note: {note}")
    for doubt in survey.doubts:
        say(f"warning: {doubt}", "red")
    return survey
