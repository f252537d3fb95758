"""A folder on this machine's own disk, for downloads and for files on their way to a bucket."""

import atexit
import os
import shutil
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from pcreg.errors import InputError

SHARED = "PCREG_SHARED_SCRATCH"  # how the workers of a local cluster learn the folder of their parent

_PREFIX, _HELD = "pcreg-scratch-", "held"
_guard = threading.Lock()
_own: list[Path] = []


def scratch_folder() -> Path:
    """It is made in the system's temporary folder when first needed, and goes when the process does."""
    if shared := os.environ.get(SHARED):
        return Path(shared)
    with _guard:
        if not _own or not _own[-1].is_dir():
            try:
                _own.append(_new_folder())
            except OSError as error:
                raise InputError(f"cannot make a scratch folder: {error.strerror}; set TMPDIR") from None
        return _own[-1]


def is_abandoned(folder: Path) -> bool:
    """Whether this is the scratch folder of a process on this machine that was killed."""
    from filelock import FileLock

    with suppress(OSError):  # a lock's Timeout is one
        if (folder / _HELD).is_file() and not folder.is_symlink():
            with FileLock(folder / "lock", timeout=0):
                return True
    return False


def _new_folder() -> Path:
    from filelock import FileLock

    for folder in filter(is_abandoned, Path(tempfile.gettempdir()).glob(f"{_PREFIX}*")):
        shutil.rmtree(folder, ignore_errors=True)
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
    lock = FileLock(folder / "lock", thread_local=False)
    lock.acquire()
    (folder / _HELD).touch()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    atexit.register(lock.release)
    return folder


def make_once(path: Path, make: Callable[[], None]) -> None:
    """Of the threads and processes that want a file at the same time, one makes it and the others wait."""
    from filelock import FileLock

    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        with FileLock(path.with_name(f"{path.name}.lock")):
            if not path.exists():
                make()
