"""Which columns of a table hold the coordinates, and which the ids."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from pcreg.io import fields, text
from pcreg.io.tables.columns import Heading, heading_of, names_an_angle, unit_in
from pcreg.io.tables.table import Table
from pcreg.io.units import FARTHEST

_IS_CHECK = dict.fromkeys(("", "control", "ctrl", "gcp", "groundcontrol", "tie"), False)
_IS_CHECK |= dict.fromkeys(("check", "chk"), True)
_IN_DEGREES = "it is in degrees of longitude and latitude; convert it to map coordinates first"
_TIES_HEADER = "source_x source_y source_z target_x target_y target_z"


@dataclass(frozen=True)
class Columns:
    """`coordinates` is x y z, or the source's x y z and then the target's."""

    coordinates: list[int]
    others: dict[str, int]
    depths: tuple[int, ...] = ()  # those of the coordinates that count downwards
    in_degrees: bool = False

    def points(self, table: Table) -> Float[np.ndarray, "rows coordinates"]:
        """With z up."""
        if self.in_degrees:
            raise table.error(_IN_DEGREES)
        values = table.numbers(self.coordinates)
        if (huge := np.abs(values).max(1) > FARTHEST).any():
            raise table.error(f"a coordinate is over {FARTHEST:g}", table.rows[huge.argmax()])
        return np.where(np.isin(self.coordinates, self.depths), 0 - values, values)


def find_columns(table: Table, frames: int) -> Columns:
    """The columns of a list of points (one frame), or of a table of ties (two)."""
    if table.header is None:
        return _by_order(table, frames)
    headings = [heading_of(name) for name in table.header]
    if sum(heading.meaning == "degrees" for heading in headings) >= 2 and not _on_axis(headings, "x"):
        raise table.error(_IN_DEGREES)
    triples = [_axis_columns(table, headings, axis, frames) for axis in "xyz"]
    coordinates = [triple[frame] for frame in range(frames) for triple in triples]
    names = [table.header[column] for column in coordinates]
    if frames == 2 and not any(headings[column].side for column in coordinates):
        table.notes.append(
            f"{table.path}: taking {', '.join(names[:3])} as the source, since they come first"
        )
    if frames == 2 and len({unit for name in names if (unit := unit_in(name))}) > 1:
        table.notes.append(
            f"{table.path}: the headings name different units; the values are taken as written"
        )

    others: dict[str, int] = {}
    for column, heading in enumerate(headings):
        if heading.meaning == "type" and _holds_roles(table, column):
            others.setdefault("role", column)
        elif heading.meaning in ("weight", "role", "pair", "sigma") and heading.meaning in others:
            raise table.error(f"two columns are headed as the {heading.meaning}; remove one")
        elif heading.meaning not in ("", "x", "y", "z", "type"):
            others.setdefault(heading.meaning, column)
    first = table.texts(0)
    if 0 not in (*coordinates, *others.values()) and all(first) and len(set(first)) == len(first):
        others.setdefault("id", 0)
    depths = tuple(column for column in coordinates if headings[column].downward)
    table.notes += [
        f"{table.path}: {table.header[column]} is mostly negative, and was taken to count downwards all the "
        "same; if it holds heights, head it Z"
        for column in depths
        if 2 * sum((text.number_in(cell) or [0])[0] < 0 for cell in table.texts(column)) > len(table.rows)
    ]
    labels = (f"{table.header[c]} {table.units.cell(c) if table.units else ''}" for c in triples[0])
    return Columns(coordinates, others, depths, any(map(names_an_angle, labels)))


def _on_axis(headings: list[Heading], axis: str) -> list[int]:
    return [column for column, heading in enumerate(headings) if heading.meaning == axis]


def _axis_columns(table: Table, headings: list[Heading], axis: str, frames: int) -> list[int]:
    header, found = table.header or [], _on_axis(headings, axis)
    if len(heights := [column for column in found if not headings[column].downward]) >= frames:
        found = heights
    narrowings = (
        found,
        [
            column
            for column in found
            if (headings[column].side if frames == 2 else not headings[column].qualified)
        ],
        [column for column in found if header[column].casefold() == axis],
    )
    chosen = next((columns for columns in narrowings if len(columns) == frames), None)
    if chosen is None:
        expected = f"{_TIES_HEADER}, or for targets scan id x y z" if frames == 2 else "x y z"
        seen = ", ".join(header[column] for column in found) or "none"
        raise table.error(
            f"expected {frames} column{'s' * (frames - 1)} for {axis} but found {seen}; "
            f"its headings are {', '.join(header)[:300]}, and they should include {expected}"
        )
    sides = [headings[column].side for column in chosen]
    if frames == 2 and sides[0] and sides[0] == sides[1]:
        raise table.error(f"{header[chosen[0]]} and {header[chosen[1]]} both name the {sides[0]}'s {axis}")
    return chosen[::-1] if sides[0] == "target" or sides[-1] == "source" else chosen


def is_check(role: str) -> bool | None:
    """None for a word that is not a role."""
    return _IS_CHECK.get(fields.plain(role).removesuffix("point"))


def _holds_roles(table: Table, column: int) -> bool:
    """One check point is enough, or a misspelt role elsewhere would silently turn it into control."""
    roles = {is_check(cell) for cell in set(table.texts(column)) if fields.plain(cell)}
    return True in roles or roles == {False}


def _by_order(table: Table, frames: int) -> Columns:
    """With no header: an optional id, the coordinates, and perhaps more."""
    filled, numeric = table.columns_with(bool), table.columns_with(text.number_in, 0.5)
    roles = [column for column in filled[1:] if _holds_roles(table, column)]
    others = {"role": roles[-1]} if roles else {}
    first, wanted = filled[0], 3 * frames
    ambiguous = table.error(
        f"it has no header and {len(numeric)} columns of numbers, so which are the coordinates is ambiguous; "
        f"add a first line that names the columns, such as: id {_TIES_HEADER if frames == 2 else 'x y z'}"
    )
    if first not in numeric:
        others["id"] = first
    elif len(numeric) > wanted and all(_is_whole(cell) for cell in table.texts(first)):
        # Whole numbers are ids if they stand before fractions, or simply count the rows.
        counting = table.texts(first) in ([str(i + k) for i in range(len(table.rows))] for k in (0, 1))
        repeats = frames == 1 and len(set(table.texts(first))) < len(table.rows)
        if repeats or (not counting and all(map(_is_whole, table.texts(numeric[1])))):
            raise ambiguous
        others["id"] = numeric.pop(0)
    if len(numeric) < wanted or (frames == 2 and len(numeric) > wanted):
        raise ambiguous
    if len(numeric) > wanted:
        chosen = ", ".join(str(column + 1) for column in numeric[:wanted])
        table.notes.append(f"{table.path}: it has no header; taking columns {chosen} as x, y and z")
    return Columns(numeric[:wanted], others)


def _is_whole(cell: str) -> bool:
    return "." not in cell and "," not in cell and "e-" not in cell.lower()
