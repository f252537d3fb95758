"""Invented ground, in metres. Each function draws a landscape, which gives a height for any place."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from benchmarks.corpus.cases import UP, Plan, Points, Random, log_uniform

Heights = Float[np.ndarray, " n"]
Surface = Callable[[Plan], Heights]
Terrain = Callable[[Random], Surface]

_LOTS = 97  # along a side before they repeat, which is further than any scene reaches


def heading(angle: Float[np.ndarray, "*n"] | float) -> Float[np.ndarray, "*n 2"]:
    return np.stack([np.cos(angle), np.sin(angle)], -1)


def undulation(random: Random, shortest: float, longest: float, rms: float, waves: int = 14) -> Surface:
    """A smooth random field, whose waves are all equally steep."""
    lengths = np.geomspace(shortest, longest, waves) * random.uniform(0.9, 1.1, waves)
    numbers = heading(random.uniform(0, 2 * np.pi, waves)).T * 2 * np.pi / lengths
    phases, heights = random.uniform(0, 2 * np.pi, waves), lengths * rms * np.sqrt(2 / (lengths @ lengths))
    return lambda xy: np.cos(xy @ numbers + phases) @ heights


class Lots:
    """Square lots at some angle, each with its own numbers between 0 and 1, and an off-centre middle."""

    def __init__(self, random: Random, side: float, numbers: int, scatter: float) -> None:
        cos, sin = heading(random.uniform(0, 2 * np.pi))
        self.side, self.axes = side, np.array([[cos, -sin], [sin, cos]])
        self.numbers = random.random((_LOTS, _LOTS, numbers))
        self.middles = 0.5 + random.uniform(-scatter, scatter, (_LOTS, _LOTS, 2))

    def at(self, xy: Plan) -> tuple[Plan, Float[np.ndarray, "numbers n"]]:
        """Each place's offset from the middle of its lot, and that lot's numbers."""
        whole, part = np.divmod(xy @ self.axes / self.side, 1)
        column, row = whole.astype(int).T % _LOTS
        return self.side * (part - self.middles[column, row]) @ self.axes.T, self.numbers[column, row].T


def hills(random: Random) -> Surface:
    return undulation(random, 10, 100, log_uniform(random, 0.6, 3.5))


def plain(random: Random) -> Surface:
    fall = random.uniform(0, 0.02) * heading(random.uniform(0, 2 * np.pi))
    return lambda xy: xy @ fall


def town(random: Random) -> Surface:
    """Houses at any angle, with gabled or flat roofs."""
    ground, lots = undulation(random, 50, 250, 0.5, 5), Lots(random, random.uniform(16, 22), 6, 0.1)

    def height(xy: Plan) -> Heights:
        offset, (built, angle, length, width, eaves, pitch) = lots.at(xy)
        along, across = (abs((offset * heading(np.pi * angle + turn)).sum(1)) for turn in (0, np.pi / 2))
        below_ridge = 3 + 1.5 * width - across
        roof = 3 + 5 * eaves + np.where(pitch > 0.2, pitch, 0) * below_ridge
        return ground(xy) + np.where((built < 0.85) & (along < 4 + 2 * length) & (below_ridge > 0), roof, 0)

    return height


def dunes(random: Random) -> Surface:
    """Winding crests, with a gentle side and a steep one."""
    wind, length = heading(random.uniform(0, 2 * np.pi)), random.uniform(15, 35)
    winding = undulation(random, 50, 160, random.uniform(1.5, 6), 5)
    return lambda xy: np.interp(
        (xy @ wind + winding(xy)) % length, [0, 0.8 * length, length], [0, length / 9, 0]
    )


def furrows(random: Random) -> Surface:
    """Straight ridges, which leave one shift free."""
    across, length = heading(random.uniform(0, 2 * np.pi)), random.uniform(8, 25)
    return lambda xy: length / 18 * np.cos(2 * np.pi / length * (xy @ across))


class Wood:
    """Trees with a trunk, boughs and a crown, over shrubs and uneven ground."""

    BOUGHS = 9

    def __init__(self, random: Random) -> None:
        self.ground = undulation(random, 6, 90, log_uniform(random, 0.3, 2))
        self.shrubs = undulation(random, 1.5, 8, 0.5, 8)
        self.trees = Lots(random, random.uniform(5, 9), 3, 0.2)

    def returns(self, random: Random, xy: Plan, leaves: float, wood: float, shrubs: float) -> Points:
        """One for each place. Leaves, wood and shrubs, in turn, stop these shares of what reaches them."""
        offset, (tall, wide, twist) = self.trees.at(xy)
        top, radius, stem = 10 + 14 * tall, self.trees.side * (0.35 + 0.25 * wide), xy - offset
        luck, count = random.random((4, len(xy))), len(xy)
        brush = (luck[0] < shrubs) * np.maximum(self.shrubs(xy), 0) * random.uniform(0.3, 1.5, count)
        points = np.c_[xy, brush]

        bough, out = random.integers(self.BOUGHS, size=count), random.random(count)
        reach = (out * radius)[:, None] * heading(2.4 * bough + 2 * np.pi * twist)
        on_bough = np.c_[stem + reach, top * (0.45 + 0.04 * bough + 0.12 * out)]
        girth = (top / 90)[:, None] * heading(random.uniform(0, 2 * np.pi, count))
        on_wood = np.where(luck[1, :, None] < 0.5, on_bough, np.c_[stem + girth, 0.7 * top * out**2])
        points = np.where(luck[2, :, None] < wood, on_wood, points)

        inside = 1 - (offset**2).sum(1) / radius**2
        crown = top * (0.65 + 0.35 * np.sqrt(np.maximum(inside, 0))) - random.exponential(0.8, count)
        points = np.where(((inside > 0) & (luck[3] < leaves))[:, None], np.c_[xy, crown], points)
        return points + np.outer(self.ground(points[:, :2]), UP)


def forest(random: Random) -> Surface:
    """A wood in leaf, from the air."""
    wood, leaves = Wood(random), random.uniform(0.6, 0.95)
    return lambda xy: wood.returns(random, xy, leaves, 0, 0.4)[:, 2]
