"""Points of the working copy, as a correction takes them."""

import numpy as np
from jaxtyping import Int

from pcreg.correction import Correction, Fields, Times, Vectors
from pcreg.survey.reading.copies import Sample

FIELDS = {"channel": np.uint8, "scan_angle": np.int8}  # the columns that a term may ask for, besides time
MOMENTS = 8  # the points that stand for a place, whose times may differ


def times_of(sample: Sample) -> Times:
    """NaN for a point that has none."""
    return np.full(len(sample.points), np.nan) if sample.times is None else sample.times


def fields_of(sample: Sample) -> Fields:
    """The working copy leaves out a column that is all 0."""
    own = {name: getattr(sample, name) for name in FIELDS}
    return {name: np.zeros(len(sample.points), FIELDS[name]) if v is None else v for name, v in own.items()}


def no_moments(count: int) -> np.ndarray:
    """For each of so many places, the time and the fields of a few points."""
    moments = np.zeros((count, MOMENTS), [("time", float), *FIELDS.items()])
    moments["time"] = np.nan
    return moments


def moments_of(sample: Sample, rows: Int[np.ndarray, "places moments"]) -> np.ndarray:
    moments = no_moments(len(rows))
    for name, values in {"time": times_of(sample), **fields_of(sample)}.items():
        moments[name] = values[rows]
    return moments


def moved_sample(correction: Correction, sample: Sample) -> Vectors:
    if not correction.varies:
        return correction.move(sample.points)
    return correction.move(sample.points, times_of(sample), fields_of(sample))
