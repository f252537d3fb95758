"""Files on a web server, through fsspec. Every answer's headers are checked before its body is taken."""

import hashlib
import html
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, urljoin, urlsplit

import aiohttp
from fsspec.implementations.http import HTTPFileSystem

from pcreg.io.sources import requests
from pcreg.io.sources.redaction import shown, without_secrets
from pcreg.io.sources.requests import Fault, NetworkError, Status, changed, fault_of_status, persistently

_PROBE_BYTES = 512  # where a server gives no version, a file's start and size must stand for one
_MOST_REDIRECTS = 5
_LINK = re.compile(r"""href\s*=\s*["']([^"'?#]+)["']""", re.IGNORECASE)
_FILE_NAME = re.compile(r"\.[a-z]\w{1,5}$", re.IGNORECASE)  # a page by such a name is no list of files
_RANGE = re.compile(r"bytes (\d+)-\d+/(\d+)")

_Headers = Mapping[str, str]


class _Enough(Exception):
    """The headers have told all that was wanted, and the body is left unread."""


class _Moved(Exception):
    pass


class Web:
    def __init__(self) -> None:
        waits = aiohttp.ClientTimeout(
            sock_connect=requests.CONNECT_SECONDS, sock_read=requests.SILENCE_SECONDS
        )
        # A signature covers the address letter for letter, so it must not be encoded afresh.
        self._files = HTTPFileSystem(encoded=True, client_kwargs={"timeout": waits, "trust_env": True})

    def status(self, url: str) -> Status:
        """By a GET, since an address that is signed for reading refuses a HEAD."""
        found: list[Status] = []

        def look(code: int, headers: _Headers) -> None:
            is_page = headers.get("Content-Type", "").startswith("text/html")
            is_folder = is_page and not _FILE_NAME.search(urlsplit(url).path)
            found.append(Status(_size(code, headers), _version(headers), is_folder, code == 206))
            if code != 206:
                raise _Enough

        try:
            start = self._get(url, look, f"bytes=0-{_PROBE_BYTES - 1}")
        except NetworkError as error:
            if error.code == 416:
                return Status(0, "")
            raise
        return found[-1]._replace(
            version=found[-1].version or requests.STAND_IN + hashlib.sha256(start).hexdigest()
        )

    def read(self, url: str, start: int, end: int, expected: Status) -> bytes | None:
        """None if the server would send the whole file instead."""
        codes = []

        def look(code: int, headers: _Headers) -> None:
            _require_same(url, code, headers, expected)
            codes.append(code)
            if code != 206:
                raise _Enough
            if (given := _RANGE.match(headers.get("Content-Range", ""))) is None or int(given[1]) != start:
                raise Fault("the server sent other bytes than were asked for")

        parts = []
        while start < end:  # a server may send less than was asked for
            parts.append(self._get(url, look, f"bytes={start}-{end - 1}")[: end - start])
            if codes[-1] != 206 or not parts[-1]:
                return None
            start += len(parts[-1])
        return b"".join(parts)

    def read_whole(self, url: str) -> bytes:
        return self._get(url, lambda *_: None)

    def download(self, url: str, path: Path, expected: Status) -> None:
        self._get(url, lambda code, headers: _require_same(url, code, headers, expected), into=path)

    def entries(self, url: str) -> dict[str, Status | None]:
        """The links of an index page that lead to what lies directly in its folder."""
        folder, _, query = url.partition("?")
        folder = folder.rstrip("/") + "/"
        page = self.read_whole(folder + f"?{query}" * bool(query)).decode(errors="replace")
        folder = shown(folder)
        found: dict[str, Status | None] = {}
        for link in (urljoin(folder, html.unescape(link)) for link in _LINK.findall(page)):
            name = link.removeprefix(folder).removesuffix("/")
            if link.startswith(folder) and name and "/" not in name:
                found[name] = Status(0, "", is_folder=True) if link.endswith("/") else None
        return found

    def _get(
        self, url: str, look: Callable[[int, _Headers], None], span: str = "", into: Path | None = None
    ) -> bytes:
        async def check(response: Any) -> None:
            code, headers = response.status, response.headers
            try:
                if 300 <= code < 400 and "Location" in headers:
                    raise _Moved(headers["Location"])
                if code >= 300:
                    wait = headers.get("Retry-After", "")
                    raise fault_of_status(code, wait=float(wait) if wait.isdecimal() else 0)
                look(code, headers)
            except Exception:
                response.close()
                raise

        headers = {"Accept-Encoding": "identity"} | ({"Range": span} if span else {})
        settings = {"headers": headers, "raise_for_status": check, "allow_redirects": False}

        def request() -> bytes:
            place = url
            for _ in range(_MOST_REDIRECTS):
                encoded = quote(place, safe="%/:=&?~#+!$,;'@()*[]")
                try:
                    if into is None:
                        return self._files.cat_file(encoded, **settings)
                    self._files.get_file(encoded, str(into), **settings)
                    return b""
                except _Enough:
                    return b""
                except _Moved as move:
                    place = _followed(place, str(move))
            raise Fault("it is redirected again and again")

        return persistently("read", url, request, _diagnose)


def _followed(url: str, location: str) -> str:
    """Only within the server that the user named, and never out of encryption."""
    target = urljoin(url, location)
    old, new = urlsplit(url), urlsplit(target)
    upgrade = (old.scheme, old.port, new.scheme, new.port) == ("http", None, "https", None)
    if new.hostname != old.hostname or not (upgrade or (old.scheme, old.port) == (new.scheme, new.port)):
        raise Fault(f"it leads to another server, at {shown(target)}; give that address if you trust it")
    return target


def _size(code: int, headers: _Headers) -> int:
    if code == 206:
        return int(given[2]) if (given := _RANGE.match(headers.get("Content-Range", ""))) else -1
    is_plain = headers.get("Content-Encoding", "identity") == "identity"
    return int(length) if (length := headers.get("Content-Length", "")).isdecimal() and is_plain else -1


def _version(headers: _Headers) -> str:
    return headers.get("ETag", "").removeprefix("W/") or headers.get("Last-Modified", "")


def _require_same(url: str, code: int, headers: _Headers, expected: Status) -> None:
    size, version = _size(code, headers), _version(headers)
    resized = min(size, expected.st_size) >= 0 and size != expected.st_size
    if resized or (version and expected.is_stated and version != expected.version):
        raise changed(url)


def _diagnose(error: Exception) -> Fault:
    if isinstance(error, TimeoutError):
        return Fault("the server did not answer in time", may_pass=True)
    if isinstance(error, aiohttp.ClientSSLError):
        return Fault(f"no secure connection could be made ({without_secrets(str(error))})")
    if isinstance(error, aiohttp.ClientConnectorError):
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        return Fault(f"the server cannot be reached ({cause})", may_pass=True)
    if isinstance(error, ValueError):
        return Fault("it is not a valid address")
    if isinstance(error, aiohttp.ClientError | ConnectionError):
        return Fault("the connection was broken", may_pass=True)
    return Fault(getattr(error, "strerror", None) or type(error).__name__)
