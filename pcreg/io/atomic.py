"""Writing that leaves either a whole file or none, and never touches an input."""

import errno
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pcreg.errors import InputError

PARTIAL_SUFFIX = ".pcreg-partial"
WRITE_FAULTS = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS}


@contextmanager
def atomic_write(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which takes its name only if the block succeeds."""
    path = Path(path)
    if path.exists() and not path.is_file():
        raise InputError(f"cannot write {path}: it is a folder or a device; give the name of a file")
    # The name is cut so that a long one still fits the file system's limit.
    temporary = path.with_name(f".{path.name[:40]}.{secrets.token_hex(6)}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    try:
        yield temporary
        # Without this, a power cut can leave the final name on an empty file.
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        if error.errno in WRITE_FAULTS or str(error.filename) == str(temporary):
            raise InputError(f"cannot write {path}: {error.strerror}") from error
        raise
    finally:
        temporary.unlink(missing_ok=True)


def remove_stale(folder: str | Path) -> None:
    """Remove what killed runs left in `folder`. No other run may be writing there."""
    for path in Path(folder).glob(f".*{PARTIAL_SUFFIX}"):
        path.unlink(missing_ok=True)


def _identity(path: str | Path) -> object:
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
