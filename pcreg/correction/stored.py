"""How `transforms.json` holds bends. Each result takes the oldest format that can hold it."""

from collections.abc import Sequence
from typing import Any

from pcreg.correction import Bend, Correction, Matrix
from pcreg.correction.drift import Drift
from pcreg.correction.pose import Pose
from pcreg.correction.warp import Warp

# A reader of an older format would take a body's matrix for all of its correction.
MATRIX_FORMAT, DRIFT_FORMAT, TERMS_FORMAT = 1, 2, 3
_KINDS: dict[str, type[Bend]] = {each.kind: each for each in (Drift, Pose, Warp)}

Json = dict[str, Any]


def stored_bends(
    corrections: Sequence[Correction | None], drift: bool, scanners: bool = False
) -> tuple[Json, list[Json]]:
    """The keys of the document, and those of each body's entry. `drift` says that drift was sought.

    `scanners` says that the document holds a calibration, as only the newest format does.
    """
    own = [each.bends if each else () for each in corrections]
    factors = [each.z_factor if each else 1.0 for each in corrections]
    if not scanners and all(
        len(bends) < 2 and all(isinstance(bend, Drift) for bend in bends) for bends in own
    ):
        if not drift and not any(own):
            return {"format": MATRIX_FORMAT}, [{} for _ in own]
        return {"format": DRIFT_FORMAT}, [
            {"drift": bends[0].as_json() | {"z_factor": factor} if bends else None}
            for bends, factor in zip(own, factors, strict=True)
        ]
    distinct = {bend.key: bend for bends in own for bend in bends}
    number = {key: index for index, key in enumerate(distinct)}
    terms = [{"kind": bend.kind} | bend.as_json() for bend in distinct.values()]
    return {"format": TERMS_FORMAT, "terms": terms}, [
        {"terms": [number[bend.key] for bend in bends], "z_factor": factor}
        for bends, factor in zip(own, factors, strict=True)
    ]


def shared_bends(document: Json) -> list[Bend]:
    """Damage raises KeyError, TypeError or ValueError, as it does in `stored_correction`."""
    entries = document.get("terms", [])
    if unknown := {str(entry["kind"]) for entry in entries} - _KINDS.keys():
        raise ValueError(f"it holds a term of the kind {min(unknown)!r}, which may need a newer pcreg")
    return [_KINDS[entry["kind"]].from_json(entry) for entry in entries]


def stored_correction(matrix: Matrix, entry: Json, shared: Sequence[Bend]) -> Correction:
    bends: tuple[Bend, ...]
    if (drift := entry.get("drift")) is not None:
        bends, z_factor = (Drift.from_json(drift),), float(drift["z_factor"])
    else:
        if any(number not in range(len(shared)) for number in entry.get("terms", [])):
            raise ValueError("a body names a term that the file does not hold")
        bends, z_factor = tuple(shared[n] for n in entry.get("terms", [])), float(entry.get("z_factor", 1))
    if not 1e-6 < z_factor < 1e6:
        raise ValueError("a z_factor must be above 0, and no absurd number")
    return Correction(matrix, bends, z_factor)
