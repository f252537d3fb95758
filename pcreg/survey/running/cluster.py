"""A Dask cluster: starting or joining one, running tasks on it, and naming what is wrong with it."""

import logging
import pickle
import pkgutil
import socket
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from typing import Any

from pcreg.errors import InputError, PcregWarning
from pcreg.io.sources.scratch import SHARED, scratch_folder
from pcreg.runtime.cache import use_persistent_cache
from pcreg.survey.running.workspace import SCHEMA, Workspace
from pcreg.version import __version__

_CONNECT_SECONDS, _WORKER_SECONDS = 5, 30
# With no worker left. Dask restarts a killed one within seconds, and a run that gives up can be resumed.
_WARN_SECONDS, _GIVE_UP_SECONDS = 15, 60
_POLL_SECONDS, _HEADCOUNT_SECONDS = 0.01, 1
_RESUME = "run the same command again to resume"


def start(stack: ExitStack, workers: int) -> Any:
    import dask
    from distributed import Client, LocalCluster

    # Forking after JAX has started hangs, and each process would claim most of a GPU.
    stack.enter_context(dask.config.set({"distributed.worker.multiprocessing-method": "spawn"}))
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false", SHARED: str(scratch_folder())},
    )
    client = stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))
    client.run(use_persistent_cache)
    return client


def join(stack: ExitStack, address: str) -> Any:
    from distributed import Client

    try:
        client = stack.enter_context(Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError, TypeError, OverflowError, RuntimeError):
        raise InputError(
            f"no Dask scheduler answers at {address}; give the address that `dask scheduler` printed, "
            "such as tcp://HOST:8786"
        ) from None
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise InputError(f"the scheduler at {address} has no workers; run `dask worker {address}`") from None
    _require_same_pcreg(client)
    return client


def _require_same_pcreg(client: Any) -> None:
    # Asked through the standard library, which a worker has whatever its pcreg.
    versions = client.run(pkgutil.resolve_name, "pcreg.version:__version__", on_error="return")
    for worker, version in sorted(versions.items()):
        if isinstance(version, ImportError | AttributeError):
            raise _other_pcreg(worker, "no pcreg", __version__)
        if isinstance(version, str) and version != __version__:
            raise _other_pcreg(worker, f"pcreg {version}", __version__)


def _other_pcreg(worker: str, has: str, wanted: str) -> InputError:
    return InputError(
        f"the worker at {worker} has {has}, and this is pcreg {wanted}; install the same on every "
        "machine, and start the workers again"
    )


class _Unprintable(bytes):
    """Dask logs the arguments of a task that fails, and a task may hold a signed address."""

    def __repr__(self) -> str:
        return "<task>"


def _call(task: bytes, workspace: Workspace, version: str, schema: int) -> None:
    """On a worker, which may have joined since the run began. The task is opened only if it suits."""
    if (version, schema) != (__version__, SCHEMA):
        has = f"pcreg {__version__}" if version != __version__ else "another build of pcreg"
        raise _other_pcreg(socket.gethostname(), has, version)
    if not workspace.in_use:
        workspace.look_again()
    if not workspace.in_use:
        raise InputError(
            f"the worker at {socket.gethostname()} does not see {workspace.folder.parent}; every machine "
            "must have the inputs and the output folder at the same paths, or reach the same bucket"
        )
    pickle.loads(task)()


def drop_scratch(client: Any, workspaces: Collection[Workspace]) -> None:
    for workspace in workspaces if client.status == "running" else ():
        with suppress(Exception):  # whatever is wrong with the cluster has been said, and its disks can wait
            client.run(workspace.drop_scratch, on_error="ignore")


def run(
    client: Any,
    tasks: Sequence[Callable[[], None]],
    workspace: Workspace,
    homes: dict[str, str] | None = None,
) -> Iterator[None]:
    """Yields once for each task that ends. `homes` remembers which worker has which file on its own disk."""
    from distributed import KilledWorker
    from distributed.client import ClosedClientError

    from pcreg.survey.running.placement import place, seal

    sealed, shares, futures = [seal(task) for task in tasks], defaultdict(list), []
    try:
        workers = [None] * len(sealed) if homes is None else place(sealed, _workers_of(client), homes)
        for task, worker in zip(sealed, workers, strict=True):
            shares[worker].append(_Unprintable(task.content))
        for worker, share in shares.items():
            where = {"workers": [worker], "allow_other_workers": True} if worker else {}
            futures += client.map(
                _call, share, workspace=workspace, version=__version__, schema=SCHEMA, pure=False, **where
            )
        for future in _as_they_end(client, futures):
            # Not fetched unless it failed: the result is in the workspace, and outlives its worker.
            yield None if future.status in ("finished", "lost", "pending") else future.result()
            future.release()
    except KilledWorker:
        _require_same_pcreg(client)
        raise InputError("one task has killed several workers; they may be short of memory") from None
    except (CancelledError, ClosedClientError):
        raise InputError(f"the Dask scheduler was lost; {_RESUME}") from None
    except (ImportError, RuntimeError) as error:
        if not isinstance(error, ImportError) and "deserializ" not in str(error):
            raise
        raise InputError(
            f"the scheduler and every worker need pcreg {__version__} installed: {error.__cause__ or error}"
        ) from None


def _as_they_end(client: Any, futures: list[Any]) -> Iterator[Any]:
    """Dask itself would wait for ever, and in silence, once every worker has gone."""
    from distributed import as_completed

    ended, last_seen, warned = as_completed(futures, loop=client.loop), time.monotonic(), False
    while not ended.is_empty():
        if batch := ended.next_batch(block=False):
            yield from batch
            last_seen = time.monotonic()
        elif (silence := time.monotonic() - last_seen) < _HEADCOUNT_SECONDS:
            time.sleep(_POLL_SECONDS)
        elif _workers_of(client):
            last_seen, warned = time.monotonic(), False
        elif silence > _GIVE_UP_SECONDS:
            raise InputError(f"every worker has left the Dask cluster; start some, and {_RESUME}")
        else:
            if silence > _WARN_SECONDS and not warned:
                wait = f"the Dask cluster has no workers; waiting up to {_GIVE_UP_SECONDS} seconds for one"
                warnings.warn(wait, PcregWarning, stacklevel=2)
                warned = True
            time.sleep(_HEADCOUNT_SECONDS)


def _workers_of(client: Any) -> list[str]:
    if (scheduler := client.scheduler) is None or client.status != "running":
        raise CancelledError
    try:
        return sorted(client.sync(scheduler.ncores))
    except OSError:
        raise CancelledError from None
