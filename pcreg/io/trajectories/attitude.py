"""The ways in which files write an attitude, and telling which is meant from the way the sensor moved."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from pcreg.errors import InputError
from pcreg.io.clock import Times

Values = Float[np.ndarray, "n columns"]

_NORTH_EAST_DOWN = Rotation.from_matrix([[0, 1, 0], [1, 0, 0], [0, 0, -1]])  # to east, north and up
_FORWARD_LEFT_UP = Rotation.from_matrix([[1, 0, 0], [0, -1, 0], [0, 0, -1]])  # from forward, right and down
_RADIANS = {"radians": 1.0, "degrees": np.pi / 180}
# Scores of `_following`. A drone may fly sideways, so a low one is a fault only if another reading's is high.
_FOLLOWS, _CLEARLY = 0.8, 0.25
_STRAIGHT = 0.85  # the length of the mean axis of travel, above which a path keeps to one line
_MOST_TILT = np.radians(100)  # of a pitch


class Angles(NamedTuple):
    """Roll, pitch and heading, as in aviation; or roll, pitch and yaw from east, as in robotics."""

    unit: str
    from_east: bool = False

    def __str__(self) -> str:
        kind = "a yaw anticlockwise from east" if self.from_east else "a heading clockwise from north"
        return f"{self.unit}, with {kind}"

    def attitude(self, values: Values) -> Rotation:
        turn = Rotation.from_euler("ZYX", values[:, ::-1] * _RADIANS[self.unit])
        return turn * _FORWARD_LEFT_UP if self.from_east else _NORTH_EAST_DOWN * turn

    def values(self, attitude: Rotation, old: Values) -> Values:
        """Each angle stays in the same turn of the circle as its old value."""
        turn = attitude * _FORWARD_LEFT_UP if self.from_east else _NORTH_EAST_DOWN * attitude
        change = turn.as_euler("ZYX")[:, ::-1] - old * _RADIANS[self.unit]
        return old + ((change + np.pi) % (2 * np.pi) - np.pi) / _RADIANS[self.unit]


class Quaternions(NamedTuple):
    """From forward, left and up, to the map."""

    scalar_first: bool

    def __str__(self) -> str:
        return f"quaternions in the order {'w, x, y, z' if self.scalar_first else 'x, y, z, w'}"

    def attitude(self, values: Values) -> Rotation:
        return Rotation.from_quat(values, scalar_first=self.scalar_first) * _FORWARD_LEFT_UP

    def values(self, attitude: Rotation, old: Values) -> Values:
        new = (attitude * _FORWARD_LEFT_UP).as_quat(scalar_first=self.scalar_first)
        return new * np.where((new * old).sum(1, keepdims=True) < 0, -1, 1)


Spelling = Angles | Quaternions


class Travel(NamedTuple):
    """The steps of a path, a second or so long."""

    rows: np.ndarray  # the middle of each
    steps: np.ndarray  # east + i north

    @staticmethod
    def of(times: Times, flat: Float[np.ndarray, "n 2"]) -> "Travel":
        ends = np.unique(np.r_[np.unique(np.floor(times), return_index=True)[1], len(times) - 1])
        seconds = np.diff(times[ends])
        steps = (
            np.diff(flat[ends], axis=0) @ [1, 1j] * (seconds <= 3 * np.median(seconds))
        )  # not across a gap
        return Travel((ends[1:] + ends[:-1]) // 2, steps)

    def leads(self, attitude: Rotation) -> np.ndarray:
        """Each step, turned so that the forward axis at its row lies along the real one."""
        forward = attitude.apply([1, 0, 0])[:, :2] @ [1, 1j]
        return self.steps * forward.conj()


def _following(travel: Travel, spelling: Spelling, values: Values) -> float:
    """1 if the sensor always faces the way it goes; or, on a path that turns, keeps one angle to it."""
    length = np.abs(travel.steps).sum() + 1e-300
    mean = travel.leads(spelling.attitude(values[travel.rows])).sum() / length
    doubled = travel.steps * np.exp(1j * np.angle(travel.steps))  # so that to and fro count as one direction
    return float(mean.real if abs(doubled.sum()) > _STRAIGHT * length else abs(mean))


def _better(travel: Travel, values: Values, usual: Spelling, others: Sequence[Spelling]) -> Spelling:
    best = max(others, key=lambda other: _following(travel, other, values))
    score = _following(travel, best, values)
    is_clear = score > max(_FOLLOWS, _following(travel, usual, values) + _CLEARLY)
    return best if is_clear else usual


def spelling_of_angles(path: Path, values: Values, travel: Travel, unit: str | None) -> Angles:
    """`unit` is what the file says or its format requires. Angles that cannot be in it are refused."""
    sizes = np.abs(values)
    fits_radians = sizes[:, 1].max() < _MOST_TILT and np.median(sizes[:, 2]) <= 2 * np.pi + 0.01
    fits_radians |= (
        sizes[:, :2].max() < _MOST_TILT and _following(travel, Angles("radians"), values) > _FOLLOWS
    )
    if unit == "radians" and not fits_radians:
        raise InputError(
            f"{path}: its angles should be in radians, but reach {sizes.max():.1f}, so they seem to be in "
            "degrees; export it again, or correct its headings"
        )
    if np.radians(sizes[:, 1].max()) > _MOST_TILT:
        raise InputError(f"{path}: its pitch reaches {sizes[:, 1].max():.1f}, too much for any unit of angle")
    usual = Angles(unit or ("radians" if fits_radians else "degrees"))
    units = ["degrees", *["radians"] * bool(fits_radians)]
    found = _better(travel, values, usual, [Angles(u, east) for east in (False, True) for u in units])
    assert isinstance(found, Angles)
    if unit not in (None, found.unit):
        raise InputError(
            f"{path}: its angles should be in {unit}, but its heading follows its path only if they are in "
            f"{found.unit}; export it again, or correct its headings"
        )
    return found


def spelling_of_quaternions(path: Path, values: Values, travel: Travel, scalar_first: bool) -> Spelling:
    if np.abs(np.linalg.norm(values, axis=1) - 1).max() > 0.02:
        raise InputError(f"{path}: its quaternions are not of length 1; give its columns headings")
    return _better(travel, values, Quaternions(scalar_first), [Quaternions(not scalar_first)])
