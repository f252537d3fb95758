"""Tables of targets: where each scan saw each sphere or checkerboard, in its own frame."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from pcreg.errors import InputError, listed
from pcreg.io import fields, text
from pcreg.io.tables.cells import SIGMAS, checks_of, filled, loose_id, positive
from pcreg.io.tables.columns import heading_of
from pcreg.io.tables.coordinates import Columns, find_columns
from pcreg.io.tables.lengths import HeadedUnits
from pcreg.io.tables.table import Table, read_table
from pcreg.io.units import FARTHEST

SURVEYED = "control"  # the scan name of the rows that hold the targets' surveyed coordinates
# In the order in which they are believed, when a table has several.
_SCAN_WORDS = ("scan", "scanworld", "scanpos", "scanposition", "setup", "station", "tile", "file", "cloud")
_TARGET_WORDS = ("target", "sphere", "marker", "reflector", "tiepoint", "point", "")
_NAME_ENDINGS = ("id", "name", "label", "no", "nr", "number", "")


@dataclass(frozen=True, eq=False)
class TargetTable:
    """One row a sighting."""

    scans: list[str]
    ids: list[str]
    points: Float[np.ndarray, "n 3"]
    sigma: Float[np.ndarray, " n"] | None
    is_check: Bool[np.ndarray, " n"]
    notes: tuple[str, ...] = ()
    units: HeadedUnits = field(default_factory=HeadedUnits)


def read_targets(path: str | Path) -> TargetTable:
    return targets_in(read_table(path))


def holds_targets(table: Table) -> bool:
    """A table of ties has six coordinates a row, and one of targets has three."""
    if table.header is None:
        cells = [cell for cell in table.rows[0].cells if cell]
        return len(cells) in (5, 6) and (len(cells) == 5 or not all(map(text.is_value, cells[:2])))
    headings = [heading_of(name) for name in table.header]
    return _headed(table.header, _SCAN_WORDS) is not None and sum(h.meaning == "x" for h in headings) < 2


def targets_in(table: Table) -> TargetTable:
    columns = _by_order(table) if table.header is None else _by_heading(table, table.header)
    scans, given = (filled(table, columns.others[name], name) for name in ("scan", "id"))
    points, sigma = columns.points(table), positive(table, columns, "sigma")
    if (
        sigma is not None
        and (odd := (sigma > 1e6 * np.median(sigma)) | (sigma < 1e-6 * np.median(sigma))).any()
    ):
        raise table.error("its sigma is a million times from the others'", table.rows[odd.argmax()])
    if "weight" in columns.others:
        table.notes.append(f"{table.path}: weight is not used for targets; give a column of sigma")
    ids, checks = _one_spelling(table, scans, given), checks_of(table, columns)

    # A row that was pasted twice is one measurement.
    distinct = {key: row for row, key in enumerate(zip(scans, ids, map(tuple, points.tolist()), strict=True))}
    rows = list(distinct.values())
    if twice := [
        f"{name} in {scan}" for (scan, name), n in Counter(k[:2] for k in distinct).items() if n > 1
    ]:
        table.notes.append(f"{table.path}: measured more than once, or mislabelled: {listed(twice, 10)}")
    return TargetTable(
        [scans[row] for row in rows],
        [ids[row] for row in rows],
        points[rows],
        None if sigma is None else sigma[rows],
        checks[rows],
        tuple(table.notes),
        HeadedUnits.of(table, columns),
    )


def targets_from(seen: Mapping[Any, Any]) -> TargetTable:
    """From {scan: {id: (x, y, z)}}, where every position may have its sigma as a fourth number."""
    try:
        rows = [(str(scan), str(name), xyz) for scan, own in seen.items() for name, xyz in own.items()]
        values = np.array([row[2] for row in rows], float)
    except (AttributeError, TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 2 or values.shape[1] not in (3, 4):
        raise InputError(
            "targets must be the path of a table, or {scan: {id: (x, y, z)}}, with sigma on all or none"
        )
    if (wrong := ~(np.abs(values) < FARTHEST).all(1) | (values[:, 3:] < SIGMAS[0]).any(1)).any():
        scan, name, _ = rows[wrong.argmax()]
        raise InputError(
            f"{name} in {scan} needs finite coordinates, and a sigma of {SIGMAS[0]:g} or more if it has one"
        )
    sigma = values[:, 3] if values.shape[1] == 4 else None
    return TargetTable(
        [r[0] for r in rows], [r[1] for r in rows], values[:, :3], sigma, np.zeros(len(rows), bool)
    )


def _headed(header: Sequence[str], words: Sequence[str], taken: int | None = None) -> int | None:
    plain = [fields.plain(name) if column != taken else "" for column, name in enumerate(header)]
    spellings = (word + ending for word in words for ending in _NAME_ENDINGS)
    return next((plain.index(name) for name in spellings if name and name in plain), None)


def _by_heading(table: Table, header: list[str]) -> Columns:
    columns, scan = find_columns(table, frames=1), _headed(header, _SCAN_WORDS)
    name = _headed(header, _TARGET_WORDS, scan)
    name = columns.others.get("id") if name is None else name
    if scan is None or name is None or name == scan:
        raise table.error(
            f"no column is headed as the {'scan' if scan is None else 'id'}; its headings are "
            f"{', '.join(header)[:300]}, and they should include scan id x y z"
        )
    return replace(columns, others=columns.others | {"scan": scan, "id": name})


def _by_order(table: Table) -> Columns:
    used = table.columns_with(bool)
    if len(used) not in (5, 6):
        raise table.error(
            f"it has no header and {len(used)} columns; head them scan id x y z, and maybe sigma"
        )
    table.notes.append(
        f"{table.path}: it has no header; taking its columns as scan id x y z{' sigma' * (len(used) - 5)}"
    )
    return Columns(used[2:5], dict(zip(("scan", "id", "sigma"), used[:2] + used[5:], strict=False)))


def _one_spelling(table: Table, scans: list[str], ids: list[str]) -> list[str]:
    """With "t1" as "T1" and "7" as "007", unless one scan has both."""
    loose = list(map(loose_id, ids))
    if len(set(zip(scans, loose, strict=True))) < len(set(zip(scans, ids, strict=True))):
        return ids
    first: dict[str, str] = {}
    spelt = [first.setdefault(key, name) for key, name in zip(loose, ids, strict=True)]
    if changed := sorted({f"{a} as {b}" for a, b in zip(ids, spelt, strict=True) if a != b}):
        table.notes.append(f"{table.path}: taking {listed(changed, 10)}")
    return spelt
