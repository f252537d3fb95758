"""Cases with a known answer: real surveys where PCREG_DATA has them, and otherwise simulated ones.

No real survey comes with its true transform, so each is dealt by pulse into independent samplings.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import laspy
import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

import pcreg
from pcreg import io
from pcreg.demo import change, simulate
from pcreg.demo.simulate import Matrix, Points, moved

DATA = Path(os.environ.get("PCREG_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
GROUND, UNGROWING = 2, (6, 9)  # LAS classes; buildings and water


class Case(NamedTuple):
    source: Points
    target: Points
    truth: Matrix

    def error(self, matrix: Matrix) -> float:
        found = simulate.true_error(matrix, self.truth, self.source[::20])
        return found if np.isfinite(found) else np.inf

    def misplaced(self, away: Matrix) -> "Case":
        return Case(moved(away, self.source), self.target, self.truth @ np.linalg.inv(away))


class Land(NamedTuple):
    name: str
    points: Points  # in metres
    pulse: Int[np.ndarray, " n"]
    is_ground: change.Mask
    is_plant: change.Mask

    def dealt(self, hands: int, random: np.random.Generator) -> Int[np.ndarray, " n"]:
        return random.integers(hands, size=self.pulse.max() + 1)[self.pulse]

    def halves(self, random: np.random.Generator) -> Case:
        """Two samplings that share 40% of the ground."""
        hand, (west, east) = self.dealt(2, random), np.quantile(self.points[:, 0], [0.3, 0.7])
        x = self.points[:, 0]
        return Case(self.points[(hand == 0) & (x > west)], self.points[(hand == 1) & (x < east)], np.eye(4))

    def pair(self, random: np.random.Generator) -> Case:
        case = self.halves(random)
        return case.misplaced(simulate.misplacement(random, case.source.mean(0), 0.6, 0.2))


def simulated(size: float, density: float, seed: int = 0) -> Land:
    points, *classes = change.classed(seed, size, density, np.random.default_rng(seed))
    return Land(f"simulated, {density:g} a m²", points, np.arange(len(points)), *classes)


def read_land(path: Path) -> Land:
    las = laspy.read(path)
    points, pulse = las.xyz * io.describe(path).metres, np.unique(las.gps_time, return_inverse=True)[1]
    if pulse.max() <= len(points) / 10:
        pulse = np.arange(len(points))
    classes = las.classification
    return Land(path.stem, points, pulse, np.isin(classes, GROUND), ~np.isin(classes, (GROUND, *UNGROWING)))


def lands() -> Iterator[Land]:
    paths = sorted(DATA.glob("airborne/*.la[sz]"))
    yield from map(read_land, paths)
    if not paths:
        yield from (simulated(*each) for each in ((200, 12, 0), (300, 3, 1), (700, 0.6, 2)))


def scans() -> Iterator[tuple[str, Case]]:
    """Pairs of scans that come with a reference pose. Points at the origin are pulses with no return."""
    for pose in sorted(DATA.glob("scans/*/T_target_source.txt")):
        source, target = (
            pcreg.read(next(pose.parent.glob(f"{end}.*"))).points for end in ("source", "target")
        )
        yield pose.parent.name, Case(source[source.any(1)], target[target.any(1)], np.loadtxt(pose))


def spacing(points: Points) -> float:
    """The typical distance between points on the map."""
    reach = KDTree(points[:, :2]).query(points[::200, :2], 33)[0][:, -1]
    return float(np.median(reach) * np.sqrt(np.pi / 32))


def shifted(by: Points) -> Matrix:
    return pcreg.Transform(1, np.eye(3), by).matrix
