"""The workspace of an output folder in a bucket.

Records are stored in the bucket, and read from a mirror in each machine's scratch folder. Copies of the
points never leave that folder: a worker that lacks one makes it again from the input.
"""

import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

from pcreg import io
from pcreg.errors import InputError
from pcreg.io.atomic import as_write_error
from pcreg.io.sources import Address, NetworkError
from pcreg.io.sources.requests import several_at_once
from pcreg.io.sources.scratch import make_once, scratch_folder
from pcreg.survey.running.lease import Lease
from pcreg.survey.running.workspace import Record, Workspace, digest

_LEASES = "leases"


@dataclass(frozen=True)
class BucketWorkspace(Workspace):
    disks_differ: bool = False  # the workers' from one another
    # Only the process that holds the lease has these.
    lease: Lease | None = field(default=None, compare=False)
    listed: set[str] = field(default_factory=set, compare=False)

    keeps_copies = False

    def __reduce__(self) -> tuple[Any, ...]:
        return BucketWorkspace, (self.folder, self.disks_differ)

    @property
    def scratch(self) -> Path:
        return scratch_folder() / digest(str(self.folder))

    def _stored(self, name: str) -> Address:
        return cast(Address, self.folder / name)

    def _upload(self, path: Path) -> None:
        with as_write_error():
            self._stored(path.name).upload(path)

    def _mirror(self, name: str) -> None:
        with io.atomic_write(self.scratch / name, sync=False) as temporary:
            temporary.write_bytes(self._stored(name).read_bytes())

    def save(self, key: str, record: Mapping[str, Any]) -> None:
        super().save(key, record)
        self._upload(self.path(key))

    def finished(self, key: str, without: str | None = None) -> Record:
        if (record := self.load(key, without)) is None:
            self._mirror(self.path(key).name)
            if (record := self.load(key, without)) is None:
                raise InputError(
                    f"{self._stored(self.path(key).name)} is damaged; run the same command again"
                )
        return record

    def forget(self, key: str) -> None:
        if self.path(key).exists():
            self._stored(self.path(key).name).unlink()
        super().forget(key)

    def require_held(self) -> None:
        if self.lease is not None:
            self.lease.require_held()

    def catch_up(self) -> None:
        if self.disks_differ:
            self.mirror_records()

    def mirror_records(self) -> None:
        self._list()
        records = (name for name in self.listed if name.endswith(".npz"))
        _for_each(self._mirror, [name for name in records if not (self.scratch / name).exists()])

    def _list(self) -> None:
        self.listed.clear()
        self.listed.update(entry.name for entry in self.folder.iterdir())

    def working_copy(self, key: str, make: Callable[[Workspace], None]) -> Path:
        make_once(self.path(key, ".npy"), lambda: make(Workspace(self.scratch)))
        return self.path(key, ".npy")

    def share_table(self, key: str) -> None:
        if self.disks_differ:
            self._upload(self.path(key, ".npy"))

    def has_table(self, key: str) -> bool:
        return f"{key}.npy" in self.listed if self.disks_differ else super().has_table(key)

    def table(self, key: str) -> Path:
        path = self.path(key, ".npy")
        if self.disks_differ:
            make_once(path, lambda: self._mirror(path.name))
        return path

    @property
    def in_use(self) -> bool:
        """Asked before every task, so the bucket is asked only before a worker's first."""
        seen = self.scratch / "seen"
        if not seen.exists() and any(self._stored(_LEASES).iterdir()):
            self.scratch.mkdir(exist_ok=True)
            seen.touch()
        return seen.exists()

    def look_again(self) -> None:
        """A bucket shows an object as soon as it is written."""

    def tidy(self, used: set[str]) -> None:
        self._list()
        stale = [
            name for name in self.listed if name.endswith((".npy", ".npz")) and self.is_stale(name, used)
        ]
        with suppress(NetworkError):  # the results are whole
            _for_each(lambda name: self._stored(name).unlink(), stale)

    def drop_scratch(self) -> None:
        super().drop_scratch()
        shutil.rmtree(self.scratch, ignore_errors=True)


def _for_each(request: Callable[[str], None], names: Iterable[str]) -> None:
    list(several_at_once(request, names))


@contextmanager
def leased_workspace(out: Address, disks_differ: bool) -> Iterator[Workspace]:
    if out.is_file():  # a bucket would let it be a folder as well
        raise InputError(f"cannot write to the folder {out}: a file has that name")
    with Lease(out / ".pcreg" / _LEASES, out) as lease:
        workspace = BucketWorkspace(cast(Path, out / ".pcreg"), disks_differ, lease)
        try:
            workspace.scratch.mkdir(exist_ok=True)
            workspace.mirror_records()
            yield workspace
        finally:
            workspace.drop_scratch()
