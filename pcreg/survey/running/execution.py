"""Run tasks on threads, on a local Dask cluster, or on the user's. The tasks are the same in each case.

A task gets paths and small settings, and leaves its result in the workspace.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from pcreg.runtime.cores import cores
from pcreg.survey.running import cluster
from pcreg.survey.running.workspace import Workspace

Progress = Callable[[str, int, int], None]  # the stage, the tasks done, and their number
Task = Callable[[], None]
_Executor = Callable[[Sequence[Task], Workspace, int], Iterator[None]]  # the last is the threads, if any

_MOST_THREADS = 4  # each holds a tile or two in memory, and the libraries beneath are threaded themselves


@dataclass
class Runner:
    workspace: Workspace
    execute: _Executor
    progress: Progress
    used: set[str] = field(default_factory=set)

    def is_done(self, key: str) -> bool:
        """A task that ended in an error is tried again, since its cause may have passed."""
        self.used.add(key)
        record = self.workspace.load(key)
        if record is not None and "error" in record:
            self.workspace.forget(key)
            return False
        return record is not None

    def run(self, stage: str, tasks: Sequence[Task], waits_for_disk: bool = False) -> None:
        if tasks:
            threads = min(cores() + waits_for_disk, _MOST_THREADS)
            self.progress(stage, 0, len(tasks))
            for done, _ in enumerate(self.execute(tasks, self.workspace, threads), 1):
                self.workspace.require_held()
                self.progress(stage, done, len(tasks))
            self.workspace.catch_up()


@contextmanager
def executor(workers: int | None, scheduler: str | None) -> Iterator[_Executor]:
    if workers is None and scheduler is None:
        yield lambda tasks, _, threads: _on_threads(tasks, threads)
        return
    with ExitStack() as stack:
        client = cluster.start(stack, workers) if workers else cluster.join(stack, str(scheduler))
        used: set[Workspace] = set()
        homes: dict[str, str] = {}
        stack.callback(cluster.drop_scratch, client, used)

        def execute(tasks: Sequence[Task], workspace: Workspace, _: int) -> Iterator[None]:
            used.add(workspace)
            return cluster.run(
                client, tasks, workspace, homes if scheduler and not workspace.keeps_copies else None
            )

        yield execute


def _on_threads(tasks: Sequence[Task], threads: int) -> Iterator[None]:
    pool = ThreadPoolExecutor(threads, "pcreg-task")
    try:
        for future in as_completed([pool.submit(task) for task in tasks]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)
