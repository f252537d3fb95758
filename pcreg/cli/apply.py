"""`pcreg apply`: move a cloud by a stored transform."""

from typing import Annotated

import typer

from pcreg.cli.console import say


def command(
    transform: Annotated[
        str,
        typer.Argument(
            metavar="TRANSFORM", help="A 4×4 text matrix, the JSON of fit or align, or align's output folder."
        ),
    ],
    cloud: Annotated[str, typer.Argument(metavar="INPUT", help="The cloud to move.")],
    output: Annotated[
        str,
        typer.Option(
            "--output", "-o", metavar="PATH", help="The file to write; its extension chooses the format."
        ),
    ],
    inverse: Annotated[bool, typer.Option("--inverse", help="Undo the transform instead.")] = False,
    name: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The tile, flight line, scan or pair whose transform to use, if not INPUT's own.",
        ),
    ] = None,
) -> None:
    """Move a cloud by a stored transform, and change nothing else in it.

    Example: pcreg apply out/transforms.json tile.laz -o moved.laz
    """
    from pcreg.io.applying import write_applied
    from pcreg.io.sources import as_source

    def warn(caution: str) -> None:
        say(f"warning: {caution}", "yellow")

    written = write_applied(transform, as_source(cloud), as_source(output), inverse, name, warn)
    for note in written.notes:
        say(f"note: {note}")
    say(f"wrote {written.path}")
