"""A match as named arrays, for the workspace."""

from typing import Any

import numpy as np

from pcreg.registration.change import ChangeMap
from pcreg.registration.match import Match, SmoothCells
from pcreg.status import Status
from pcreg.survey.running.workspace import Record
from pcreg.transform import Transform

_MATRICES = "metric", "covariance", "information"
_SCALARS = "matches", "side", "occupancy_cosine", "stable_share"
# One array of named fields, since each array of a record costs as much to read as thousands of numbers.
_FIELDS = np.dtype(
    [("status", int), ("matches", int), *((name, float) for name in (*_SCALARS[1:], "scale", "region_size"))]
    + [("rotation", float, (3, 3)), *((name, float, 3) for name in ("translation", "centre", "up"))]
    + [(name, float, (7, 7)) for name in (*_MATRICES, "undetermined")]
)


def as_record(found: Match) -> Record:
    found = found.fetched()
    cells, change, fields = found.cells, found.change, np.zeros((), _FIELDS)
    for name in ("status", "centre", *_SCALARS, *_MATRICES):
        fields[name] = getattr(found, name)
    for name in ("scale", "rotation", "translation"):
        fields[name] = getattr(found.transform, name)
    fields["undetermined"][:, : found.undetermined.shape[1]] = found.undetermined
    fields["region_size"], fields["up"] = change.size, change.up
    rows = np.column_stack([cells.positions - found.centre, cells.normals, cells.gaps])
    record = {"match": fields, "cells": rows.astype(np.float32)}
    if found.reason or found.caution:
        record["words"] = np.array([found.reason, found.caution])
    if change.moved.any():
        record["regions"] = np.column_stack([change.positions - found.centre, change.moved]).astype(
            np.float32
        )
    return record


def from_record(record: Record) -> Match:
    """Without its cells."""
    fields, regions = record["match"], record.get("regions", np.zeros((0, 4)))
    values: dict[str, Any] = {name: fields[name].item() for name in _SCALARS} | {
        name: fields[name] for name in _MATRICES
    }
    values |= zip(("reason", "caution"), map(str, record.get("words", ())), strict=False)
    return Match(
        Status(int(fields["status"])),
        Transform(fields["scale"], fields["rotation"], fields["translation"]),
        fields["centre"],
        undetermined=fields["undetermined"][:, fields["undetermined"].any(0)],
        change=ChangeMap(
            regions[:, :3] + fields["centre"], regions[:, 3] > 0, float(fields["region_size"]), fields["up"]
        ),
        **values,
    )


def stored_cells(record: Record, found: Match) -> SmoothCells:
    cells = record["cells"].astype(np.float64)
    return SmoothCells(cells[:, :3] + found.centre, cells[:, 3:6], cells[:, 6])
