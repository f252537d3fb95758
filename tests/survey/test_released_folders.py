"""Output folders that earlier releases wrote, from simulated tiles. They must open in every later one.

Never write them again. A release that changes what is stored adds a folder of its own.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from blocks import stored

import pcreg
from pcreg.io.alignment import load_alignment

FOLDERS = sorted((Path(__file__).parent / "released").glob("*/by_*"))


@pytest.fixture(params=FOLDERS, ids=lambda path: f"{path.parent.name}-{path.name}")
def folder(request, tmp_path):
    return Path(shutil.copytree(request.param, tmp_path / "moved"))


def test_there_is_one_of_each_kind():
    assert {"by_tile", "by_line", "by_drift"} <= {path.name for path in FOLDERS}


def test_apply_repeats_what_the_release_wrote_and_undoes_it(folder, cli):
    for file in load_alignment(folder / "out").files:
        given, again, back = folder / "in" / file.name, folder / "again.laz", folder / "back.laz"
        assert cli("apply", folder / "out", given, "-o", again).code == 0
        assert np.array_equal(pcreg.read(again).points, pcreg.read(file.output).points)
        assert cli("apply", folder / "out", file.output, "--inverse", "-o", back).code == 0
        assert np.abs(pcreg.read(back).points - pcreg.read(given).points).max() < 0.0011


def test_export_gives_each_stored_matrix(folder, cli):
    for tile in stored(folder / "out")["tiles"]:
        done = cli("export", folder / "out", "--name", tile["name"], "--to", "cloudcompare")
        if tile.get("drift"):
            assert done.code == 2
        else:
            assert np.array_equal(np.loadtxt(done.out.splitlines()), tile["matrix"])


def test_it_can_be_viewed(folder, cli):
    assert cli("view", folder / "out", "--png", folder / "view.png").code == 0
    assert (folder / "view.png").read_bytes().startswith(b"\x89PNG")


def test_a_new_run_trusts_none_of_the_old_work_and_keeps_every_key(folder):
    old, stages = stored(folder / "out"), set()
    records = set((folder / "out/.pcreg").glob("*.npz"))
    survey = pcreg.align(
        folder / "in", folder / "out", **old["options"], progress=lambda s, *_: stages.add(s)
    )
    assert survey.ok
    assert {"Reading", "Matching", "Writing"} <= stages
    assert records
    assert not any(path.exists() for path in records)
    new = json.loads((folder / "out/transforms.json").read_text())
    assert new["format"] == old["format"]
    assert old.keys() <= new.keys()
    assert all(old[table][0].keys() <= new[table][0].keys() for table in ("tiles", "pairs", "files"))
