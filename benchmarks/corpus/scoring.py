"""A result against its case's truth, and the report over many. Only pcreg's public interface is used."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

import pcreg
from benchmarks.corpus.cases import Case, Points, moved

Row = dict[str, Any]

DOUBTFUL, WRONG = 3, 8  # sigmas
_SAMPLE = 1000  # source points that an error is averaged over
_SHARED_WITHIN = 3  # spacings from the target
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
        error, sigma = _in_determined_directions(found, case, points, misses)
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
    found: pcreg.Registration, case: Case, points: Points, misses: Points
) -> tuple[float, float]:
    """The error and the sigma that are left once the undetermined motions have explained what they can.

    Those motions are the ones in which the covariance is nil, as seen from the overlap. The overlap is known
    here only roughly, which lends a free shift a little turn; so the result is also read with the shifts that
    it names made pure, and gets the better of the two readings.
    """
    matrix = np.asarray(found.transform.matrix)
    placed = moved(matrix, points)
    gaps = KDTree(case.target, balanced_tree=False).query(placed)[0]
    shared = placed[gaps <= max(_SHARED_WITHIN * case.spacing, np.sort(gaps)[10])]
    centre = shared.mean(0)
    about_centre = np.eye(6)
    about_centre[:3] = _effects((centre - matrix[:3, 3])[None])
    covariance = about_centre @ np.asarray(found.covariance)[:6, :6] @ about_centre.T

    whiten = np.linalg.qr(_effects(shared - centre), "r")
    nil = np.linalg.eigh(whiten @ covariance @ whiten.T)[1][:, : len(found.undetermined)]
    free = np.linalg.solve(whiten, nil @ np.linalg.svd(nil[:3])[2].T)  # the most like a shift comes first
    pure = free.copy()
    pure[3:, : sum(word.startswith("shift") for word in found.undetermined)] = 0

    effects, readings = _effects(placed - centre), []
    both = np.c_[misses.ravel() / np.sqrt(len(misses)), effects]
    for motions in (free, pure):
        basis = np.linalg.qr(effects @ motions)[0]
        left = both - basis @ (basis.T @ both)
        variance = np.sum(left[:, 1:] @ covariance * left[:, 1:])
        readings.append((float(np.linalg.norm(left[:, 0])), float(np.sqrt(max(variance, 0)))))
    return min(readings)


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
