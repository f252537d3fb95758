"""Objects in S3, or in any other store for which fsspec has a package."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import fsspec
from fsspec.asyn import sync

from pcreg.errors import InputError
from pcreg.io.sources import requests
from pcreg.io.sources.redaction import shown, without_secrets
from pcreg.io.sources.requests import Fault, NetworkError, Status, changed, fault_of_status, persistently

_Result = TypeVar("_Result")

_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "updated", "created")
_PART_BYTES = 16 * 2**20  # of an upload, which holds up to two parts in memory


class Bucket:
    """Any fsspec file system. It may show a file while it is written, so each takes its name afterwards."""

    def _open(self, url: str) -> tuple[Any, str]:
        return fsspec.core.url_to_fs(url, use_listings_cache=False)

    def _ask(self, verb: str, url: str, call: Callable[[Any, str], _Result]) -> _Result:
        return persistently(verb, url, lambda: call(*self._open(url)), _diagnose)

    def status(self, url: str) -> Status:
        return _status(self._ask("read", url, lambda files, path: files.info(path)))

    def read(self, url: str, start: int, end: int, expected: Status) -> bytes | None:
        content = self._ask("read", url, lambda files, path: files.cat_file(path, start=start, end=end))
        if self.status(url) != expected:
            raise changed(url)
        return content

    def read_whole(self, url: str) -> bytes:
        return self._ask("read", url, lambda files, path: files.cat_file(path))

    def download(self, url: str, path: Path, expected: Status) -> None:
        self._ask("read", url, lambda files, place: files.get_file(place, str(path)))
        if expected.is_stated and self.status(url) != expected:
            raise changed(url)

    def entries(self, url: str) -> dict[str, Status | None]:
        def listed(files: Any, path: str) -> dict[str, Status | None]:
            # A console makes a folder by storing an empty object under the folder's own name.
            inner = [
                info for info in files.ls(path, detail=True) if info["name"].strip("/") != path.strip("/")
            ]
            inner.sort(key=lambda info: info["type"] != "directory")  # a file wins over a folder of its name
            return {info["name"].rstrip("/").rpartition("/")[2]: _status(info) for info in inner}

        return self._ask("list", url, listed)

    def upload(self, path: Path, url: str) -> None:
        def put(files: Any, place: str) -> None:
            folder, _, name = place.rpartition("/")
            files.makedirs(folder, exist_ok=True)
            files.put_file(str(path), f"{folder}/.{name}.pcreg-partial")
            files.mv(f"{folder}/.{name}.pcreg-partial", place)

        self._ask("write", url, put)

    def write(self, url: str, content: bytes, exclusive: bool = False) -> None:
        """For a few bytes. If `exclusive` and the object exists, the error's code is 412."""

        def put(files: Any, place: str) -> None:
            files.makedirs(place.rpartition("/")[0], exist_ok=True)
            files.pipe_file(place, content, mode="create" if exclusive else "overwrite")

        self._ask("write", url, put)

    def remove(self, urls: list[str]) -> None:
        for url in urls:
            self._ask("delete", url, lambda files, path: files.exists(path) and files.rm_file(path))


class S3(Bucket):
    """An object appears whole or not at all, and every answer carries its version."""

    def __init__(self) -> None:
        self._files = _s3_files()

    def _open(self, url: str) -> tuple[Any, str]:
        if url != shown(url):
            raise InputError(
                f"{shown(url)}: an s3:// address takes no key and no query; set AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or give a signed https:// address"
            )
        return self._files, url.partition("://")[2]

    def _ask(self, verb: str, url: str, call: Callable[[Any, str], _Result]) -> _Result:
        from botocore.exceptions import NoCredentialsError

        def signed_if_possible(files: Any, path: str) -> _Result:
            try:
                return call(files, path)
            except NoCredentialsError:
                self._files = _s3_files(anon=True)  # public buckets need none
                return call(*self._open(url))

        return super()._ask(verb, url, signed_if_possible)

    def read(self, url: str, start: int, end: int, expected: Status) -> bytes:
        def get(files: Any, path: str) -> bytes:
            bucket, key, _ = files.split_path(path)
            span = f"bytes={start}-{end - 1}"
            answer = files.call_s3("get_object", Bucket=bucket, Key=key, Range=span, **files.req_kw)
            content = sync(files.loop, _body, answer)
            if _status({"type": "file"} | answer).version != expected.version:
                raise changed(url)
            return content if "ContentRange" in answer else content[start:end]

        try:
            return self._ask("read", url, get)
        except NetworkError as error:
            raise (changed(url) if error.code == 416 else error) from None

    def upload(self, path: Path, url: str) -> None:
        size = max(_PART_BYTES, path.stat().st_size // 9_000)  # S3 takes 10,000 parts
        self._ask("write", url, lambda files, place: files.put_file(str(path), place, chunksize=size))

    def write(self, url: str, content: bytes, exclusive: bool = False) -> None:
        mode = "create" if exclusive else "overwrite"
        self._ask("write", url, lambda files, place: files.pipe_file(place, content, mode=mode))

    def remove(self, urls: list[str]) -> None:
        for url in urls:
            self._ask("delete", url, lambda files, path: files.rm_file(path))


def _s3_files(**more: bool) -> Any:
    # `persistently` does the retrying; the libraries' own attempts would multiply with it.
    settings = {
        "retries": {"total_max_attempts": 1},
        "connect_timeout": requests.CONNECT_SECONDS,
        "read_timeout": requests.SILENCE_SECONDS,
    } | fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
    uncached = {"skip_instance_cache": True, "use_listings_cache": False}
    files = fsspec.filesystem("s3", max_concurrency=1, config_kwargs=settings, **uncached, **more)
    files.retries = 1
    return files


async def _body(answer: dict[str, Any]) -> bytes:
    try:
        return await answer["Body"].read()
    finally:
        answer["Body"].close()


def _status(info: dict[str, Any]) -> Status:
    version = next((str(info[key]).strip('"') for key in _VERSION_KEYS if info.get(key)), "")
    return Status(info.get("size") or 0, version, info["type"] == "directory")


def _diagnose(error: Exception) -> Fault:
    """A server's own words are not repeated: S3's can quote the key that was refused."""
    causes: list[BaseException] = [error]
    while (cause := causes[-1].__cause__ or causes[-1].__context__) and cause not in causes:
        causes.append(cause)
    for cause in causes:
        if isinstance(answer := getattr(cause, "response", None), dict) and "ResponseMetadata" in answer:
            code, word = (
                answer["ResponseMetadata"].get("HTTPStatusCode", 0),
                answer.get("Error", {}).get("Code"),
            )
            fault = fault_of_status(code, word if word and word.isalpha() else "")
            fault.may_pass |= word in ("RequestTimeout", "ConditionalRequestConflict")
            return fault
    for kind, code in ((FileNotFoundError, 404), (PermissionError, 403), (FileExistsError, 412)):
        if isinstance(error, kind):
            return fault_of_status(code)
    # Each store's package has errors of its own, with no common base for those of the network.
    kinds = " ".join(kind.__name__ for cause in causes for kind in type(cause).__mro__)
    may_pass = "SSL" not in kinds and re.search("Timeout|Connection|Payload|Incomplete|HTTPClient", kinds)
    words = without_secrets(str(error)).strip().partition("\n")[0][:200]
    return Fault(words or type(error).__name__, bool(may_pass))
