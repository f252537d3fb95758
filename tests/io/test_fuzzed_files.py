"""Damaged files give a result or an InputError, and nothing else.

For a longer run: python tests/io/test_fuzzed_files.py FOLDER SEED ROUNDS
"""

import json
import random
import re
import subprocess
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from file_samples import motion, one_of_each

from pcreg import io
from pcreg.errors import InputError, PcregWarning

WORDS = [b"", b"0", b"-1", b"nan", b"1e999", b"1e300", b"9" * 30, b"9" * 5000, b'"', b"#", b"\n", b",", b"x"]
WORDS += [b"list", b"null", b"[]", "²".encode(), b"\xff"]
LINE = {"name": "1", "source_id": 1, "gps_time": [0, 9], "matrix": np.eye(4).tolist()}
TEXTS = {
    "ties.csv": "id,x1,y1,z1,x2,y2,z2,weight,role,pair\n" + 'a,1.5,2,3,4,5,"6",1,check,p\n' * 3,
    "list.txt": "Title\n1 1,5 2 3\n2 4,5 5 6\n3 7 8 9\n",
    "control.csv": "id;E (m);N (m);H (m);sigma (mm)\na;1;2;3;4\nb;5;6;7;8\n",
    "pairs.csv": "source,target\na.laz,b.laz\nb.laz,c.laz\n",
    "matrix.txt": "1 0 0 5.5\n0 1 0 0\n0 0 1 0\n0 0 0 1\n",
    "lines.json": json.dumps({"format": 1, "by_flight_line": True, "tiles": [LINE]}),
}


def damaged(content, chance):
    content = bytearray(content)
    for _ in range(chance.choice([1, 1, 2, 4])):
        at = chance.randrange(min(len(content), chance.choice([400, 1000, 10**6])) or 1)
        match chance.randrange(6):
            case 0:
                del content[at : at + chance.choice([1, 20, 10**6])]
            case 1:
                content[at : at + 4] = chance.choice([b"\xff" * 4, bytes(4), b"\xff\xff\xff\x7f"])
            case 2 | 3 if word := re.compile(rb"[\w.]+").search(content, at):
                content[word.start() : word.end()] = chance.choice(WORDS)
            case _:
                content[at : at + 1] = chance.randbytes(1)
    return content


def uses(path, chance):
    if path.name in TEXTS:
        yield from (io.read_ties, io.read_control, io.read_pairs, io.load_transform)
        yield lambda path: io.read_tie_lists(path, path)
        yield lambda path: io.cautions_for(io.load_transform(path, None, "a.las"), path.with_name("a.npy"))
        return
    yield from (io.describe, io.read, lambda path: list(io.stream(path)))
    for suffix in (path.suffix, chance.choice([".laz", ".ply", ".pcd", ".npy", ".csv"])):
        yield lambda path, suffix=suffix: io.write_moved(path, path.with_name(f"out{suffix}"), motion())


def fuzz(folder, seed, rounds):
    import resource

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)

    io.import_open3d()
    start = peak()

    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", PcregWarning)
    for name, text in TEXTS.items():
        (folder / name).write_text(text)
    paths = one_of_each(folder, 12)
    # These two are plain enough for Open3D to read.
    paths += [
        io.write_moved(paths[-4], folder / f"plain{suffix}", np.eye(4)).path for suffix in (".ply", ".pcd")
    ]
    for path in [*paths, *map(folder.joinpath, TEXTS)]:
        sound = path.read_bytes()
        for number in range(rounds):
            chance = random.Random(f"{seed} {path.name} {number}")
            print(path.name, number, flush=True)
            path.write_bytes(damaged(sound, chance))
            for use in uses(path, chance):
                with suppress(InputError):
                    use(path)
            assert peak() < start + 2**29
        path.write_bytes(sound)


def test_damaged_files(tmp_path):
    pytest.importorskip("resource")
    # In a process of its own, since a library in Rust or C++ can end the process that calls it.
    done = subprocess.run([sys.executable, __file__, tmp_path, "0", "60"], capture_output=True, text=True)
    assert done.returncode == 0, f"{done.stdout.splitlines()[-1:]}\n{done.stderr[-3000:]}"


if __name__ == "__main__":
    fuzz(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
