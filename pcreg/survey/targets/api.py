"""`fit_targets`: the poses of many scans, from a table of their targets."""

import os
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Bool

from pcreg.errors import InputError, PcregWarning, listed, require_choice
from pcreg.geometry.models import MODELS
from pcreg.io.tables.targets import SURVEYED, TargetTable, read_targets, targets_from
from pcreg.network.points import Sightings
from pcreg.network.targets.screening import place_on_targets
from pcreg.survey.targets.poses import scan_poses, unit_sigma, warnings_of
from pcreg.survey.targets.residuals import describe_targets, numbered
from pcreg.survey.targets.result import TargetFit

_SCALE = 6  # among a motion's unknowns


def fit_targets(
    targets: str | os.PathLike[str] | Mapping[Any, Mapping[Any, Any]],
    *,
    fixed: Any = None,
    model: str = "rigid",
    scale: str = "auto",
    robust: bool | float = False,
) -> TargetFit:
    """Adjust the poses of all scans and the places of all targets together, with errors in every frame.

    Args:
        targets: a table with the columns scan id x y z, and maybe sigma; or {scan: {id: (x, y, z)}}.
        fixed: the scan whose frame is kept, or several that are in one frame already. By default it is the
            scan named "control", or else the first of the largest linked set.
        model: "rigid", "similarity", "level" (a shift and a turn about z) or "shift".
        scale: "free" or "fixed". "auto" is free for similarity alone.
        robust: True to find and leave out wrong sightings, or the largest distance at which one agrees.

    A wrong call raises ValueError. A scan that cannot be placed gets its status and a NaN transform,
    and a warning tells of it.
    """
    table = (
        read_targets(os.fspath(targets)) if isinstance(targets, str | os.PathLike) else targets_from(targets)
    )
    found = fit_table(table, fixed, model, scale, robust)
    for message in (*table.notes, *found.warnings):
        warnings.warn(message, PcregWarning, stacklevel=2)
    return found


def fit_table(table: TargetTable, fixed: Any, model: str, scale: str, robust: bool | float) -> TargetFit:
    unknowns, threshold = _unknowns(model, scale), _threshold(robust)
    (scans, body), (ids, target) = numbered(table.scans), numbered(table.ids)
    if len(scans) < 2:
        raise InputError(f"all the targets are in the scan {scans[0]}; there must be two scans or more")
    held, stated = _held(scans, fixed), table.sigma is not None
    unit = table.units.across or table.units.up
    # With no unit named for the coordinates, a sigma in millimetres goes with metres.
    unit = unit or (table.units.sigma if table.units.sigma and table.units.sigma.metres > 0.1 else None)
    factors = table.units.factors(np.full(3, unit.metres if unit else 1.0))
    sigma = np.ones(len(body)) if table.sigma is None else table.sigma * factors[3]
    sightings, fitted = Sightings(body, target, table.points * factors[:3], sigma), ~table.is_check
    if not fitted.any():
        raise InputError("every row is a check, so there is nothing to fit")

    placed = place_on_targets(sightings[fitted], held, unknowns, bool(robust), stated, threshold)
    roots = placed.network.roots
    in_datum = roots == (roots[held][0] if held.any() else np.bincount(roots).argmax())
    blunders = fitted.copy()
    blunders[fitted] = ~placed.kept
    poses = scan_poses(placed, sightings[fitted], in_datum, scans, stated)
    found = describe_targets(
        sightings.on_map(placed.solved.model),
        scans,
        ids,
        placed=in_datum[body],
        checks=~fitted,
        blunders=blunders,
    )
    told = warnings_of(placed, sightings[fitted], poses, ids, stated, bool(robust))
    by_id = {each.id: each for each in found}
    return TargetFit(poses, by_id, model, unit_sigma(placed), placed.network.redundancy, tuple(told))


def _unknowns(model: str, scale: str) -> list[int]:
    require_choice("model", model, ("rigid", "similarity", "level", "shift"))
    require_choice("for targets, scale", scale, ("auto", "free", "fixed"))
    if scale == "auto":
        return MODELS[model]
    return [unknown for unknown in MODELS[model] if unknown != _SCALE] + [_SCALE] * (scale == "free")


def _threshold(robust: Any) -> float | None:
    if isinstance(robust, bool | np.bool_):
        return None
    if not isinstance(robust, Real) or not 0 < float(robust) < np.inf:
        raise InputError(f"robust must be True, False or a distance above 0; got {robust!r}")
    return float(robust)


def _held(scans: list[str], fixed: Any) -> Bool[np.ndarray, " scans"]:
    names = [] if fixed is None else list(fixed) if isinstance(fixed, list | tuple | set) else [fixed]
    held = np.array([not names and scan.casefold() == SURVEYED for scan in scans])
    for name in map(str, names):
        fits = [name] if name in scans else [scan for scan in scans if scan.casefold() == name.casefold()]
        if len(fits) != 1:
            raise InputError(f"the fixed scan {name!r} is not one of the table's: {listed(scans, 8)}")
        held[scans.index(fits[0])] = True
    return held
