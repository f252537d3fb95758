"""Tables of tie points."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from pcreg.errors import InputError, listed
from pcreg.io import clouds
from pcreg.io.kinds import is_cloud_file, is_text_cloud
from pcreg.io.tables.cells import checks_of, filled, ids_of, loose_id, positive
from pcreg.io.tables.coordinates import Columns, find_columns
from pcreg.io.tables.table import Table, read_table
from pcreg.io.tables.targets import TargetTable, holds_targets, targets_in


@dataclass(frozen=True, eq=False)
class Ties:
    ids: list[str]
    source: Float[np.ndarray, "n 3"]
    target: Float[np.ndarray, "n 3"]
    weights: Float[np.ndarray, " n"] | None
    is_check: Bool[np.ndarray, " n"]
    pairs: list[str] | None = None
    notes: tuple[str, ...] = ()


def read_ties(path: str | Path) -> Ties:
    return _ties_in(_table_of_points(path))


def read_ties_or_targets(path: str | Path) -> Ties | TargetTable:
    table = _table_of_points(path)
    return targets_in(table) if holds_targets(table) else _ties_in(table)


def _table_of_points(path: str | Path) -> Table:
    if is_cloud_file(path) and not is_text_cloud(path):
        raise InputError(
            f"{path} holds one list of points; give the source and the target, or a table of ties"
        )
    return read_table(path)


def _ties_in(table: Table) -> Ties:
    columns = find_columns(table, frames=2)
    values, pairs = columns.points(table), None
    if "pair" in columns.others:
        pairs = filled(table, columns.others["pair"], "pair")
    weights = _weights(table, columns)
    ids, checks = ids_of(table, columns), checks_of(table, columns)
    return Ties(ids, values[:, :3].copy(), values[:, 3:].copy(), weights, checks, pairs, tuple(table.notes))


@dataclass(frozen=True, eq=False)
class _PointList:
    points: Float[np.ndarray, "n 3"]
    is_check: Bool[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"] | None = None
    ids: list[str] | None = None
    notes: tuple[str, ...] = ()


def read_tie_lists(source_path: str | Path, target_path: str | Path) -> Ties:
    """Pair two lists of points by id where both have ids, and otherwise by order."""
    source, target = _read_list(source_path), _read_list(target_path)
    notes = [*source.notes, *target.notes]
    if source.ids and target.ids:
        in_source, in_target = _rows_by_id(source_path, source.ids), _rows_by_id(target_path, target.ids)
        shared = [key for key in in_source if key in in_target]
        if not shared:
            raise InputError(
                f"{source_path} and {target_path} share no id (they start with {source.ids[0]!r} and "
                f"{target.ids[0]!r}); make the ids agree, or remove them to pair the points by order"
            )
        for path, ids, own in ((source_path, source.ids, in_source), (target_path, target.ids, in_target)):
            if alone := [
                ids[row] for key, row in own.items() if key not in in_source or key not in in_target
            ]:
                notes.append(f"left out, being only in {path}: {listed(alone, 10)}")
        first, second = ([own[key] for key in shared] for own in (in_source, in_target))
    elif len(source.points) != len(target.points):
        raise InputError(
            f"{source_path} has {len(source.points):,} points and {target_path} has {len(target.points):,}; "
            "without ids in both they are paired by order, and must be equally many. "
            "For clouds with no known pairs, use `pcreg align`"
        )
    else:
        first = second = list(range(len(source.points)))
        if source.ids or target.ids:
            notes.append("only one of the lists has ids, so the points are paired by order")
    if source.weights is not None and target.weights is not None:
        notes.append(f"both lists have weights; using those of {source_path}")
    weighted, rows = (source, first) if source.weights is not None else (target, second)
    names = source.ids or target.ids
    return Ties(
        [names[row] if names else str(row + 1) for row in first],
        source.points[first],
        target.points[second],
        None if weighted.weights is None else weighted.weights[rows],
        source.is_check[first] | target.is_check[second],
        notes=tuple(notes),
    )


def _read_list(path: str | Path) -> _PointList:
    if is_cloud_file(path) and not is_text_cloud(path):
        points = clouds.read(path).points
        return _PointList(points, np.zeros(len(points), bool))
    table = read_table(path)
    columns = find_columns(table, frames=1)
    points, weights = columns.points(table), _weights(table, columns)
    if len(set(filter(None, map(table.unit_of, columns.coordinates)))) > 1:
        table.notes.append(f"{path}: the headings name different units; the values are taken as written")
    has_ids = "id" in columns.others and any(table.texts(columns.others["id"]))
    ids = filled(table, columns.others["id"], "id") if has_ids else None
    return _PointList(points, checks_of(table, columns), weights, ids, tuple(table.notes))


def _rows_by_id(path: str | Path, ids: list[str]) -> dict[str, int]:
    loose = list(map(loose_id, ids))
    rows: dict[str, int] = {}
    for row, key in enumerate(loose if len(set(loose)) == len(set(ids)) else ids):
        if rows.setdefault(key, row) != row:
            raise InputError(f"{path}: the id {ids[row]!r} is used twice, so its partner is ambiguous")
    return rows


def _weights(table: Table, columns: Columns) -> Float[np.ndarray, " n"] | None:
    weights = positive(table, columns, "weight")
    if weights is None and "sigma" in columns.others:
        table.notes.append(f"{table.path}: sigma is not used for ties; give a column of weights, 1/sigma²")
    return weights
