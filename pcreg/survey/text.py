"""A survey's result as a short table, for a terminal or a notebook."""

from collections import Counter, defaultdict

import numpy as np

from pcreg.errors import listed
from pcreg.survey.findings import Findings

_MOST_ROWS = 30
_MOST_REMARKS = 8


def as_text(survey: Findings) -> str:
    sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
    for pair in survey.pairs:
        if pair.status in ("ok", "partial") and pair.rms_before is not None and pair.rms_after is not None:
            for name in (pair.source, pair.target):
                sums[name] += pair.matches * np.array([1, pair.rms_before**2, pair.rms_after**2])

    def length(value: float | None, sign: str = "") -> str:
        return "-" if value is None else f"{round(value, 4) + 0.0:{sign}.4f}"

    noun = "line" if survey.options.get("by_flight_line") else "tile"
    noun = "scan" if all(tile.station is not None for tile in survey.tiles) else noun
    rows = [[noun, "status", "shift x", "shift y", "shift z", "turn °", "sigma", "before", "after"]]
    shown = set(map(id, sorted(survey.tiles, key=lambda tile: tile.status == "aligned")[:_MOST_ROWS]))
    for tile in (tile for tile in survey.tiles if id(tile) in shown):
        shift = [None] * 3 if tile.shift is None else tile.shift.tolist()
        turn = None if tile.turn is None else float(np.linalg.norm(tile.turn))
        separations = np.sqrt(sums[tile.name][1:] / sums[tile.name][0]) if tile.name in sums else [None] * 2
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
    return "\n".join([*lines, *survey.datum[:5]])


def remarks_on(survey: Findings) -> list[tuple[str, str]]:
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
