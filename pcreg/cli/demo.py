"""`pcreg demo`: the main job on a simulated survey, where the true answer is known."""

from pathlib import Path
from typing import Annotated

import typer

from pcreg.cli.console import print_table, quoted, say
from pcreg.errors import InputError, require_choice

COLUMNS, ROWS, FIXED = 3, 3, "t1_1.laz"
TILES = {f"t{column}_{row}.laz" for column in range(COLUMNS) for row in range(ROWS)}
FLIGHT, BORESIGHT = "flight.laz", (0.12, -0.08, 0.2)
MARKER = ".pcreg-demo"


def command(
    job: Annotated[
        str, typer.Argument(metavar="[JOB]", help="tiles, or drone for a flight with its trajectory.")
    ] = "tiles",
    out: Annotated[
        Path, typer.Option("--out", "-o", help="A new or empty folder, or that of an earlier demo.")
    ] = Path("pcreg-demo"),
) -> None:
    """Simulate a small survey, align it, and compare the result with the truth. Needs no download."""
    require_choice("the demo", job, ("tiles", "drone"))
    _claim(out, {FLIGHT} if job == "drone" else TILES)
    if job == "drone":
        aligned = _calibrate_drone(out)
        hints = [
            f"pcreg check {quoted(out / 'input')} --by-flight-line -o checked",
            "pcreg align YOUR_FLIGHT.laz --trajectory YOUR_SBET.out -o out",
        ]
    else:
        aligned = _align_block(out)
        hints = [
            f"pcreg fit {quoted(_fit_features(out))}",
            "pcreg align YOUR_TILES -o out    (add --by-flight-line where the tiles only abut)",
        ]
    print(f"\nOpen the report: {(out / 'report.html').resolve()}\n\nThen try:")
    print(f"  pcreg view {quoted(out)}    (add --png view.png where there is no display)")
    print(*(f"  {hint}" for hint in hints), sep="\n")
    if not aligned:
        raise typer.Exit(1)


def _claim(out: Path, ours: set[str]) -> None:
    """Write only where nothing of the user's can be lost."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; give -o a new or empty folder")
    clouds = {path.name for folder in ("input", "tiles") for path in (out / folder).glob("[!.]*")}
    if out.exists() and any(out.iterdir()) and not ((out / MARKER).is_file() and clouds <= ours):
        raise InputError(
            f"{out} holds files that the demo did not make for this job; give -o a new or empty folder"
        )
    out.mkdir(parents=True, exist_ok=True)
    (out / MARKER).write_text("Made by `pcreg demo`, which may write here again.\n")


def _align_block(out: Path) -> bool:
    import numpy as np

    from pcreg.cli.align import run_and_print
    from pcreg.demo import simulate

    say(f"Simulating {COLUMNS * ROWS} airborne tiles, all but {FIXED} misplaced by 0.3 m and 0.1°")
    truths = simulate.write_block(out / "input", COLUMNS, ROWS, fixed=FIXED, crs=simulate.CRS)
    survey = run_and_print([out / "input" / name for name in truths], out, fixed=[FIXED])
    rows = []
    for tile in survey.tiles:
        points, truth = truths[tile.name]
        after = None if tile.matrix is None else simulate.true_error(tile.matrix, truth, points)
        errors = (simulate.true_error(np.eye(4), truth, points), after, tile.sigma)
        rows.append([tile.name, *("-" if error is None else f"{1000 * error:.1f}" for error in errors)])
    print("\nThe true error of each tile, known here because the survey is simulated (RMS, mm):")
    print_table(["tile", "before", "after", "predicted"], rows)
    return survey.ok


def _calibrate_drone(out: Path) -> bool:
    from pcreg.cli.align import run_and_print
    from pcreg.demo import recording
    from pcreg.io import read

    say("Simulating a drone's flight: one file, with a boresight error and a wandering navigation")
    true = recording.survey_flight()
    reported = true.wandering()
    scan = recording.Rig(boresight=BORESIGHT, rate=8000).record(true, reported)
    cloud, sbet = (
        scan.write(out / "input" / FLIGHT),
        recording.write_sbet(out / "sbet.out", reported, geoid=47),
    )
    survey = run_and_print([cloud], out, trajectory=[sbet])
    print("\nThe truth, known here because the flight is simulated:")
    found = (f"{value:+.4f}" for value in survey.scanners[0].boresight)
    rows = [["true", *(f"{value:+.4f}" for value in BORESIGHT)], ["found", *found]]
    print_table(["boresight °", "roll", "pitch", "heading"], rows)
    before, after = (1000 * scan.misshapen(p) for p in (scan.points, read(out / "tiles" / FLIGHT).points))
    print(f"The points were {before:.0f} mm from their true shape, and are now {after:.1f} mm (RMS).")
    return survey.ok


def _fit_features(out: Path) -> Path:
    from importlib.resources import files

    import numpy as np

    from pcreg import fit
    from pcreg.io import atomic_write, read_ties

    path = out / "lidar_features.csv"
    with atomic_write(path) as temporary:
        temporary.write_bytes((files("pcreg.demo") / path.name).read_bytes())
    ties = read_ties(path)
    control = ~ties.is_check
    found = fit(ties.source[control], ties.target[control])
    misses = np.linalg.norm(found.transform.apply(ties.source) - ties.target, axis=1)
    print("\nKnown pairs: LIDAR features of Wang et al. (2014), as printed by Zeng et al. (2020):")
    rows = [
        ("scale", f"{found.transform.scale:.7f}"),
        ("Gibbs vector", " ".join(f"{value:.7f}" for value in found.transform.gibbs)),
        ("translation (m)", " ".join(f"{value:.4f}" for value in found.transform.translation)),
        ("sigma0 (m)", f"{found.sigma0:.4f}"),
    ]
    for role, chosen in (("control", control), ("check", ties.is_check)):
        rows.append(
            (f"RMS at {chosen.sum()} {role} points (m)", f"{np.sqrt(np.mean(misses[chosen] ** 2)):.4f}")
        )
    for name, value in rows:
        print(f"  {name:<30}{value}")
    return path
