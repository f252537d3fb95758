"""What an alignment found. Lengths are in the survey's horizontal unit, unless a field says otherwise."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from pcreg.errors import listed
from pcreg.survey.targets.findings import Target

_MOST_ROWS, _MOST_REMARKS = 30, 8


@dataclass(frozen=True)
class Tile:
    """A file, one scan of a file, or a flight line across the files."""

    name: str
    status: str  # fixed | aligned | partial | isolated | failed
    matrix: Float[np.ndarray, "4 4"] | None  # acts on the file's own coordinates; None if it was not solved
    centre: Float[np.ndarray, "3"] | None  # in the file's own coordinates; None if it could not be read
    shift: Float[np.ndarray, "3"] | None  # how far the centre moves, in each axis's own unit
    sigma: float | None  # the expected RMS error of its points, against the datum
    undetermined: tuple[str, ...]
    message: str  # why it has this status, and what to do; empty when all is well
    points: int
    turn: Float[np.ndarray, "3"] | None  # degrees about x, y and z
    scale: float | None
    group: int | None  # tiles that are linked, directly or not, share a group and a datum
    station: Float[np.ndarray, "3"] | None = None  # where the scanner stood, in the file's own coordinates


@dataclass(frozen=True)
class Pair:
    """Two overlapping tiles. Separations are robust RMS distances along the normal, on smooth surfaces."""

    source: str
    target: str
    status: str  # ok | partial | rejected (it disagrees with its loops) | a failed Status, in lower case
    matches: int
    rms_before: float | None
    rms_after: float | None
    message: str
    stable_share: float | None = None  # how much of the overlap stood still, from 0 to 1


@dataclass(frozen=True)
class ControlPoint:
    id: str
    role: str  # control | check
    position: Float[np.ndarray, "3"]
    # The scanned surface less the point, along the upward normal. None where there is no smooth surface.
    before: float | None
    after: float | None
    tiles: tuple[str, ...]
    message: str


@dataclass(frozen=True)
class Scanner:
    """A calibration, as it was applied. The axes are the trajectory's: forward, right and down."""

    channel: int  # LAS's scanner channel
    # Roll, pitch and heading in degrees. A ray said to point along d pointed along Rz Ry Rx d.
    boresight: Float[np.ndarray, "3"]
    boresight_sigma: Float[np.ndarray, "3"]
    undetermined: tuple[str, ...]  # the angles that the path and the ground cannot fix
    # The rest are None unless the data call for one of them.
    lever_arm: Float[np.ndarray, "2"] | None = None  # to add, forward and to the right
    lever_arm_sigma: Float[np.ndarray, "2"] | None = None
    range_offset: float | None = None  # to add to every range
    range_offset_sigma: float | None = None
    angle_scale: float | None = None  # the share by which angles from straight down were too small
    angle_scale_sigma: float | None = None

    def __str__(self) -> str:
        angles = zip(("roll", "pitch", "heading"), self.boresight, self.boresight_sigma, strict=True)
        parts = [f"{name} {value:+z.4f}° ± {sigma:.4f}" for name, value, sigma in angles]
        text = f"Boresight of scanner {self.channel}: {', '.join(parts)}."
        if self.lever_arm is None or self.lever_arm_sigma is None:
            return text
        forward, right = map("{:+z.4f} ± {:.4f}".format, self.lever_arm, self.lever_arm_sigma)
        return (
            f"{text}\n  Range offset {self.range_offset:+z.4f} ± {self.range_offset_sigma:.4f}; "
            f"scan-angle scale {self.angle_scale:+z.5f} ± {self.angle_scale_sigma:.5f}; "
            f"lever arm {forward} forward, {right} right."
        )


@dataclass(frozen=True, repr=False)
class Survey:
    """An aligned survey: its `tiles`, `pairs` and `control`, and how well they fit. It prints as a table."""

    tiles: tuple[Tile, ...]
    pairs: tuple[Pair, ...]
    control: tuple[ControlPoint, ...]
    rms_before: float | None
    rms_after: float | None
    check_rmse: float | None
    unit: str  # "m", "ft" or "US ft"
    height_unit: str  # of the z in centres, shifts, matrices and surveyed positions
    metres_per_unit: float
    crs: str | None
    datum: tuple[str, ...]  # a sentence for each group
    notes: tuple[str, ...]  # what else the user should know, a sentence each
    options: dict[str, Any]
    out: Path
    doubts: tuple[str, ...] = ()  # why the result should not be trusted as it stands, a sentence each
    targets: tuple[Target, ...] = ()  # their positions are as the aligned files' coordinates
    scanners: tuple[Scanner, ...] = ()  # with a trajectory that has attitudes
    recordings: tuple[str, ...] = ()  # the names of the tiles that were taken for continuous recordings

    @property
    def ok(self) -> bool:
        """Whether every tile is fixed, aligned or partial, with no doubt about the whole."""
        return not self.doubts and all(tile.status not in ("failed", "isolated") for tile in self.tiles)

    def __repr__(self) -> str:
        remarks = [remark for _, remark in remarks_on(self)] + [f"warning: {each}" for each in self.doubts]
        return "\n".join([as_text(self), *(each if each.isprintable() else ascii(each) for each in remarks)])


def as_text(survey: Survey) -> str:
    sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
    for pair in survey.pairs:
        if pair.status in ("ok", "partial") and pair.rms_before is not None and pair.rms_after is not None:
            for name in (pair.source, pair.target):
                sums[name] += pair.matches * np.array([1, pair.rms_before**2, pair.rms_after**2])

    def length(value: float | None, sign: str = "") -> str:
        return "-" if value is None else f"{round(value, 4) + 0.0:{sign}.4f}"

    noun = "line" if survey.options.get("by_flight_line") else "tile"
    noun = "scan" if all(tile.station is not None for tile in survey.tiles) else noun
    noun = "recording" if survey.recordings else noun
    rows = [[noun, "status", "shift x", "shift y", "shift z", "turn °", "sigma", "before", "after"]]
    alone = [survey.rms_before, survey.rms_after] if len(survey.tiles) == 1 else [None] * 2
    shown = set(map(id, sorted(survey.tiles, key=lambda tile: tile.status == "aligned")[:_MOST_ROWS]))
    for tile in (tile for tile in survey.tiles if id(tile) in shown):
        shift = [None] * 3 if tile.shift is None else tile.shift.tolist()
        turn = None if tile.turn is None else float(np.linalg.norm(tile.turn))
        separations = np.sqrt(sums[tile.name][1:] / sums[tile.name][0]) if tile.name in sums else alone
        figures = [*(length(value, "+") for value in shift), *map(length, (turn, tile.sigma, *separations))]
        rows.append([ascii(tile.name) if not tile.name.isprintable() else tile.name, tile.status, *figures])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(cell.ljust(widths[n]) if n < 2 else cell.rjust(widths[n]) for n, cell in enumerate(row))
        for row in rows
    ]
    if len(survey.tiles) > _MOST_ROWS:
        lines.append(f"… and {len(survey.tiles) - _MOST_ROWS} more")

    tally = ", ".join(
        f"{count} {status}" for status, count in Counter(t.status for t in survey.tiles).items()
    )
    lines += [
        "",
        f"{tally}. Lengths are in {survey.unit}; before and after are separations between surfaces.",
    ]
    if survey.height_unit != survey.unit:
        lines.append(f"Shift z is in {survey.height_unit}, like the files' heights.")
    if survey.rms_after is not None:
        lines.append(
            f"Separation overall: {length(survey.rms_before)} before, {length(survey.rms_after)} after."
        )
    if survey.check_rmse is not None:
        count = sum(point.role == "check" and point.after is not None for point in survey.control)
        lines.append(f"RMSE at {count} check point{'s' * (count != 1)}: {length(survey.check_rmse)}.")
    return "\n".join([*lines, *map(str, survey.scanners), *survey.datum[:5]])


def remarks_on(survey: Survey) -> list[tuple[str, str]]:
    """Why tiles, pairs and points fell short: a status and a line for each cause."""
    about = [
        *((tile.status, tile.message, tile.name) for tile in survey.tiles),
        *(
            (p.status, p.message, f"{p.source} with {p.target}")
            for p in survey.pairs
            if p.status == "rejected"
        ),
        *(("point", point.message, point.id) for point in survey.control),
        *(("target", target.message, target.id) for target in survey.targets),
    ]
    names = defaultdict(list)
    for status, message, name in about:
        if message:
            names[status, message].append(name)
    lines = [(status, f"{status}: {listed(each)}: {message}") for (status, message), each in names.items()]
    rest = len(lines) - _MOST_REMARKS
    return lines[:_MOST_REMARKS] + [("", f"The report has {rest} more remarks.")] * (rest > 0)
