"""Where compiled kernels are kept between runs. No fault of that folder costs more than time."""

import hashlib
import os
import tempfile
import time
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

SWITCH = "PCREG_NO_CACHE"
MOST_BYTES = 2**28  # a few dozen registration kernels
MOST_IDLE = 60 * 86_400  # seconds; by then an entry is likely that of an older release
_SEAL_BYTES = 32


def is_switched_off() -> bool:
    return os.environ.get(SWITCH, "") not in ("", "0")


def programs_folder(within: str | None) -> Path | None:
    """It is None unless only this user can write there, since loading a program runs what the file says."""
    if is_switched_off():
        return None
    with suppress(OSError, RuntimeError):  # the second is for a user with no home
        folder = (Path(within) if within else _usual_folder()) / "pcreg-programs"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if _is_own(folder.stat()):
            return folder
    return None


def read_entry(path: Path) -> bytes | None:
    with suppress(OSError), path.open("rb") as file:
        seal, body = file.read(_SEAL_BYTES), file.read()
        if _is_own(os.fstat(file.fileno())) and seal == _seal(path, body):
            with suppress(OSError):
                os.utime(path)  # so that pruning spares it
            return body
    return None


def write_entry(path: Path, body: bytes) -> None:
    """It appears whole or not at all."""
    with suppress(OSError):
        handle, temporary = tempfile.mkstemp(dir=path.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(path, body) + body)
            Path(temporary).replace(path)
        finally:
            Path(temporary).unlink(missing_ok=True)
        _prune(path.parent)


def _seal(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def _is_own(found: os.stat_result) -> bool:
    """Windows has no such bits, and keeps a user's cache folder private itself."""
    return not hasattr(os, "geteuid") or (found.st_uid == os.geteuid() and not found.st_mode & 0o022)


def _prune(folder: Path) -> None:
    entries, total = [(path.stat(), path) for path in folder.iterdir()], 0
    for found, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += found.st_size
        if total > MOST_BYTES or found.st_mtime < time.time() - MOST_IDLE:
            path.unlink(missing_ok=True)


def _usual_folder() -> Path:
    return user_cache_path("pcreg") / "kernels"


def use_persistent_cache() -> None:
    """Have JAX keep the small kernels too. It changes JAX's settings, so it is for pcreg's own processes."""
    import jax

    if is_switched_off():
        return
    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            _usual_folder().mkdir(parents=True, exist_ok=True, mode=0o700)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(_usual_folder()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _drop_entries_that_fail()


@cache
def _drop_entries_that_fail() -> None:
    """JAX writes an entry in place and never replaces one, so an entry cut by a kill would fail for ever.

    It has no public hook for this. Should its private reader go, the cache works as JAX made it.
    """
    import jax

    try:
        from jax._src import compilation_cache

        read = compilation_cache.get_executable_and_time
    except (ImportError, AttributeError):
        return

    @wraps(read)
    def read_or_drop(cache_key: str, *arguments: Any, **keywords: Any) -> Any:
        try:
            return read(cache_key, *arguments, **keywords)
        except Exception:  # zlib, zstd and XLA each have their own
            with suppress(OSError):
                Path(jax.config.values["jax_compilation_cache_dir"], f"{cache_key}-cache").unlink()
            return None, None

    compilation_cache.get_executable_and_time = read_or_drop
