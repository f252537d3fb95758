"""`pcreg export`: print a stored transform for another program."""

from typing import Annotated

import typer

from pcreg.cli.console import say
from pcreg.errors import require_choice


def command(
    transform: Annotated[
        str,
        typer.Argument(
            metavar="TRANSFORM", help="A 4×4 text matrix, the JSON of fit or align, or align's output folder."
        ),
    ],
    kind: Annotated[
        str, typer.Option("--to", metavar="KIND", help="proj, proj-coordinate-frame, pdal or cloudcompare.")
    ],
    name: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The tile, flight line, scan or pair to export, where there are several."
        ),
    ] = None,
    inverse: Annotated[bool, typer.Option("--inverse", help="Export the transform that undoes it.")] = False,
) -> None:
    """Print a transform at full precision for PROJ, PDAL or CloudCompare.

    Example: pcreg export out --name tile.laz --to pdal > pipeline.json
    """
    from pcreg import io

    require_choice("--to", kind, io.EXPORT_CAUTIONS)
    stored = io.load_transform(transform, name)
    text = io.export_text((stored.inverse() if inverse else stored).matrix, kind)
    print(text)
    for note in stored.notes:
        say(f"warning: {note}", "yellow")
    if text.startswith("+proj=affine"):
        say("This is affine, not Helmert: the matrix is rounded, sheared, or for heights in another unit.")
    else:
        say(io.EXPORT_CAUTIONS[kind])
