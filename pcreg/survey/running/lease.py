"""The lock on an output folder in a bucket, which nothing releases when its holder is killed.

Leases are numbered objects, each made only if it is not there, and the highest counts. Its holder rewrites
it every few seconds. No clocks are compared: a lease has lapsed when it has been watched and has not changed.
"""

import json
import secrets
import socket
import threading
import time
import uuid
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from pcreg.errors import InputError, PcregWarning
from pcreg.io.sources import Address, NetworkError
from pcreg.io.sources.requests import ahead_of_the_queue
from pcreg.io.sources.scratch import is_abandoned, scratch_folder
from pcreg.survey.running.workspace import digest, in_use_error

_RENEW_SECONDS = 5
_LAPSE_SECONDS = 45  # a renewal may itself be retried for a while
_LOOK_SECONDS = 1
_TAKEN = (409, 412)


class Lease:
    def __init__(self, folder: Address, out: Address) -> None:
        self._folder, self._out = folder, out
        scratch = scratch_folder()
        self._holder = {"run": secrets.token_hex(8), "disk": _disk_of(scratch), "scratch": str(scratch)}
        self._number = self._renewals = 0
        self._is_lost, self._ending = False, threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, name="pcreg-lease", daemon=True)

    def __enter__(self) -> "Lease":
        earlier = self._numbers()
        if earlier:
            self._wait_out(earlier[-1])
        self._number = max(earlier, default=0) + 1
        try:
            self._write(exclusive=True)
        except NetworkError as error:
            if error.code not in _TAKEN:
                raise
        # Read back: a write that was retried finds itself there, and some stores ignore the condition.
        if self._read(self._number).get("run") != self._holder["run"] or self._numbers()[-1] != self._number:
            raise in_use_error(self._out)
        for number in earlier:
            self._place(number).unlink()
        self._renewer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ending.set()
        self._renewer.join()
        if not self._is_lost:
            with suppress(NetworkError):  # it will lapse
                self._place(self._number).unlink()

    def require_held(self) -> None:
        if self._is_lost:
            raise InputError(
                f"another run has taken over {self._out}, or it was deleted; this run has stopped"
            )

    def _place(self, number: int) -> Address:
        return self._folder / str(number)

    def _numbers(self) -> list[int]:
        return sorted(int(entry.name) for entry in self._folder.iterdir() if entry.name.isdecimal())

    def _write(self, exclusive: bool = False) -> None:
        self._renewals += 1
        content = json.dumps(self._holder | {"renewals": self._renewals}).encode()
        self._place(self._number).write_small(content, exclusive)

    def _read(self, number: int) -> dict[str, Any]:
        """Empty if it is gone, or is no lease."""
        try:
            return dict(json.loads(self._place(number).read_bytes()))
        except NetworkError as error:
            if error.code != 404:
                raise
        except (ValueError, TypeError):
            pass
        return {}

    def _wait_out(self, number: int) -> None:
        if not (first := self._read(number)):
            return
        scratch = Path(str(first.get("scratch")))
        if first.get("disk") == _disk_of(scratch):  # its holder ran here, so there is no need to wait
            if scratch.exists() and not is_abandoned(scratch) and scratch != scratch_folder():
                raise in_use_error(self._out)
            if scratch != scratch_folder():
                return
        start, warned = time.monotonic(), False
        while (waited := time.monotonic() - start) < _LAPSE_SECONDS:
            time.sleep(_LOOK_SECONDS)
            if not (latest := self._read(number)):
                return
            if latest != first:
                raise in_use_error(self._out)
            if waited > 2 * _RENEW_SECONDS and not warned:
                wait = (
                    f"a run into {self._out} seems to have died; waiting {_LAPSE_SECONDS} seconds to be sure"
                )
                warnings.warn(wait, PcregWarning, stacklevel=2)
                warned = True

    def _keep_renewing(self) -> None:
        ahead_of_the_queue.set(True)
        while not self._is_lost and not self._ending.wait(_RENEW_SECONDS):
            with suppress(NetworkError):
                self._is_lost = self._numbers()[-1:] != [self._number]
                if not self._is_lost:
                    self._write()


def _disk_of(scratch: Path) -> str:
    """A host's name is not enough: containers share it, and so may machines started from one image."""
    try:
        status = scratch.parent.stat()
    except (OSError, ValueError):
        return ""
    return digest(socket.gethostname(), uuid.getnode(), status.st_dev, status.st_ino)
