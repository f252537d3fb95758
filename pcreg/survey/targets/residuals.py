"""Each target's place, and what became of every sighting of it."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int

from pcreg.errors import listed
from pcreg.network.points import Sightings
from pcreg.survey.targets.findings import Sighting, Target


def numbered(names: Sequence[str]) -> tuple[list[str], Int[np.ndarray, " n"]]:
    """The distinct names in the order in which they come, and each entry's number among them."""
    numbers: dict[str, int] = {}
    entries = [numbers.setdefault(name, len(numbers)) for name in names]
    return list(numbers), np.array(entries, int)


def describe_targets(
    sightings: Sightings,
    scans: Sequence[str],
    ids: Sequence[str],
    *,
    placed: Bool[np.ndarray, " k"],
    checks: Bool[np.ndarray, " k"],
    blunders: Bool[np.ndarray, " k"],
) -> list[Target]:
    """From moved sightings, of which the `placed` share a frame. Where none was fitted, they all count."""
    fitted = placed & ~checks & ~blunders
    counted = np.where(np.bincount(sightings.target, fitted)[sightings.target] > 0, fitted, placed)
    places = sightings[counted].places(len(ids))
    residuals = sightings.position - places[sightings.target]
    shared = placed.copy()
    shared[placed] = sightings[placed].witnesses() > 1
    alone = fitted.copy()
    alone[fitted] = sightings[fitted].witnesses() == 1
    roles = np.select([blunders, checks, fitted & ~alone], ["blunder", "check", "control"], "unused").tolist()

    seen: list[list[Sighting]] = [[] for _ in ids]
    for row, (body, target) in enumerate(np.c_[sightings.body, sightings.target].tolist()):
        seen[target].append(Sighting(scans[body], roles[row], residuals[row] if shared[row] else None))
    return [
        Target(name, place if np.isfinite(place).all() else None, tuple(own), _message(own))
        for name, place, own in zip(ids, places, seen, strict=True)
    ]


def _message(seen: list[Sighting]) -> str:
    wrong = [sighting for sighting in seen if sighting.role == "blunder"]
    if not wrong:
        return ""
    scans = listed(list(dict.fromkeys(sighting.scan for sighting in wrong)), 6)
    if not any(sighting.role == "control" for sighting in seen) and len(wrong) > 1:
        return f"left out of {scans}, which disagree on its place; it was moved, or one has it mislabelled"
    misses = [np.linalg.norm(sighting.residual) for sighting in wrong if sighting.residual is not None]
    by = f" by {max(misses):.3g}" if misses else ""
    return f"left out of {scans}, where it disagrees with the other scans{by}; it was moved or mislabelled"
