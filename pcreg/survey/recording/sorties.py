"""Lay each trajectory on the survey: find its clock and height datum, and refuse one that does not fit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from pcreg import io
from pcreg.correction import Times
from pcreg.correction.pose import SensorPath, legs_at, turned
from pcreg.errors import InputError, listed
from pcreg.io.clock import kind_of
from pcreg.io.trajectories.trajectory import Trajectory
from pcreg.network.recording.courses import Track
from pcreg.survey.recording.grids import OnGrid
from pcreg.survey.recording.heights import height_excess
from pcreg.survey.recording.sketches import Sketch

_LEAP_SECONDS = 18  # by which GPS time has been ahead of UTC since 2017
_UNIX_AT_GPS_ZERO = 315_964_800 - _LEAP_SECONDS
_KINDS = {
    "week": "seconds of the GPS week",
    "standard": "adjusted standard time",
    "full": "seconds since an epoch",
}
_JUDGED_POINTS, _HEIGHT_POINTS = 2000, 100_000
_FARTHEST = 3.0  # times the swath's half-width and the flying height together
_LAGS = np.arange(-120, 121, 2)  # seconds
_CLEARLY_BETTER = 0.6  # the misfit of another clock, as a share
_LEAST_DATUM_METRES, _DATUM_SIGMAS = 5.0, 4.0  # a smaller error of the height hardly affects the result
_EDGE_SECONDS = 0.5  # points this near a trajectory's end count as covered


@dataclass(frozen=True, eq=False)
class Sortie:
    """One trajectory file, laid on the survey."""

    rows: OnGrid
    shift: float  # puts its times on the survey's clock
    lowered: float  # puts its heights on the survey's datum
    track: Track
    account: str  # what was taken

    @property
    def name(self) -> str:
        return self.rows.trajectory.path.name


def covers(tracks: Iterable[Track], times: Times) -> Bool[np.ndarray, " n"]:
    covered = np.zeros(len(times), bool)
    for spans in (np.array(track.spans()) for track in tracks):
        first, last = spans[legs_at(spans, times)].T
        covered |= (times >= first - _EDGE_SECONDS) & (times <= last + _EDGE_SECONDS)
    return covered


def placed(
    trajectories: Sequence[Trajectory], sketch: Sketch, clock: io.Clock, frame: io.Description
) -> tuple[list[Sortie], list[str]]:
    """And notes. One of another time is passed over if others fit, as in a folder of many sorties."""
    sorties, idle = list[Sortie](), []
    for trajectory in trajectories:
        if sortie := _placed(trajectory, sketch, clock, frame):
            sorties.append(sortie)
        else:
            idle.append(trajectory)
    if not sorties:
        raise InputError(
            f"{idle[0].path} is of another time than the points: it runs {_span(idle[0].times)}, and they "
            f"{_span(sketch.times)}; give the trajectory of the same sortie"
        )
    notes = [f"{sortie.name}: {sortie.account}." for sortie in sorties]
    if idle:
        notes.append(f"No point was measured in the time of {listed([t.path.name for t in idle])}.")
    return sorties, notes + _uncovered(sorties, sketch)


def _span(times: Times) -> str:
    weekly = (times[0] + 1e9) % 604_800
    also = f", so from second {weekly:,.0f} of the week" * (kind_of(times[0]) == "standard")
    return f"from {times[0]:,.0f} to {times[-1]:,.0f} ({_KINDS[kind_of(times[0])]}{also})"


def _uncovered(sorties: list[Sortie], sketch: Sketch) -> list[str]:
    missed = ~covers((sortie.track for sortie in sorties), sketch.times)
    if not missed.any():
        return []
    total, first = sum(tally.piece.count for tally in sketch.tallies), sketch.times[missed][0]
    nearest = min(sorties, key=lambda sortie: np.abs(sortie.track.times - first).min())
    start, end = nearest.track.times[[0, -1]]
    cause = "starts too late" if first < start else "is cut short" if first > end else "has a gap"
    return [
        f"{nearest.name} {cause}: about {missed.mean() * total:,.0f} points ({100 * missed.mean():.2g}%), "
        f"from GPS time {first:,.0f} on, have no trajectory. Their own middle stood in for it, and they "
        "took no part in the calibration."
    ]


class _Misfit(NamedTuple):
    distance: float  # of the points from the sensor, in plan
    scatter: float  # what is left of that, for a scanner that looks ahead or aside


def _misfit(path: SensorPath, sketch: Sketch, lag: float = 0.0) -> _Misfit:
    poses = path.at(sketch.times - lag)
    forward = np.array([1, 1j]) @ turned(poses[3:6], np.array([[1.0], [0], [0]]), poses[6])[:2]
    offsets = (sketch.points[:, :2] - poses[:2].T) @ [1, 1j] * np.exp(-1j * np.angle(forward))
    usual = np.median(offsets.real) + 1j * np.median(offsets.imag)
    return _Misfit(float(np.median(np.abs(offsets))), float(np.median(np.abs(offsets - usual))))


def _placed(trajectory: Trajectory, sketch: Sketch, clock: io.Clock, frame: io.Description) -> Sortie | None:
    first, last = trajectory.times[[0, -1]].tolist()
    epochs = [
        0,
        *[-_UNIX_AT_GPS_ZERO] * (kind_of(first) == "full"),
        *[_UNIX_AT_GPS_ZERO] * (clock.kind == "full"),
    ]
    shifts = [(epoch, shift) for epoch in epochs for shift in _shifts(clock, first, last, epoch)]
    if not shifts:
        return None
    rows, metre = OnGrid.of(trajectory, frame), 1 / float(frame.metres[0])
    if not np.isfinite(rows.positions).all():
        raise _elsewhere(rows, "outside the tiles' map projection")

    def track_at(shift: float, lowered: float = 0.0) -> Track:
        times = trajectory.times + shift
        own = np.flatnonzero(np.diff(times, prepend=-np.inf) > 0)
        attitude = None if rows.attitude is None else rows.attitude[own]
        return Track(times[own], rows.positions[own] - [0, 0, lowered], attitude)

    trials = []
    for epoch, shift in shifts:
        track = track_at(shift)
        if len(own := sketch[covers([track], sketch.times)]):
            path = track.path(*track.times[[0, -1]])
            trials.append((_misfit(path, own.about(_JUDGED_POINTS)), epoch, shift, path, own))
    if not trials:
        return None
    _, epoch, shift, path, own = min(trials, key=lambda trial: trial[0])
    leap = _leap(path, own.about(_JUDGED_POINTS))
    _require_near(rows, SensorPath(path.times + leap, path.poses), own, metre)

    own = own.about(_HEIGHT_POINTS)
    lowered, heights = _height_datum(rows, own, path.at(own.times - leap), frame)
    words = [_clock_in_words(first, epoch, shift, leap), f"it was {rows.account}{_north(rows)}", heights]
    if trajectory.attitude is None:
        words.append("it has no attitude, so there is no boresight to find")
    account = "; ".join([*words, *trajectory.notes])
    return Sortie(rows, shift + leap, lowered, track_at(shift + leap, lowered), account)


def _shifts(clock: io.Clock, first: float, last: float, epoch: int) -> list[float]:
    """A negative `epoch` turns the trajectory's Unix time into GPS time, and a positive one the reverse."""
    if epoch <= 0:
        return [epoch + shift for shift in clock.shifts(first + epoch, last + epoch)]
    as_gps = io.Clock("full", tuple((start - epoch, end - epoch) for start, end in clock.sessions))
    return [epoch + shift for shift in as_gps.shifts(first, last)]


def _leap(path: SensorPath, sketch: Sketch) -> int:
    """The leap seconds, where one of the two clocks is plainly UTC."""
    plain = _misfit(path, sketch)
    best, leap = min((_misfit(path, sketch, lag), lag) for lag in (_LEAP_SECONDS, -_LEAP_SECONDS))
    return leap * (best.distance < _CLEARLY_BETTER * plain.distance and best.scatter <= 1.05 * plain.scatter)


def _require_near(rows: OnGrid, path: SensorPath, whole: Sketch, metre: float) -> None:
    sketch = whole.about(_JUDGED_POINTS)
    misfit, height = _misfit(path, sketch), np.median(np.abs(path.at(sketch.times)[2] - sketch.points[:, 2]))
    scatter, lag = min((_misfit(path, sketch, lag).scatter, lag) for lag in _LAGS.tolist())
    if (
        scatter < _CLEARLY_BETTER * misfit.scatter
        and _misfit(path, sketch, lag).distance < misfit.distance / 2
    ):
        raise InputError(
            f"{rows.trajectory.path} follows the points only if about {abs(lag)} s are "
            f"{'added to' if lag > 0 else 'taken from'} its time; check that the two are on one clock"
        )
    if misfit.distance > _FARTHEST * (np.median(whole.offsets) + height):
        raise _elsewhere(
            rows, f"{misfit.distance / metre:,.0f} m from the points that were measured at its times"
        )


def _elsewhere(rows: OnGrid, where: str) -> InputError:
    return InputError(
        f"{rows.trajectory.path} is of another place: {rows.account.split(', with')[0]}, it lies {where}; "
        "check that it is of the same sortie, and that the tiles' CRS and its own are right"
    )


def _height_datum(
    rows: OnGrid, sketch: Sketch, poses: np.ndarray, frame: io.Description
) -> tuple[float, str]:
    metre = 1 / float(frame.metres[0])
    excess = height_excess(sketch, poses, rows.attitude is not None, metre)
    least = _LEAST_DATUM_METRES * metre
    if excess is not None and abs(excess.height) > max(least, _DATUM_SIGMAS * excess.sigma):
        return excess.height, (
            f"its heights were {'lowered' if excess.height > 0 else 'raised'} by {abs(excess.height):.0f} "
            f"{frame.unit} to the points' datum, as between ellipsoid and geoid, going by {excess.evidence}"
        )
    if (depth := float(np.quantile(sketch.points[:, 2] - poses[2], 0.05))) > least:
        raise InputError(
            f"{rows.trajectory.path} lies {depth:.0f} {frame.unit} under the points, so their height datums "
            "differ, as the ellipsoid and the geoid do, and the data cannot tell by how much; export it with "
            "heights like the points'"
        )
    if excess is not None and excess.sigma < least:
        return 0.0, f"its heights are on the points' datum, going by {excess.evidence}"
    return (
        0.0,
        "its heights were taken to be on the points' datum, which the data can neither confirm nor deny",
    )


def _clock_in_words(first: float, epoch: int, shift: float, leap: int) -> str:
    if not (shift or leap):
        return "it is on the points' clock"
    kind = "Unix time" if epoch < 0 else _KINDS[kind_of(first)]
    utc = f", with {leap:+} s between UTC and GPS time" * bool(leap)
    return f"its times were read as {kind}, and put on the points' clock{utc}"


def _north(rows: OnGrid) -> str:
    if rows.projection is None or rows.attitude is None:
        return ""
    return f", and its headings turned by {-np.degrees(np.median(rows.convergence)):+.2f}° to grid north"
