"""A URL that stands in for a `Path`."""

import os
import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import IO, Any, cast
from urllib.parse import quote, unquote

from pcreg.errors import InputError
from pcreg.io.sources.downloads import downloaded
from pcreg.io.sources.redaction import shown
from pcreg.io.sources.requests import STAND_IN, NetworkError, Status
from pcreg.io.sources.stores import WEB, scheme_of, store_for

_URL = re.compile(r"[a-z][a-z0-9+.-]+://", re.IGNORECASE)  # one letter would be a drive
_URL_AS_PATH = re.compile(r"^(https?|s3|gs|az|abfs):[/\\](?![/\\])")  # `Path` has dropped a slash


class Address(str):
    """As a string it is the URL without its secrets, so no message or stored file can give them away.

    The first look at the object fixes its version. Whatever is read later, on any worker, is of that version.
    """

    url: str
    _status: Status | None

    def __new__(cls, url: str, status: Status | None = None) -> "Address":
        place, mark, query = url.partition("?")
        place = re.sub(r"(?<=[^:/])/+$", "", place)
        address = super().__new__(cls, shown(url := place + mark + query))
        address.url, address._status = url, status
        return address

    def __reduce__(self) -> tuple[Any, ...]:
        return Address, (self.url, self._status)

    @property
    def is_on_web(self) -> bool:
        return scheme_of(self) in WEB

    @property
    def parts(self) -> tuple[str, ...]:
        """Safe as the names of files and folders, whatever the server calls them."""
        scheme, _, rest = self.partition("://")
        words = (unquote(word) if self.is_on_web else word for word in rest.split("/"))
        return (f"{scheme}://", *(re.sub(r"[/\\\0]", "_", w) for w in words if w not in ("", ".", "..")))

    @property
    def name(self) -> str:
        return self.parts[-1]

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    drive = ""

    @property
    def parent(self) -> "Address":
        """It keeps the query, as its children do, since one token may open a whole folder."""
        place, mark, query = self.url.partition("?")
        return Address(place.rpartition("/")[0] + mark + query) if place.count("/") > 2 else self

    @property
    def parents(self) -> list["Address"]:
        return [] if self.parent is self else [self.parent, *self.parent.parents]

    def __truediv__(self, name: str) -> "Address":
        return self._child(quote(name) if self.is_on_web else name)

    def _child(self, name: str, status: Status | None = None) -> "Address":
        place, mark, query = self.url.partition("?")
        return Address(f"{place}/{name}{mark}{query}", status)

    def with_name(self, name: str) -> "Address":
        return self.parent / name

    def with_suffix(self, suffix: str) -> "Address":
        return self.with_name(self.stem + suffix)

    def relative_to(self, folder: "Address") -> PurePosixPath:
        return PurePosixPath(*self.parts[len(folder.parts) :])

    def resolve(self) -> "Address":
        return self

    absolute = resolve

    def as_posix(self) -> str:
        return str(self)

    @property
    def status(self) -> Status:
        if self._status is None:
            self._status = store_for(self.url).status(self.url)
        return self._status

    def stat(self) -> Status:
        if self.status.st_size < 0:
            return self.status._replace(st_size=self.local_copy().stat().st_size)
        return self.status

    def exists(self) -> bool:
        try:
            return self.status is not None
        except NetworkError as error:
            if error.code in (404, 410):
                return False
            raise

    def is_dir(self) -> bool:
        return self.exists() and self.status.is_folder

    @property
    def is_listed_folder(self) -> bool:
        """For what `iterdir` gave, with no further request."""
        return self._status is not None and self._status.is_folder

    def is_file(self) -> bool:
        return self.exists() and not self.status.is_folder

    def iterdir(self) -> Iterator["Address"]:
        """A bucket has no empty folders, so one that is not there is empty."""
        try:
            entries = store_for(self.url).entries(self.url)
        except NetworkError as error:
            if error.code != 404 or self.is_on_web:
                raise
            entries = {}
        return (self._child(name, status) for name, status in entries.items())

    def rglob(self, pattern: str) -> Iterator["Address"]:
        for entry in self.iterdir():
            yield from [entry] * fnmatchcase(entry.name, pattern)
            if entry.is_listed_folder:
                yield from entry.rglob(pattern)

    def local_copy(self) -> Path:
        return downloaded(self.url, self.status)

    def open(self, mode: str = "r", **settings: Any) -> IO[Any]:
        if mode not in ("r", "rb"):
            raise ValueError(f"{self} is written through atomic_write")
        return self.local_copy().open(mode, **settings)

    def read_bytes(self) -> bytes:
        """In one request, unless the object's version is already fixed."""
        return self.local_copy().read_bytes() if self._status else store_for(self.url).read_whole(self.url)

    def require_writable(self) -> Any:
        """Its store."""
        if self.is_on_web:
            raise InputError(f"cannot write {self}: pcreg only reads from web servers; give a path or s3://")
        return store_for(self.url)

    def upload(self, path: Path) -> None:
        self.require_writable().upload(path, self.url)
        self._status = None

    def write_small(self, content: bytes, exclusive: bool = False) -> None:
        self.require_writable().write(self.url, content, exclusive)

    def unlink(self, missing_ok: bool = True) -> None:
        self.require_writable().remove([self.url])
        self._status = None


def is_address(path: Any) -> bool:
    return isinstance(as_source(path), Address)


def as_source(path: str | os.PathLike[str]) -> Path:
    """A `Path`, or for a URL an `Address`, which readers take for one."""
    if not isinstance(path, Address):
        text = os.fsdecode(path)
        if not isinstance(path, str) and _URL_AS_PATH.match(text):
            text = _URL_AS_PATH.sub(r"\1://", text).replace("\\", "/")
        if not _URL.match(text):
            return Path(text)
        if scheme_of(text) == "file":
            from urllib.request import url2pathname

            return Path(url2pathname(text[len("file://") :].removeprefix("localhost")))
        path = Address(text)
    return cast(Path, path)


def local_copy(path: Path) -> Path:
    return path.local_copy() if isinstance(path, Address) else path


def version_of(path: Path) -> tuple[Any, ...]:
    """It changes when the contents do. That of an address is the one that was first seen."""
    if isinstance(path, Address):
        return path.status.st_size, path.status.version
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def part_of(whole: Path, path: Path) -> Path:
    """A small file that changes only when `whole` does, so that one request fetches it for good."""
    if not isinstance(path, Address):
        return path
    return cast(Path, Address(path.url, Status(-1, f"{STAND_IN}{version_of(whole)}", has_ranges=False)))


def has_changed(path: Path) -> bool:
    """Whether an address now holds another version than the one that is being read."""
    return isinstance(path, Address) and version_of(as_source(path.url)) != version_of(path)
