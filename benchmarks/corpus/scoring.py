"""A result against its case's truth, and the report over many. Only pcreg's public interface is used."""

from typing import Any

import numpy as np
from jaxtyping import Float

import pcreg
from benchmarks.corpus.cases import Case, Points, moved

Row = dict[str, Any]

DOUBTFUL, WRONG = 3, 8  # sigmas
_SAMPLE = 20_000  # source points that an error is averaged over
_NIL = 1e-9  # of the largest variance
_NEED_NO_ANSWER = ("buildings", "unrelated")


def score(found: pcreg.Registration, case: Case) -> Row:
    """One pair's row. Lengths are in spacings, as the RMS over the source's points.

    `error` and `sigma` cover the determined directions, and `whole error` covers all of them.
    An answer is `wrong` if the clouds are unrelated, or if its error is beyond 8 sigma.
    """
    status = pcreg.Status(int(found.status)).name
    answered = status in ("OK", "PARTIAL")
    row = case.labels | {"status": status, "answered": answered, "wrong": answered}
    row["reason"] = getattr(found, "reason", "")
    if not answered or case.truth is None:
        return row
    points = case.source[:: 1 + len(case.source) // _SAMPLE]
    true = moved(case.truth, points)
    misses = moved(np.asarray(found.transform.matrix), points) - true
    if found.undetermined:
        error, sigma = _in_determined_directions(found, points, misses)
    else:
        error, sigma = _rms(misses), np.sqrt(np.einsum("nii", found.covariance_at(points)).mean())
    lengths = {"error": error, "sigma": sigma, "whole error": _rms(misses), "start": _rms(points - true)}
    sigmas = float(error / sigma) if sigma > 0 and np.isfinite(error) else np.inf
    row |= {name: float(length / case.spacing) for name, length in lengths.items()}
    return row | {
        "error over sigma": sigmas,
        "wrong": sigmas > WRONG,
        "undetermined": len(found.undetermined),
    }


def _rms(vectors: Points) -> float:
    return float(np.linalg.norm(vectors) / np.sqrt(len(vectors)))


def _effects(offsets: Points) -> Float[np.ndarray, "3*n 6"]:
    """How three shifts and three small turns move the points, scaled so that a norm is an RMS distance."""
    shifts = [np.broadcast_to(axis, offsets.shape) for axis in np.eye(3)]
    turns = [np.cross(axis, offsets) for axis in np.eye(3)]
    return np.stack(shifts + turns, -1).reshape(-1, 6) / np.sqrt(len(offsets))


def _in_determined_directions(
    found: pcreg.Registration, points: Points, misses: Points
) -> tuple[float, float]:
    """The error and the sigma that are left once the undetermined motions have explained what they can.

    Those motions are the ones in which the covariance is nil, as the source's points see it.
    """
    matrix = np.asarray(found.transform.matrix)
    placed = moved(matrix, points)
    centre = placed.mean(0)
    about_centre = np.eye(6)
    about_centre[:3] = _effects((centre - matrix[:3, 3])[None])
    basis, sizes = np.linalg.qr(_effects(placed - centre))
    to_basis = sizes @ about_centre
    variances, motions = np.linalg.eigh(to_basis @ np.asarray(found.covariance)[:6, :6] @ to_basis.T)
    error = misses.ravel() @ basis @ motions[:, variances > _NIL * variances[-1]] / np.sqrt(len(misses))
    return float(np.linalg.norm(error)), float(np.sqrt(max(variances.sum(), 0)))


def _tally(rows: list[Row]) -> Row:
    judged = [row for row in rows if "error" in row]
    sigmas = np.array([row["error over sigma"] for row in judged])
    tally: Row = {"pairs": len(rows)}
    for status in ("OK", "PARTIAL"):
        tally[f"false {status}"] = sum(row["wrong"] and row["status"] == status for row in rows)
    tally["answered %"] = 100 * float(np.mean([row["answered"] for row in rows]))
    tally["OK %"] = 100 * float(np.mean([row["status"] == "OK" for row in rows]))
    if judged:
        tally[f"beyond {DOUBTFUL} sigma"] = f"{np.sum(sigmas > DOUBTFUL)} of {len(sigmas)}"
        tally["median error / sigma"] = float(np.median(sigmas))
        tally["error in spacings"] = float(np.exp(np.mean(np.log([row["error"] for row in judged]))))
    return tally


def summary(rows: list[Row]) -> list[Row]:
    """A line for each kind, each group, and the whole. The error in spacings is a geometric mean."""
    lines = []
    for key in ("kind", "group"):
        for name in dict.fromkeys(row[key] for row in rows):
            lines.append({"part": f"by {key}", key: name} | _tally([row for row in rows if row[key] == name]))
    answerable = [row for row in rows if row["group"] not in _NEED_NO_ANSWER]
    totals = {"pairs that should be answered": answerable, "all pairs": rows}
    return lines + [{"part": "in total", "of": name} | _tally(own) for name, own in totals.items() if own]
