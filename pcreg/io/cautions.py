"""What to tell someone who applies a stored transform to a file."""

from pathlib import Path

import numpy as np
from jaxtyping import Int

from pcreg.errors import InputError
from pcreg.io.cloud import Chunk
from pcreg.io.clouds import describe, stream
from pcreg.io.motion import Motion, distortion
from pcreg.io.stored import Stored


class Reach:
    """Counts the points that a stored correction does not reach, while its `motion` moves them."""

    def __init__(self, stored: Stored) -> None:
        is_counted = stored.choose is not None or stored.timed
        self.motion = Motion(
            stored.corrections, self._choose if is_counted else None, stored.clock, stored.crs
        )
        self._stored = stored
        # By chunk, since a writer may go over a file twice.
        self._counts: dict[bytes, Int[np.ndarray, "4"]] = {}

    def _choose(self, chunk: Chunk) -> Int[np.ndarray, " n"]:
        stored, times = self._stored, chunk.gps_time
        owners = np.zeros(len(chunk.points), np.intp) if stored.choose is None else stored.choose(chunk)
        beyond = in_doubt = 0
        if times is not None and len(times):
            for rows, correction in self.motion.groups(owners):
                beyond += int((~correction.reaches(times[rows])).sum())
            in_doubt = int(stored.clock.is_in_doubt(times).sum())
        mark = chunk.points[:: 1 + len(owners) // 64].tobytes()
        self._counts[mark] = np.array([len(owners), np.count_nonzero(owners < 0), beyond, in_doubt])
        return owners

    def cautions(self, path: Path) -> list[str]:
        seen, left, beyond, in_doubt = sum(self._counts.values(), np.zeros(4, int)).tolist()
        source = self._stored.path
        if left and left == seen:
            return [f"no point of {path.name} is on a flight line or scan of {source}, so none moves"]
        faults = (
            (left, f"is on no flight line or scan of {source}, and was not moved"),
            (beyond, f"has a GPS time that the drift in {source} does not reach, and was moved without it"),
            (
                in_doubt,
                f"has seconds of the week that fit two sorties of {source}, and may have been moved with the "
                "wrong one; give the file the name of the tile that it goes with",
            ),
        )
        return [
            f"{100 * count / seen:.3g}% of {path.name} ({count:,} of {seen:,} points) {fault}"
            for count, fault in faults
            if count
        ]


def cautions_for(stored: Stored, path: Path) -> list[str]:
    cautions = list(stored.notes)
    if describe(path).geographic:
        cautions.append(f"{path.name} is in degrees, and the matrix acts on them as they stand")
    if stored.timed and (first := next(stream(path), None)) is not None and first.gps_time is None:
        raise InputError(f"{path} has no GPS time, and the corrections of {stored.path} change with it")
    if stored.choose is not None:
        return cautions
    linear = stored.corrections[0].matrix[:3, :3]
    if np.linalg.det(linear) < 0:
        cautions.append("the matrix mirrors the cloud")
    # A rotation that was printed to a few decimals is slightly sheared, which shows far from the origin.
    shear = distortion(linear / np.sqrt((linear**2).sum() / 3))
    if 1e-12 < shear < 1e-3 and (np.round(linear, 10) == linear).all():
        chunk = next(stream(path), None)
        reach = 0 if chunk is None else np.abs(chunk.points[chunk.usable]).max(initial=0)
        if shear * reach > 1e-3:
            cautions.append(
                "the matrix looks rounded, which at these coordinates can misplace points by "
                f"{shear * reach:.2g} or more; save it with 17 digits"
            )
    return cautions
