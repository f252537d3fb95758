"""What a moving sensor has wrong: splines of its pose in time, and a calibration for each scanner."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from pcreg.correction.drift import spline_weights
from pcreg.correction.pose import SPLINES, Calibration, Leg, Pose, crossed, legs_at, turned
from pcreg.network.drift.term import spline_whitening
from pcreg.network.recording.courses import Course
from pcreg.network.terms import NEVER, SHARED, Columns, Kind, Spots, Term, sparse_rows

_SPLINES, _CONSTANTS = len(SPLINES), len(Calibration._fields)
# Inertial units err in their own axes, and SLAM in the map's. A tilt may do either, and the data decide.
_SPLINE_KINDS, _SPLINE_MOTIONS = [0, 0, 1, 2, 2, 3, 4, 4], [0, 1, 2, 3, 4, 5, 3, 4]
BORESIGHT_KIND, _GUESSED_KIND = 5, 9
_CONSTANT_KINDS = [5, 5, 5, 6, 6, 7, 8]
_A_TILT = 3  # the motion of every constant, so that only a model with all three turns calibrates
_SPLINE_TURNS, _CONSTANT_TURNS = np.arange(_SPLINES) >= 3, np.isin(range(_CONSTANTS), [0, 1, 2, 6])
_MOUNTING = np.arange(_CONSTANTS) < 5  # the boresight and the lever arm
_BORESIGHT_TIER, _SPLINE_TIER, _SCANNER_TIER = 1, 2, 3

_USUAL_METRES, _USUAL_BORESIGHT, _USUAL_OFFSET_METRES = 0.1, np.radians(0.2), 0.02
_FIRST_STEP_SECONDS, _FINEST_STEP_SECONDS = 2.0, 0.5
# Of the splines' prior. A longer one follows quick errors only by growing, and then loosens the slow ones.
_MEMORY_SECONDS, _MEMORY_KNOTS = 3.0, (1.5, 3.0)
_MOST_REFINED = 10_000  # unknowns: every second meets many others, so finer knots soon take gigabytes
_REACH_RADII = 30


class Scanner(NamedTuple):
    channel: int
    measured: bool


@dataclass(frozen=True, eq=False)
class Navigation(Term):
    """The values are each scanner's calibration, and then each leg's knots. Turns count times `radius`."""

    courses: tuple[Course, ...]  # those of a body in order of time
    scanners: tuple[Scanner, ...]
    step: float  # seconds between knots
    radius: float  # a typical range
    metre: float  # in the survey's unit
    guide: tuple[Leg, ...] = ()  # a rough correction of each leg, which the splines' values are added to

    ON_THE_MAP = (0, 1, 2, 3)  # the kinds that shift and turn in the map's axes

    @staticmethod
    def of(courses: Sequence[Course], channels: Sequence[int], radius: float, metre: float) -> "Navigation":
        sorts = sorted({course.measured for course in courses}, reverse=True)
        scanners = tuple(Scanner(channel, measured) for measured in sorts for channel in channels)
        return Navigation(np.zeros(0), tuple(courses), scanners, 1, radius, metre).spaced(_FIRST_STEP_SECONDS)

    def spaced(self, step: float) -> Self:
        term = replace(self, step=step)
        return replace(term, values=np.zeros(term._starts[-1]))

    def guided_by(self, rough: Term) -> Self:
        assert isinstance(rough, Navigation)
        return replace(self, guide=tuple(rough._legs))

    def finer(self) -> Self | None:
        may_refine = self.step > _FINEST_STEP_SECONDS and 2 * len(self.values) <= _MOST_REFINED
        return self.spaced(self.step / 2) if may_refine else None

    @property
    def _constants(self) -> int:
        return len(self.scanners) * _CONSTANTS

    @cached_property
    def _intervals(self) -> Int[np.ndarray, " legs"]:
        return np.array([max(1, int(np.ceil(np.ptp(each.path.times) / self.step))) for each in self.courses])

    @cached_property
    def _starts(self) -> Int[np.ndarray, " legs+1"]:
        return np.cumsum([self._constants, *(_SPLINES * (self._intervals + 3))])

    @property
    def kinds(self) -> tuple[Kind, ...]:
        # What a guide leaves wrong between two closures, no gap shows the size of.
        spline = Kind(_USUAL_METRES * self.metre, tier=_SPLINE_TIER, bounded=not self.guide)
        boresight = Kind(_USUAL_BORESIGHT * self.radius, 1.0, _BORESIGHT_TIER, by_owner=False, bounded=False)
        offset = Kind(_USUAL_OFFSET_METRES * self.metre, tier=_SCANNER_TIER, by_owner=False)
        # A guessed attitude calibrates nothing, but its constants follow each turn as no spline can.
        return *[spline] * 5, boresight, *[offset] * 3, spline._replace(by_owner=False)

    @cached_property
    def columns(self) -> Columns:
        knots, measured = (
            int((self._intervals + 3).sum()),
            np.array([[each.measured] for each in self.scanners]),
        )
        owners = np.repeat([course.body for course in self.courses], np.diff(self._starts))
        kinds = np.where(measured, _CONSTANT_KINDS, _GUESSED_KIND)
        return Columns(
            np.r_[np.full(self._constants, SHARED), owners],
            np.r_[kinds.ravel(), np.tile(_SPLINE_KINDS, knots)],
            np.r_[np.where(measured | _MOUNTING, _A_TILT, NEVER).ravel(), np.tile(_SPLINE_MOTIONS, knots)],
        )

    @cached_property
    def whitening(self) -> sparse.csr_array:
        memory = float(np.clip(_MEMORY_SECONDS / self.step, *_MEMORY_KNOTS))
        legs = (spline_whitening(count + 3, memory) for count in self._intervals.tolist())
        splines = (sparse.kron(leg, sparse.eye_array(_SPLINES), "csr") for leg in legs)
        return sparse.block_diag([sparse.eye_array(self._constants), *splines], "csr")

    @property
    def units(self) -> Float[np.ndarray, " constants"]:
        """What each of a `Calibration` is multiplied by, to be a value."""
        return np.where(_CONSTANT_TURNS, self.radius, 1)

    @property
    def calibrations(self) -> Float[np.ndarray, "scanners constants"]:
        return self.values[: self._constants].reshape(-1, _CONSTANTS) / self.units

    @property
    def varies(self) -> bool:
        return bool(self.guide or self.values[self._constants :].any())

    @cached_property
    def _legs(self) -> list[Leg]:
        legs, levers = list[Leg](), np.where(_SPLINE_TURNS, self.radius, 1)
        for course, own in zip(self.courses, np.split(self.values, self._starts)[1:], strict=False):
            scanners = {
                scanner.channel: Calibration(*row)
                for scanner, row in zip(self.scanners, self.calibrations.tolist(), strict=True)
                if scanner.measured == course.measured and any(row)
            }
            coefficients = (own.reshape(-1, _SPLINES) / levers).T.copy()
            if self.guide:
                knots = course.path.times[0] + self.step * np.arange(-1, coefficients.shape[1] - 1)
                coefficients += self.guide[len(legs)].splines(knots)
            legs.append(Leg(course.path, self.step, coefficients, scanners))
        return legs

    @cached_property
    def _legs_of(self) -> dict[int, Int[np.ndarray, " legs"]]:
        bodies = np.array([course.body for course in self.courses])
        return {body: np.flatnonzero(bodies == body) for body in np.unique(bodies).tolist()}

    def pose(self, body: int) -> Pose:
        return Pose(tuple(self._legs[number] for number in self._legs_of[body]), _REACH_RADII * self.radius)

    def bends(self) -> Mapping[int, Pose]:
        poses = {body: self.pose(body) for body in self._legs_of}
        return {
            b: p for b, p in poses.items() if any(leg.scanners or leg.coefficients.any() for leg in p.legs)
        }

    def sensors(self, spots: Spots) -> Float[np.ndarray, "n 3"]:
        """Where the sensor was when it measured these; NaN for a body that has none."""
        places = np.full((len(spots), 3), np.nan)
        for number, rows in self._by_leg(spots):
            leg, times = self._legs[number], np.asarray(spots.times)[rows]
            places[rows] = (leg.path.at(times)[:3] + leg.splines(times)[:3]).T
        return places

    def _by_leg(self, spots: Spots) -> Iterator[tuple[int, Int[np.ndarray, " k"]]]:
        for body, rows in spots.by_body():
            if body in self._legs_of and spots.times is not None:
                rows = rows[np.isfinite(spots.times[rows])]
                numbers = self._legs_of[body][legs_at(self.pose(body).spans, spots.times[rows])]
                yield from ((number, rows[numbers == number]) for number in np.unique(numbers).tolist())

    def slopes(self, spots: Spots, directions: Float[np.ndarray, "n 3"]) -> sparse.csr_array:
        slopes = np.zeros((len(spots), _CONSTANTS + 4 * _SPLINES))
        columns = np.tile(np.arange(slopes.shape[1], dtype=np.int32), (len(spots), 1))
        for number, rows in self._by_leg(spots):
            slopes[rows], columns[rows] = self._on_leg(number, spots[rows], directions[rows].T)
        return sparse_rows(slopes, columns, len(self.values))

    def _on_leg(
        self, number: int, spots: Spots, along: Float[np.ndarray, "3 n"]
    ) -> tuple[Float[np.ndarray, "n entries"], Int[np.ndarray, "n entries"]]:
        assert spots.times is not None
        leg, times = self._legs[number], spots.times
        pose, splines = leg.path.at(times), leg.splines(times)
        rays = spots.points.T - pose[:3] - splines[:3]
        own_rays, own_along = (
            turned(-pose[3:6], turned(-splines[3:6] / 2, v), pose[6]) for v in (rays, along)
        )
        turns, own_turns = crossed(rays, along) / self.radius, crossed(own_rays, own_along) / self.radius
        first, weights = spline_weights((times - leg.path.times[0]) / self.step, self._intervals[number])
        in_time = (weights[:, None] * np.vstack([along, turns, own_turns[:2]])).reshape(-1, len(times))

        outward = (rays * along).sum(0) / (np.sqrt((rays**2).sum(0)) + 1e-300)
        constants = np.vstack([own_turns, own_along[:2], outward, -own_turns[0] * np.arctan2(*own_rays[1:])])
        scanner, channels = np.full(len(times), -1), spots.fields.get("channel", np.zeros(len(times)))
        for index, each in enumerate(self.scanners):
            scanner[(channels == each.channel) & (each.measured == self.courses[number].measured)] = index
        constants = constants.T * (scanner >= 0)[:, None]
        columns = np.c_[
            _CONSTANTS * scanner.clip(0)[:, None] + np.arange(_CONSTANTS),
            self._starts[number] + _SPLINES * first[:, None] + np.arange(4 * _SPLINES),
        ]
        return np.c_[constants, in_time.T], columns
