"""Write the corrected trajectories, each under its own name and in its own format."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from pcreg import io
from pcreg.correction import Correction
from pcreg.correction.pose import Pose, legs_at
from pcreg.survey.recording.finding import FOLDER, Recordings
from pcreg.survey.recording.sorties import Sortie


def write_corrected(recordings: Recordings, corrections: dict[int, Correction], out: Path) -> None:
    """`corrections` are those of the recordings that were solved, in the working coordinates."""
    for sortie in recordings.sorties:
        shifts, turns = _corrected(sortie, recordings, corrections)
        with io.atomic_write(out / FOLDER / sortie.name) as temporary:
            temporary.write_bytes(sortie.rows.encoded(shifts, turns))


def of_the_sensor(correction: Correction) -> Correction:
    """Without the scanners' calibration, which is no part of the path."""
    return replace(
        correction, bends=tuple(b.of_the_sensor() if isinstance(b, Pose) else b for b in correction.bends)
    )


def _corrected(
    sortie: Sortie, recordings: Recordings, corrections: dict[int, Correction]
) -> tuple[np.ndarray, Rotation]:
    """A row goes with the recording that is nearest in time, and its drift dies away beyond the points."""
    times, places = (
        sortie.rows.trajectory.times + sortie.shift,
        sortie.rows.positions - [0, 0, sortie.lowered],
    )
    shifts, linear = np.zeros_like(places), np.tile(np.eye(3), (len(times), 1, 1))
    spans = sorted((*each.sketch.times[[0, -1]], number) for number, each in recordings.bodies.items())
    spans = [span for span in spans if span[0] <= times[-1] and span[1] >= times[0]]
    nearest = legs_at(np.array(spans)[:, :2], times)
    for index, (_, _, number) in enumerate(spans):
        if number in corrections and (rows := nearest == index).any():
            correction = of_the_sensor(corrections[number])
            shifts[rows] = correction.move(places[rows], times[rows]) - places[rows]
            linear[rows] = correction.linear(places[rows], times[rows])
    return shifts, Rotation.from_matrix(linear)
