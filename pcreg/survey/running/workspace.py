"""Finished work, kept in the output folder so that a killed run can resume.

Each result is named by a hash of all that it depends on, so a changed input or option is simply not
found. Results are plain arrays, never pickles: a folder from someone else must be safe to open.
"""

import hashlib
import os
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pcreg import io
from pcreg.errors import InputError
from pcreg.io.sources.downloads import drop_downloads
from pcreg.version import __version__

Record = dict[str, np.ndarray]
_Result = TypeVar("_Result")

_LOCK = "lock"
_ABSENCE_SECONDS = 75  # NFS takes up to 60, by default, to show one machine a file that another has made

# Part of every key. Raise it whenever a record's fields, or the way they are computed, change.
SCHEMA = 4


def digest(*parts: Any) -> str:
    plain = [part.tolist() if isinstance(part, np.ndarray) else part for part in parts]
    return hashlib.sha256(ascii([SCHEMA, __version__, *plain]).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Workspace:
    """On a file system that every worker sees. A result is a record, perhaps with a bulky table beside it."""

    folder: Path

    keeps_copies = True  # whether a working copy that one task has made is there for all

    @property
    def scratch(self) -> Path:
        """Where this machine reads and writes the files."""
        return self.folder

    def path(self, key: str, suffix: str = ".npz") -> Path:
        return self.scratch / f"{key}{suffix}"

    def save(self, key: str, record: Mapping[str, Any]) -> None:
        # Its checksums show if a power cut has damaged it, and it is then made again.
        with io.atomic_write(self.path(key), sync=False) as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, **record)

    def load(self, key: str, without: str | None = None) -> Record | None:
        """None if the work has not been done, or its file is damaged."""
        try:
            with self.path(key).open("rb") as file, np.load(file) as stored:
                return {name: stored[name] for name in stored.files if name != without}
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def finished(self, key: str, without: str | None = None) -> Record:
        """A result that a task has reported done."""
        return self._awaited(self.path(key), lambda: self.load(key, without))

    def awaited(self, key: str, suffix: str) -> Path:
        """The path of another file that a finished task has left, once this machine sees it."""
        path = self.path(key, suffix)
        return self._awaited(path, lambda: path if path.exists() else None)

    def forget(self, key: str) -> None:
        self.path(key).unlink(missing_ok=True)

    def require_held(self) -> None:
        """Called after every task. A lock on a file cannot be lost, but a lease can."""

    def catch_up(self) -> None:
        """Called after every stage, to bring in what other machines have stored."""

    def working_copy(self, key: str, make: Callable[["Workspace"], None]) -> Path:
        """`make` is for a workspace that does not keep them."""
        return self.awaited(key, ".npy")

    def share_table(self, key: str) -> None:
        """Let other workers have the table that was just written, under the suffix .npy."""

    def has_table(self, key: str) -> bool:
        return self.path(key, ".npy").exists()

    def table(self, key: str) -> Path:
        return self.path(key, ".npy")

    @property
    def in_use(self) -> bool:
        """Whether this machine sees the folder of a run."""
        return os.path.exists(self.folder / _LOCK)  # noqa: PTH110 (it never raises)

    def look_again(self) -> None:
        """NFS remembers that a name was absent. Opening a folder makes it ask the server again."""
        for folder in (*reversed(self.folder.parents), self.folder):
            with suppress(OSError):
                os.scandir(folder).close()

    def _awaited(self, path: Path, read: Callable[[], _Result | None]) -> _Result:
        deadline, pause = time.monotonic() + _ABSENCE_SECONDS, 0.0
        while (result := read()) is None:
            if not self.in_use or time.monotonic() > deadline:
                raise InputError(
                    f"{path} is missing. The output folder must stay in place while pcreg runs, and a "
                    "cluster's workers must all see it at this path; run the same command again to resume"
                )
            time.sleep(pause)
            pause = min(2 * pause + 0.05, 2)
            self.look_again()
        return result

    def tidy(self, used: set[str]) -> None:
        """Drop the copies of the points, which are bulky, and results that this run did not use."""
        io.remove_stale(self.folder)
        for path in self.folder.glob("*.np[yz]"):
            if self.is_stale(path.name, used):
                path.unlink(missing_ok=True)

    @staticmethod
    def is_stale(name: str, used: set[str]) -> bool:
        return name.removesuffix(".npz") not in used

    def drop_scratch(self) -> None:
        """Free this machine's own disk, at the end of a run."""
        drop_downloads()


def in_use_error(out: object) -> InputError:
    return InputError(f"another run is writing to {out}; wait for it, or choose another folder")


@contextmanager
def locked_workspace(out: Path) -> Iterator[Workspace]:
    from filelock import FileLock, Timeout

    folder = out.resolve() / ".pcreg"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / _LOCK, timeout=0)
        lock.acquire()
    except Timeout:
        raise in_use_error(out) from None
    except OSError as error:
        raise InputError(f"cannot write to the folder {out}: {error.strerror}") from None
    try:
        yield Workspace(folder)
    finally:
        drop_downloads()
        io.remove_stale(out / "tiles", inner_too=True)
        for place in (out, folder):
            io.remove_stale(place)
        lock.release()
