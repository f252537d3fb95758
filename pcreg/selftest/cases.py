"""Batches with known answers, at map coordinates."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pcreg.demo import simulate
from pcreg.transform import Transform

_TIE_NOISE = 0.01
_DENSITY = 2.0  # points per m² of a simulated scan
_HUMMOCK_HEIGHT, _HUMMOCK_WIDTH = 0.6, 12.0  # metres
_OFFSET = 0.5  # metres between two scans
_PROBES = 64


class Case(NamedTuple):
    source: Float[np.ndarray, "problems n 3"]
    target: Float[np.ndarray, "problems n 3"]
    truth: Transform
    tolerance: float  # an `error` above this is a wrong answer

    def error(self, found: Transform) -> float:
        """The worst problem's RMS distance from the truth, at some of its points. Infinite for NaN."""
        probes = self.source[:, :_PROBES]
        squared = ((found.apply(probes) - self.truth.apply(probes)) ** 2).sum(-1).mean(-1).max()
        return float(np.sqrt(squared)) if np.isfinite(squared) else np.inf


def known_pairs(problems: int, points: int) -> Case:
    """Any rotation, a scale from 0.5 to 2, and noise on the target alone, as the peers assume."""
    random = np.random.default_rng([problems, points])
    quaternion = random.normal(size=(problems, 4))
    truth = Transform.from_gibbs(quaternion[:, 1:] / quaternion[:, :1], random.uniform(0.5, 2, problems))
    truth = Transform(truth.scale, truth.rotation, simulate.ORIGIN + random.normal(0, 100, (problems, 3)))
    source = random.normal(0, 30, (problems, points, 3))
    target = truth.apply(source) + random.normal(0, _TIE_NOISE, source.shape)
    # Seven unknowns leave a mean squared error of 7 noise² / n, and float32 rounds 100 m to 0.01 mm.
    return Case(source, target, truth, _TIE_NOISE * (100 / points) ** 0.5 + 2e-4)


def scans(problems: int, points: int) -> Case:
    """Two independent airborne scans of each square of land, one of them shifted and turned by 0.2°."""
    random, side = np.random.default_rng([problems, points]), (points / _DENSITY) ** 0.5
    source, target = (
        np.stack([simulate.sample(land, (0, 0), (side, side), _DENSITY, random) for land in range(problems)])
        for _ in range(2)
    )
    # Some squares are bare and gentle, and would fix a slide only to a decimetre on any device.
    for cloud in (source, target):
        cloud[..., 2] += _HUMMOCK_HEIGHT * np.sin(cloud[..., :2] / _HUMMOCK_WIDTH * np.pi).sum(-1)
    matrices = [simulate.misplacement(random, cloud.mean(0), _OFFSET, 0.2) for cloud in source]
    truth = Transform.from_matrix(np.stack(matrices))
    return Case(truth.inverse().apply(source), target, truth, _OFFSET / 10)
