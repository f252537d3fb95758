"""What `pcreg.check` returns, and how it prints."""

from dataclasses import dataclass
from pathlib import Path

from pcreg.survey.quality.figures import Figures, PairFigures
from pcreg.survey.result import ControlPoint

_MOST_ROWS = 20


@dataclass(frozen=True, repr=False)
class Quality(Figures):
    """What `pcreg.check` returns: the figures of the whole survey, and of each pair in `pairs`."""

    pairs: tuple[PairFigures, ...]
    cell: float
    limit: float | None
    control: tuple[ControlPoint, ...]
    check_rmse: float | None
    failed: dict[str, str]  # why each file that could not be read could not
    unit: str
    crs: str | None
    notes: tuple[str, ...]
    out: Path

    @property
    def over_limit(self) -> bool:
        """A survey with nothing to measure cannot be shown to be within a limit."""
        return self.limit is not None and (self.rmsdz is None or self.rmsdz > self.limit)

    @property
    def ok(self) -> bool:
        """Whether every file was read, and `rmsdz` is within the limit if there is one."""
        return not self.failed and not self.over_limit

    def __repr__(self) -> str:
        return _as_text(self)


def _length(value: float | None, sign: str = "") -> str:
    return "-" if value is None else f"{value:{sign}z.4f}"


def _name(name: str) -> str:
    return name if name.isprintable() else ascii(name)


def _row(pair: PairFigures) -> list[str]:
    figures = [_length(pair.rmsdz), _length(pair.mean, "+"), _length(pair.percentiles["95"])]
    return [_name(pair.source), _name(pair.target), *figures, f"{pair.cells:,}"]


def _as_text(quality: Quality) -> str:
    pairs = sorted((pair for pair in quality.pairs if not pair.copy), key=lambda pair: -(pair.rmsdz or 0))
    rows = [["source", "target", "rmsdz", "mean", "95%", "cells"], *map(_row, pairs[:_MOST_ROWS])]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(cell.ljust(widths[n]) if n < 2 else cell.rjust(widths[n]) for n, cell in enumerate(row))
        for row in rows
    ]
    if len(pairs) > _MOST_ROWS:
        lines.append(f"… and {len(pairs) - _MOST_ROWS:,} more")
    unit, cells = quality.unit, f"cells of {quality.cell:g} {quality.unit}"
    if quality.rmsdz is None:
        lines += ["", f"No rmsdz: none of the overlap's {cells} is both smooth and gently sloping."]
    else:
        share = f"{quality.area / quality.overlap_area:.0%} of the overlap"
        lines += [
            "",
            f"rmsdz {_length(quality.rmsdz)} {unit}, on the smooth {cells} ({share}).",
        ]
    for place in quality.worst[:1]:
        names, where = f"{_name(place.source)} less {_name(place.target)}", f"{place.x:.1f}, {place.y:.1f}"
        lines.append(f"Worst place: {_length(place.difference, '+')} {unit} at {where} ({names}).")
    if quality.check_rmse is not None:
        count = sum(point.after is not None for point in quality.control)
        lines.append(
            f"RMSE at {count} check point{'s' * (count != 1)}: {_length(quality.check_rmse)} {unit}."
        )
    if quality.limit is not None:
        lines.append(
            f"{'Not within' if quality.over_limit else 'Within'} the limit of {quality.limit:g} {unit}."
        )
    return "\n".join(lines)
