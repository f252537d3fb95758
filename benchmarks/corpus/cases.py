"""From a scene, which gives two clouds in their true places, to a case: misplaced, stored, in a unit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

Points = Float[np.ndarray, "n 3"]
Plan = Float[np.ndarray, "n 2"]
Matrix = Float[np.ndarray, "4 4"]
Random = np.random.Generator
Pair = tuple[Points, Points]

UP = np.array([0.0, 0.0, 1.0])
_UNITS = {"m": 1.0, "ft": 1 / 0.3048, "mm": 1000.0}  # in a metre
_MOST_POINTS = 120_000  # of the denser cloud, so that a case stays cheap
_FEWEST_POINTS = 200  # a scene that leaves fewer, such as a crop of open water, is drawn again
_FAR_SHARE = 0.2  # of the starts


def log_uniform(random: Random, low: float, high: float) -> float:
    return float(low * (high / low) ** random.random())


def moved(matrix: Matrix, points: Points) -> Points:
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def spacing_of(points: Points) -> float:
    """The typical distance between points along their surface."""
    neighbours = 12
    tree = KDTree(points, balanced_tree=False)
    reach = tree.query(points[:: 1 + len(points) // 200], [neighbours + 1])[0]
    return float(np.median(reach) * np.sqrt(np.pi / neighbours))


class Draw(NamedTuple):
    """What is asked of a scene. One whose sensor or survey cannot give it comes as near as it can."""

    random: Random
    points: int  # of the sparser cloud
    overlap: float  # the share of their width that the clouds have in common
    ratio: float  # of their densities
    noise: float  # in spacings

    @classmethod
    def at_random(cls, random: Random) -> "Draw":
        points = log_uniform(random, 1000, 30_000)
        overlap = log_uniform(random, 0.05, 0.3) if random.random() < 0.2 else random.uniform(0.3, 1.2)
        ratio = random.choice(
            [1, log_uniform(random, 1.5, 10), log_uniform(random, 10, 120)], p=[0.5, 0.4, 0.1]
        )
        points = min(points, _MOST_POINTS / ratio)
        return cls(random, int(points), min(overlap, 1.0), float(ratio), log_uniform(random, 0.003, 0.2))


Scene = Callable[[Draw], Pair]


class Case(NamedTuple):
    source: Points
    target: Points
    truth: Matrix | None  # lays the source on the target; None where the clouds are unrelated
    spacing: float  # of the cloud with fewer points, in the clouds' unit
    labels: dict[str, Any]  # the kind, the seed, and what was drawn


@dataclass(frozen=True)
class Kind:
    group: str
    scene: Scene
    stored: Callable[[Points], Points] = np.asarray  # what saving does to a cloud, in metres
    farthest: float = 5.0  # metres that a start may be off; nil where a far start would hide the truth
    set_aside: bool = False

    def case(self, name: str, seed: int) -> Case:
        random = np.random.default_rng([seed, *name.encode()])
        while True:
            draw = Draw.at_random(random)
            clouds = self.scene(draw)
            if min(map(len, clouds)) >= _FEWEST_POINTS:
                break
        spacing = spacing_of(min(clouds, key=len))
        source, target = clouds if random.random() < 0.5 else clouds[::-1]
        is_related = self.group != "unrelated"
        is_far = bool(is_related and self.farthest and random.random() < _FAR_SHARE)
        if is_far:
            metres = min(self.farthest, 0.15 * np.ptp(source, axis=0).max()) * random.uniform(0.4, 1)
            away = _motion(random, source.mean(0), metres, random.uniform(0.5, 1.2))
        else:
            metres = min(spacing, 1.0) * random.uniform(0.1, 1)
            away = _motion(random, source.mean(0), metres, random.uniform(0.02, 0.3))
        unit = str(random.choice(list(_UNITS)))
        source, target = (_UNITS[unit] * self.stored(cloud) for cloud in (moved(away, source), target))
        truth = np.linalg.inv(away)
        truth[:3, 3] *= _UNITS[unit]
        labels = {"kind": name, "group": self.group, "seed": seed, "unit": unit, "far": is_far}
        labels |= {"source points": len(source), "target points": len(target)}
        labels |= {"overlap": draw.overlap, "ratio": draw.ratio, "noise": draw.noise}
        return Case(source, target, truth if is_related else None, spacing * _UNITS[unit], labels)


def _motion(random: Random, centre: Float[np.ndarray, "3"], metres: float, degrees: float) -> Matrix:
    axis, heading = Rotation.random(2, random).apply(UP)
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(degrees * axis, degrees=True).as_matrix()
    matrix[:3, 3] = centre - moved(matrix, centre) + metres * heading
    return matrix
