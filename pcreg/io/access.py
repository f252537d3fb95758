"""Opening an input, with errors that name the file and the cause."""

import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pcreg.errors import InputError
from pcreg.io.sources import Address, as_source


def require_file(path: str | Path) -> Path:
    """The source at a path or a URL."""
    path = as_source(path)
    if isinstance(path, Address):
        if path.status.is_folder:
            raise InputError(f"{path} is a folder, not a file")
        if path.status.st_size == 0:
            raise InputError(f"{path} is empty")
        return path
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder, not a file")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is a pipe or a device; save its contents to a file first")
        path.open("rb").close()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if status.st_size == 0:
        raise InputError(f"{path} is empty")
    return path


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """A disk or a share can fail in mid-file, and the system's error then names no file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error


def require_count(path: Path, claimed: int, held: int) -> None:
    if claimed > held:
        raise InputError(
            f"{path} is cut short or damaged: its header claims {claimed:,} points, "
            f"but it holds at most {max(held, 0):,}; copy it again from its source"
        )


def uncounted(path: Path, claimed: int, remedy: str) -> InputError:
    return InputError(f"{path} holds more points than the {claimed:,} that its header claims; {remedy}")


@contextmanager
def damage_reported(path: Path, *faults: type[BaseException]) -> Iterator[None]:
    """Turn a parser's `faults` into an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except BaseException as error:
        # A panic in a Rust library arrives as a BaseException whose class cannot be imported.
        if not isinstance(error, faults) and type(error).__name__ != "PanicException":
            raise
        cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise InputError(f"{path} is cut short or damaged ({cause})") from error
