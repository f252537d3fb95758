"""`pcreg view`: a survey or a pair, before and after."""

from pathlib import Path
from typing import Annotated

import typer

from pcreg.cli.console import say


def command(
    source: Annotated[
        str, typer.Argument(metavar="OUT|SOURCE", help="The output folder of `align`, or a cloud to move.")
    ],
    target: Annotated[str | None, typer.Argument(help="The cloud to register SOURCE on.")] = None,
    png: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a picture instead; needs no display.")
    ] = None,
    coarse: Annotated[
        bool, typer.Option("--coarse", help="Register a pair that starts in different frames.")
    ] = False,
) -> None:
    """Look at an aligned survey, or register two clouds and look at them.

    In the window, B switches before and after, C switches colour by tile and by residual, and Q quits.

    Examples:

        pcreg view out

        pcreg view a.laz b.laz --png pair.png
    """
    from pcreg.viewer import view

    if target is not None:
        from pcreg.runtime.cache import use_persistent_cache

        use_persistent_cache()
    view(source, target, png=png, coarse=coarse)
    if png is not None:
        say(f"Wrote {png}")
