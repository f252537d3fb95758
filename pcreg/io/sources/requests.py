"""What a request can end in, and when it is made again."""

import random
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import ContextVar
from http import HTTPStatus
from typing import NamedTuple, TypeVar

from pcreg.errors import InputError
from pcreg.io.sources.redaction import shown

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

IN_FLIGHT = 4  # for each process; public servers turn away clients that open many more
CONNECT_SECONDS, SILENCE_SECONDS = 10, 30
# The pauses double, and add up to about 12 seconds. A host that has just outlasted them gets less patience,
# so that an outage is not waited out once for every tile.
_ATTEMPTS, _ATTEMPTS_IN_OUTAGE, _FIRST_PAUSE = 7, 2, 0.25
_LONGEST_PAUSE = 60  # that a server may ask for
STAND_IN = "#"  # starts a version that pcreg has made up
_PASSING = {408, 429, *range(500, 600)} - {501, 505}

_slots = threading.BoundedSemaphore(IN_FLIGHT)
ahead_of_the_queue = ContextVar("ahead_of_the_queue", default=False)  # for what cannot wait for an upload
_jitter = random.Random()
_hosts_out: set[str] = set()


class Status(NamedTuple):
    """What a store says of an object."""

    st_size: int  # negative if the server does not say
    version: str
    is_folder: bool = False
    has_ranges: bool = True

    @property
    def is_stated(self) -> bool:
        """Whether the version is the store's own, and so can be held against its answers."""
        return not self.version.startswith(STAND_IN)


class NetworkError(InputError):
    """A request has failed for good. `code` is its HTTP status, if it got one."""

    def __init__(self, message: str, code: int | None = None) -> None:
        super().__init__(message)
        self.code = code


class ChangedError(NetworkError):
    pass


class Fault(Exception):
    """One attempt has failed."""

    def __init__(self, cause: str, may_pass: bool = False, code: int | None = None, wait: float = 0) -> None:
        super().__init__(cause)
        self.may_pass, self.code, self.wait = may_pass, code, wait


def fault_of_status(code: int, detail: str = "", wait: float = 0) -> Fault:
    phrase = next((status.phrase for status in HTTPStatus if status == code), "")
    hint = "; check the credentials, or that a signed address has not expired" * (code in (401, 403))
    cause = f"{code} {phrase}".strip() + f" ({detail})" * bool(detail) + hint
    return Fault(cause, code in _PASSING, code, wait)


def changed(url: str) -> ChangedError:
    return ChangedError(f"{shown(url)} has changed since pcreg began to read it; run the same command again")


def persistently(
    verb: str, url: str, request: Callable[[], _Result], diagnose: Callable[[Exception], Fault]
) -> _Result:
    """Make the request until it succeeds, or fails in a way that will not pass."""
    host, attempt = "/".join(shown(url).split("/")[:3]), 0
    while True:
        attempt += 1
        try:
            with nullcontext() if ahead_of_the_queue.get() else _slots:
                result = request()
            _hosts_out.discard(host)
            return result
        except InputError:
            raise
        except Exception as error:
            fault = error if isinstance(error, Fault) else diagnose(error)
        # Raised outside the handler, or a traceback would show the library's error, with the whole address.
        if not fault.may_pass:
            raise NetworkError(f"cannot {verb} {shown(url)}: {fault}", fault.code)
        if attempt >= (_ATTEMPTS_IN_OUTAGE if host in _hosts_out else _ATTEMPTS):
            _hosts_out.add(host)
            raise NetworkError(f"cannot {verb} {shown(url)}: {fault}, after {attempt} attempts", fault.code)
        pause = _FIRST_PAUSE * 2 ** (attempt - 1) * _jitter.uniform(0.5, 1)
        time.sleep(max(pause, min(fault.wait, _LONGEST_PAUSE)))


def several_at_once(request: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """The results in order. A distant server takes longer to answer than to send."""
    begun: deque[Future[_Result]] = deque()
    with ThreadPoolExecutor(IN_FLIGHT) as pool:
        for item in items:
            begun.append(pool.submit(request, item))
            if len(begun) > IN_FLIGHT:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
