"""Where workers have separate disks, send a task to the one that already has its file."""

import io
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cloudpickle

from pcreg.survey.reading.file import File


class Sealed(NamedTuple):
    content: bytes
    files: list[File]  # that the task mentions


def seal(task: Callable[[], None]) -> Sealed:
    pickler = _Noting(buffer := io.BytesIO())
    pickler.files = []
    pickler.dump(task)
    return Sealed(buffer.getvalue(), pickler.files)


class _Noting(cloudpickle.Pickler):
    files: list[File]

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, File):
            self.files.append(value)
        return super().reducer_override(value)


def place(tasks: Sequence[Sealed], workers: Sequence[str], homes: dict[str, str]) -> list[str | None]:
    """The worker for each task. Files with no home yet get one, in runs: neighbours have like names.

    A task goes to the home of its first tile by name, so only one of two workers fetches across their border.
    """
    firsts = (min(task.files, key=lambda file: (file.reference, file.name), default=None) for task in tasks)
    keys = [file.key if file else "" for file in firsts]
    homeless = [key for key in dict.fromkeys(keys) if key and homes.get(key) not in workers]
    if workers:
        homes |= {key: workers[rank * len(workers) // len(homeless)] for rank, key in enumerate(homeless)}
    return [homes.get(key) for key in keys]
