"""`pcreg align` from a bucket to a bucket, beside the same run on a disk.

The bucket is moto's, in this process, so it takes its share of the cores and has no network's delay.
If PCREG_BEFORE names a folder that holds another release's `pcreg`, that is timed on the disk too.
"""

import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

from benchmarks import servers
from benchmarks.process import FIXED, watch
from pcreg.demo import simulate

ROUNDS, WORKERS = 2, 4
IN, OUT = "s3://survey/in", "s3://survey/out"

_Figures = dict[str, Any]


def _in_turn(runs: dict[str, Callable[[], _Figures]]) -> dict[str, _Figures]:
    """The best of each. A first round, which compiles, is not counted."""
    rounds = [{name: run() for name, run in runs.items()} for _ in range(1 + ROUNDS)][1:]
    return {name: min((each[name] for each in rounds), key=lambda row: row["s"]) for name in runs}


def run(out: Path, columns: int = 10, rows: int = 9, size: float = 200) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as name, servers.s3("survey") as (server, bucket):
        folder = Path(name)
        tiles = list(simulate.write_block(folder / "in", columns, rows, size, fixed=FIXED, degrees=20 / size))
        bucket.put(str(folder / "in"), IN, recursive=True)

        def align(*arguments: Any) -> _Figures:
            seconds, memory = watch(["pcreg", "align", "--fixed", FIXED, *arguments], folder / "kernels")
            return {"s": seconds, "GiB": memory}

        def on_disk(place: str = "out", **environment: str) -> _Figures:
            shutil.rmtree(folder / place, ignore_errors=True)  # or it would only resume
            with patch.dict(os.environ, environment):
                return align(folder / "in", "-o", folder / place)

        def in_bucket(*arguments: str) -> _Figures:
            if bucket.exists(OUT):
                bucket.rm(OUT, recursive=True)
            server.sent.clear()
            server.requests.clear()
            figures = align(IN, "-o", OUT, *arguments) | {
                "requests a tile": len(server.requests) / len(tiles)
            }
            fetches = [server.sent[f"/survey/in/{t}"] / (folder / "in" / t).stat().st_size for t in tiles]
            same = all(
                bucket.cat(f"{OUT}/tiles/{t}") == (folder / "out/tiles" / t).read_bytes() for t in tiles
            )
            times = {"times fetched": sum(fetches) / len(tiles), "at most": max(fetches)}
            return figures | times | {"same bytes": same}

        runs = {"disk": on_disk, "bucket": in_bucket}
        if before := os.environ.get("PCREG_BEFORE"):
            runs["disk, the other release"] = lambda: on_disk("before", PYTHONPATH=before, PYTHONSAFEPATH="1")
        found = _in_turn(runs)
        for figures in found.values():
            figures["times the disk's"] = figures["s"] / found["disk"]["s"]

        with (
            patch.dict(os.environ, JAX_COMPILATION_CACHE_DIR=str(folder / "kernels")),
            servers.cluster([folder / f"worker{number}" for number in range(WORKERS)]) as (scheduler, _),
        ):
            # Its workers share this machine's cores, so its time says nothing.
            apart = in_bucket("--scheduler", scheduler) | {"s": "", "GiB": ""}
        found[f"bucket, {WORKERS} workers with separate disks"] = apart
    return [{"part": f"{len(tiles)} tiles", "from and to": name} | row for name, row in found.items()]
