"""A damaged file gives a result or an InputError, within a cap on time and memory.

For a longer run: python tests/io/test_fuzzed_files.py FOLDER SEED ROUNDS [KIND...]
"""

import random
import subprocess
import sys
import time
import traceback
import warnings
from pathlib import Path

import pytest
from damage import damaged
from specimens import KINDS

from pcreg import io
from pcreg.errors import InputError, PcregWarning

resource = pytest.importorskip("resource")

CPU_SECONDS, MEMORY = 10, 2**29  # for one file of a few kilobytes, where a hundredth of either is usual


def peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def cap_cpu(seconds):
    """The system ends the process, since no Python handler would run while a library in C hangs."""
    hard = resource.getrlimit(resource.RLIMIT_CPU)[1]
    resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + seconds, hard))


def faults_of(uses):
    """Each with the place that it came from."""
    before = peak_memory()
    for use in uses:
        cap_cpu(CPU_SECONDS)
        try:
            use()
        except InputError:
            pass
        except Exception as error:
            ours = [frame for frame in traceback.extract_tb(error.__traceback__) if "pcreg" in frame.filename]
            yield [f"{frame.filename}:{frame.lineno}" for frame in ours][-1:], repr(error)[:200]
    if (grown := peak_memory() - before) > MEMORY:
        yield ["memory"], f"{grown >> 20} MiB"


def fuzz(folder, seed, rounds, kinds):
    """The first file that shows each fault is kept in the folder."""
    io.import_open3d()
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", PcregWarning)
    found = {}
    for kind in kinds:
        (folder / kind.__name__).mkdir(parents=True, exist_ok=True)
        for path, uses in kind(folder / kind.__name__):
            sound, label = path.read_bytes(), "-".join(path.relative_to(folder).parts)
            cap_cpu(30 * CPU_SECONDS)  # the first use may compile
            uses[0]()
            for number in range(rounds):
                print(label, number, flush=True)
                path.write_bytes(content := damaged(sound, random.Random(f"{seed} {label} {number}")))
                for place, fault in faults_of(uses):
                    if str(place) not in found:
                        found[str(place)] = f"{number}-{label}: {fault} at {place}"
                        (folder / f"{number}-{label}").write_bytes(content)
                        print(found[str(place)], file=sys.stderr)
            path.write_bytes(sound)
    return len(found)


def test_damaged_files(tmp_path):
    # In a process of its own, since a library in Rust or C++ can end the process that calls it.
    command = [sys.executable, __file__, tmp_path, "0", "30"]
    done = subprocess.run(command, capture_output=True, errors="replace")
    assert done.returncode == 0, f"{done.stdout.splitlines()[-1:]}\n{done.stderr[-3000:]}"


if __name__ == "__main__":
    folder, seed, rounds, *names = sys.argv[1:]
    chosen = [kind for kind in KINDS if kind.__name__ in names or not names]
    sys.exit(bool(fuzz(Path(folder), int(seed), int(rounds), chosen)))
