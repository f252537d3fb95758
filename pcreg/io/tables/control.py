"""Tables of surveyed ground points."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float, Int

from pcreg.io.tables.cells import checks_of, ids_of, positive
from pcreg.io.tables.coordinates import Columns, find_columns
from pcreg.io.tables.lengths import HeadedUnits
from pcreg.io.tables.table import Table, read_table
from pcreg.io.text import tidy
from pcreg.io.units import METRE


@dataclass(frozen=True, eq=False)
class Control:
    ids: list[str]
    points: Float[np.ndarray, "n 3"]
    sigma: Float[np.ndarray, " n"] | None
    is_check: Bool[np.ndarray, " n"]
    notes: tuple[str, ...] = ()
    units: HeadedUnits = field(default_factory=HeadedUnits)

    def converted(self, metres: Float[np.ndarray, "3"]) -> "Control":
        """In the units of a survey, whose three axes have units of these lengths."""
        factors = self.units.factors(metres)
        sigma = None if self.sigma is None else self.sigma * factors[3]
        return replace(self, points=self.points * factors[:3], sigma=sigma, units=HeadedUnits())


def read_control(path: str | Path) -> Control:
    """Rows at one position are one point, as in a list that repeats each point for every photograph."""
    table = read_table(path)
    columns = find_columns(table, frames=1)
    written, sigma = columns.points(table), positive(table, columns, "sigma")
    units, checks = HeadedUnits.of(table, columns), checks_of(table, columns)
    if sigma is not None and (own := units.sigma):
        units = units._replace(sigma=(unit := units.up or (METRE if own.name in ("mm", "cm") else own)))
        if unit != own:
            sigma = sigma * own.metres / unit.metres
            table.notes.append(f"{table.path}: sigma is in {own.name}, and was converted to {unit.name}")

    _, firsts, same = np.unique(written + 0.0, axis=0, return_index=True, return_inverse=True)
    rows, first_of = np.sort(firsts), firsts[same.ravel()]
    if len(rows) < len(written):
        table.notes.append(f"{table.path}: its {len(written)} rows are {len(rows)} points, each counted once")
    # A point that takes part in the fit is no check on it.
    is_check = ~np.isin(rows, first_of[~checks])
    ids = _names(table, columns, rows, first_of)
    return Control(
        ids, written[rows], None if sigma is None else sigma[rows], is_check, tuple(table.notes), units
    )


def _names(
    table: Table, columns: Columns, rows: Int[np.ndarray, " points"], first_of: Int[np.ndarray, " rows"]
) -> list[str]:
    if "id" in columns.others:
        ids = ids_of(table, columns)
        return [ids[row] for row in rows]
    # OpenDroneMap's list has the name, if any, after the photograph's.
    last = np.array([tidy(row.cells[-1]) for row in table.rows])
    follows_point = len(rows) < len(last) and (last == last[first_of]).all() and len(set(last)) == len(rows)
    if follows_point and all(len(row.cells) > 6 for row in table.rows):
        return last[rows].tolist()
    return [str(number + 1) for number in range(len(rows))]
