"""Find the trajectory files that a user gave, and read each by what it holds."""

from collections.abc import Iterable
from pathlib import Path

from pcreg.errors import InputError, listed
from pcreg.io.access import reading, require_file
from pcreg.io.sources import NetworkError, as_source
from pcreg.io.trajectories.binary import TRJ_MARK, read_sbet, read_trj
from pcreg.io.trajectories.table import read_table
from pcreg.io.trajectories.trajectory import Trajectory

LIMIT_BYTES = 2**30  # eleven hours of an SBET at 200 Hz
_SBET_SUFFIXES = (".out", ".sbet")
_SUFFIXES = (*_SBET_SUFFIXES, ".trj", ".txt", ".csv", ".tsv", ".tum", ".traj")
_ACCURACIES = ("smrmsg", "rms")  # in the names of the files that come beside an SBET


def read_trajectory(given: str | Path) -> Trajectory:
    path = require_file(given)
    if path.stat().st_size > LIMIT_BYTES:
        raise InputError(f"{path} is over {LIMIT_BYTES >> 30} GiB, the limit for a trajectory; thin it")
    with reading(path), path.open("rb") as file:
        start = file.read(4096)
        if start.startswith(TRJ_MARK):
            return read_trj(path, start + file.read())
        if path.suffix.lower() in _SBET_SUFFIXES and not _is_text(start):
            return read_sbet(path, start + file.read())
    return read_table(path, start)


def _is_text(start: bytes) -> bool:
    return min(start) > 0 and start.isascii()


def read_trajectories(given: Iterable[str | Path]) -> tuple[list[Trajectory], list[str]]:
    """Each file once, and notes. A folder stands for its trajectories, among which may lie other files."""
    found: dict[Path, Trajectory] = {}
    notes = []
    for path in map(as_source, given):
        if not path.is_dir():
            found[path.resolve()] = read_trajectory(path)
            continue
        before, faults = len(found), {}
        for file in filter(_may_be_trajectory, sorted(path.iterdir())):
            try:
                found[file.resolve()] = read_trajectory(file)
            except InputError as error:
                if isinstance(error, NetworkError) or file.suffix.lower() in (*_SBET_SUFFIXES, ".trj"):
                    raise
                faults[file.name] = str(error)
        cause = f": {next(iter(faults.values()))}" if faults else ""
        if len(found) == before:
            raise InputError(f"{path} holds no trajectory{cause}")
        if faults:
            notes.append(f"Among the trajectories, {listed(list(faults))} could not be read{cause}")
    return list(found.values()), notes


def _may_be_trajectory(path: Path) -> bool:
    words = path.name.lower().replace(".", "_").split("_")
    is_other = path.name.startswith(".") or any(word in _ACCURACIES for word in words)
    return path.suffix.lower() in _SUFFIXES and not is_other and not path.is_dir()
