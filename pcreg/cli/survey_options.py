"""The arguments that `align` and `check` share."""

from typing import Annotated

import typer

Paths = Annotated[
    list[str],
    typer.Argument(metavar="TILE_OR_FOLDER...", help="The clouds, or their folders; paths or URLs."),
]
Out = Annotated[
    str,
    typer.Option(
        "--out", "-o", metavar="PATH", help="The output folder, or s3://. A killed run resumes there."
    ),
]
Unit = Annotated[
    str | None,
    typer.Option(
        metavar="U", help="Overrule the files' units: m, ft or us-ft; or m,ft where heights differ."
    ),
]
SameCrs = Annotated[
    bool, typer.Option("--same-crs", help="Take the files to share one CRS, whatever they record.")
]
Trajectory = Annotated[
    list[str] | None,
    typer.Option(
        metavar="FILE", help="The sensor's path: SBET, TRJ, TUM or a table; or a folder. Repeatable."
    ),
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Start a local Dask cluster of N processes.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Join a Dask cluster that shares a disk or a bucket.")
]
