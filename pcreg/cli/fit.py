"""`pcreg fit`: the transform between tie points, or the poses of many scans on their targets."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pcreg.cli.console import say
from pcreg.errors import InputError, require_choice

if TYPE_CHECKING:
    from pcreg.io.tables.targets import TargetTable


def command(
    source: Annotated[
        str,
        typer.Argument(
            metavar="TABLE|SOURCE", help="A table of ties or of targets, or the source points alone."
        ),
    ],
    target: Annotated[
        str | None, typer.Argument(help="The target points, matched by id, or else by their order.")
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(
            metavar="M",
            help="similarity, rigid, level (shift and yaw) or shift. Ties are similarity, targets rigid.",
        ),
    ] = None,
    fixed: Annotated[
        list[str] | None, typer.Option(metavar="SCAN", help="For targets: the scan whose frame is kept.")
    ] = None,
    method: Annotated[str, typer.Option(help="auto, svd, quaternion, cayley or wtls.")] = "auto",
    errors: Annotated[
        str,
        typer.Option(help="The frame that holds the errors: both, target, source, or two variances as 1,4."),
    ] = "both",
    scale: Annotated[
        str, typer.Option(help="auto (as the model says), free, fixed, sum, rms or regression.")
    ] = "auto",
    robust: Annotated[
        bool, typer.Option("--robust", help="Find blunders, name them and leave them out.")
    ] = False,
    threshold: Annotated[
        float | None,
        typer.Option(metavar="D", help="The largest residual of a right tie. Implies --robust."),
    ] = None,
    convention: Annotated[
        str, typer.Option(help="Of the angles: position_vector or coordinate_frame.")
    ] = "position_vector",
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, which `pcreg apply` reads.")] = False,
    device: Annotated[str, typer.Option(help="auto, cpu or gpu.")] = "auto",
    precision: Annotated[str, typer.Option(help="float64 or float32.")] = "float64",
    view: Annotated[
        bool, typer.Option("--view", help="Show the ties and their residuals in a window.")
    ] = False,
    png: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save that view; needs no display.")
    ] = None,
) -> None:
    """Fit the transform between points known in two frames, or adjust many scans on their targets.

    A table of ties has the columns source_x source_y source_z target_x target_y target_z.
    It may have id, weight, role (control or check) and pair (many problems in one table).

    A table of targets has the columns scan id x y z, and maybe sigma.

    Examples:

        pcreg fit ties.csv --robust

        pcreg fit local.txt national.txt --errors target --json > datum.json

        pcreg fit targets.csv --fixed station1 --robust
    """
    from pcreg.cli import fit_json, fit_text
    from pcreg.fitting.ties import fit_ties
    from pcreg.io.sources import as_source, is_address
    from pcreg.io.tables.targets import TargetTable
    from pcreg.io.tables.ties import read_tie_lists, read_ties_or_targets
    from pcreg.runtime.cache import use_persistent_cache
    from pcreg.status import Status
    from pcreg.transform import CONVENTIONS

    require_choice("--convention", convention, CONVENTIONS)
    if threshold is not None and not 0 < threshold < float("inf"):
        raise InputError(f"--threshold must be a distance above 0; got {threshold}")
    tables = [as_source(path) for path in (source, target) if path is not None]
    ties = read_ties_or_targets(*tables) if target is None else read_tie_lists(*tables)
    if isinstance(ties, TargetTable):
        for_ties = {"--method": method != "auto", "--errors": errors != "both", "--view": view, "--png": png}
        for_ties |= {"--device": device not in ("auto", "cpu"), "--precision": precision != "float64"}
        if given := [option for option, is_given in for_ties.items() if is_given]:
            raise InputError(f"{given[0]} is for ties, and {tables[0]} is a table of targets")
        _fit_targets(ties, fixed, model or "rigid", scale, threshold or robust, as_json, convention)
        return
    if fixed:
        raise InputError(f"--fixed is for a table of targets, and {tables[0]} has no columns scan id x y z")
    if (view or png) and len(set(ties.pairs or ())) > 1:
        raise InputError("--view and --png show one problem, and this table's pair column names several")
    if png and png.exists() and any(png.samefile(path) for path in tables if not is_address(path)):
        raise InputError(f"--png {png} is one of the inputs; give the picture another name")
    for note in ties.notes:
        say(note)

    use_persistent_cache()
    options = {"method": method, "errors": _errors(errors), "scale": scale, "robust": threshold or robust}
    fits = fit_ties(ties, **options, model=model or "similarity", device=device, precision=precision)
    (fit_json if as_json else fit_text).print_fits(fits, convention)
    for fit in fits:
        for message in fit.warnings():
            say(f"warning: {message}", "yellow")
    if any(fit.status != Status.OK for fit in fits):
        raise typer.Exit(1)

    if view or png:
        from pcreg.viewer import view_ties

        (fit,) = fits
        for picture in [png] * bool(png) + [None] * view:
            view_ties(fit.source, fit.target, fit.transform, fit.ids, ~fit.is_blunder, picture, fit.is_check)


def _fit_targets(
    table: "TargetTable",
    fixed: list[str] | None,
    model: str,
    scale: str,
    robust: bool | float,
    as_json: bool,
    convention: str,
) -> None:
    from pcreg.cli.fit_targets import print_json, print_text
    from pcreg.survey.targets.api import fit_table

    for note in table.notes:
        say(note)
    fit = fit_table(table, fixed, model, scale, robust)
    (print_json if as_json else print_text)(fit, convention)
    for message in fit.warnings:
        say(f"warning: {message}", "yellow")
    if not fit.ok:
        raise typer.Exit(1)


def _errors(text: str) -> str | tuple[float, ...]:
    try:
        return tuple(float(variance) for variance in text.split(","))
    except ValueError:
        return text
