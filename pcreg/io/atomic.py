"""Writing that leaves either a whole file or none, and never touches an input."""

import errno
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pcreg.errors import InputError
from pcreg.io.sources import Address, NetworkError, as_source, is_address
from pcreg.io.sources.scratch import scratch_folder

PARTIAL_SUFFIX = ".pcreg-partial"
WRITE_FAULTS = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.ENETDOWN}


class WriteError(InputError):
    """The output is at fault, and no input."""

    def __init__(self, message: str, errno: int | None = None) -> None:
        super().__init__(message)
        self.errno = errno


@contextmanager
def atomic_write(path: str | Path, sync: bool = True) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which takes its name only if the block succeeds.

    Without `sync`, a power cut can leave that name on an empty file. For an address, the temporary path is
    in the scratch folder, and is uploaded.
    """
    path = as_source(path)
    with scratch_file(path) as temporary:
        yield temporary
        if isinstance(path, Address):
            with as_write_error():
                path.upload(temporary)
            return
        if sync:
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        temporary.replace(path)


@contextmanager
def as_write_error() -> Iterator[None]:
    """A bucket that takes no more is like a full disk: the run stops, and blames no tile."""
    try:
        yield
    except NetworkError as error:
        raise WriteError(str(error), errno.ENETDOWN) from None


@contextmanager
def scratch_file(path: Path) -> Iterator[Path]:
    """A temporary path beside `path`, removed afterwards. A fault in writing it is told as one of `path`."""
    if isinstance(path, Address):
        path.require_writable()
        path = scratch_folder() / path.name
    if os.path.exists(path) and not path.is_file():  # noqa: PTH110 (it never raises)
        raise WriteError(f"cannot write {path}: it is a folder or a device; give the name of a file")
    # The name is cut so that a long one still fits the file system's limit.
    temporary = path.with_name(f".{path.name[:40]}.{secrets.token_hex(6)}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise WriteError(f"cannot write {path}: {error.strerror}", error.errno) from error
    try:
        yield temporary
    except OSError as error:
        if error.filename is not None and str(error.filename) != str(temporary):
            raise
        cause = error if error.errno else _fault_in_writing(temporary) or error
        raise WriteError(f"cannot write {path}: {cause.strerror or cause}", cause.errno) from cause
    finally:
        with suppress(OSError):
            temporary.unlink()


def _fault_in_writing(path: Path) -> OSError | None:
    """NumPy says only how many bytes it wrote. Writing a few more brings out the cause."""
    try:
        with path.open("ab") as file:
            file.write(bytes(2**16))
    except OSError as error:
        return error
    return None


def remove_stale(folder: str | Path, inner_too: bool = False) -> None:
    """Remove what killed runs left in `folder`. No other run may be writing there."""
    if is_address(folder):
        return
    for path in Path(folder).glob(f"{'**/' * inner_too}.*{PARTIAL_SUFFIX}"):
        with suppress(OSError):
            path.unlink()


def _identity(path: str | Path) -> object:
    if isinstance(path := as_source(path), Address):
        return tuple(path.parts)
    # Resolved first, since "new/../a.las" names a.las as soon as the folder "new" is made.
    real = Path(os.path.realpath(path))
    try:
        status = real.stat()
    except OSError:
        return real
    return (status.st_dev, status.st_ino) if status.st_ino else real


def refuse_overwrite(outputs: Iterable[str | Path], inputs: Iterable[str | Path]) -> None:
    """Refuse any output that is one of the inputs, under whatever name or link."""
    known = {_identity(path): path for path in inputs}
    for output in outputs:
        if (same := known.get(_identity(output))) is not None:
            raise InputError(f"writing {output} would overwrite the input {same}; choose another output")
