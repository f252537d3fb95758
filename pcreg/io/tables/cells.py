"""The columns that tables of ties, control and targets have in common."""

import numpy as np
from jaxtyping import Bool, Float

from pcreg.io.tables.coordinates import Columns, is_check
from pcreg.io.tables.table import Table
from pcreg.io.text import tidy

# Their squares must stay far within the range of a float, in any unit.
SIGMAS = 1e-12, 1e12


def loose_id(name: str) -> str:
    """A spreadsheet drops the zeros of "007", and people vary the case. Neither counts unless it must."""
    return (name.lstrip("0") or "0") if name.isdigit() else name.casefold()


def ids_of(table: Table, columns: Columns) -> list[str]:
    given = table.texts(columns.others["id"]) if "id" in columns.others else [""] * len(table.rows)
    return [tidy(name) or str(number) for number, name in enumerate(given, 1)]


def filled(table: Table, column: int, name: str) -> list[str]:
    for row in table.rows:
        if not row.cell(column):
            raise table.error(f"the {name} is empty; give one on every row", row)
    return [tidy(cell) for cell in table.texts(column)]


def checks_of(table: Table, columns: Columns) -> Bool[np.ndarray, " n"]:
    if "role" not in columns.others:
        return np.zeros(len(table.rows), bool)
    cells = table.texts(columns.others["role"])
    roles = [is_check(cell) for cell in cells]
    if None in roles:
        row = roles.index(None)
        raise table.error(f"the role is {cells[row][:40]!r}; it must be control or check", table.rows[row])
    return np.array(roles)


def positive(table: Table, columns: Columns, name: str) -> Float[np.ndarray, " n"] | None:
    if name not in columns.others or not any(table.texts(columns.others[name])):
        return None
    values = table.numbers([columns.others[name]])[:, 0]
    wrong, least = (values < 0, "zero or more") if name == "weight" else (values <= 0, "more than zero")
    if wrong.any():
        raise table.error(f"the {name} must be {least}", table.rows[wrong.argmax()])
    if name == "sigma" and (absurd := (values < SIGMAS[0]) | (values > SIGMAS[1])).any():
        raise table.error(
            f"the sigma must be from {SIGMAS[0]:g} to {SIGMAS[1]:g}", table.rows[absurd.argmax()]
        )
    return values
