"""`align` and `check` from a bucket to a bucket, against the same run on a disk."""

import os
import re
import subprocess
import sys
from collections import Counter
from functools import partial
from itertools import count, permutations
from pathlib import Path

import numpy as np
import pytest
from rasterio.enums import Resampling

import pcreg
from benchmarks import servers
from pcreg.demo import recording, simulate
from pcreg.errors import InputError, PcregWarning
from pcreg.io.sources import as_source
from pcreg.survey.reading.file import File
from pcreg.survey.running import lease
from pcreg.survey.running.bucket import leased_workspace
from pcreg.survey.running.placement import place, seal
from tests.remote.publishing import write_model
from tests.survey.blocks import FIXED, block

IN, OUT = "s3://survey/in", "s3://survey/out"


class Stopped(Exception):
    pass


@pytest.fixture(scope="module")
def disk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("disk")
    block(folder / "in", density=2)
    pcreg.align(folder / "in", folder / "out", fixed=FIXED)
    return folder


@pytest.fixture
def s3(s3, disk):
    s3.files.put(str(disk / "in"), IN, recursive=True)
    return s3


def assert_as_on_disk(s3, out, inputs="s3://survey", scheduler=None):
    """Byte for byte, but for the paths and the scheduler that were given. The report tells the time."""
    here = {path.relative_to(out).as_posix(): path.read_bytes() for path in out.rglob("*") if path.is_file()}
    there = {name.removeprefix("survey/out/"): s3.files.cat(name) for name in s3.files.find(OUT)}
    for name in here.keys() | there.keys():
        if name.endswith(".json"):
            text = (
                there[name].decode().replace(f'"{scheduler}"', "null").replace(inputs, out.parent.as_posix())
            )
            assert text == here[name].decode()
        elif name != "report.html" and not name.startswith(".pcreg"):
            assert there[name] == here[name], name


def at(stage, done, act):
    """A `progress` that acts once."""
    times = count()
    return lambda *step: step[:2] == (stage, done) and not next(times) and act()


def stop():
    raise Stopped


def test_a_run_on_a_bad_network_is_as_on_a_disk_and_fetches_each_tile_once(s3, disk):
    faults = {0: 503, 7: "reset", 14: 429}
    s3.fault = lambda _: faults.get(len(s3.requests) % 21)
    pcreg.align(IN, OUT, fixed=FIXED)
    s3.fault = lambda _: None
    for tile in (disk / "in").iterdir():
        assert 1 <= s3.sent[f"/survey/in/{tile.name}"] / tile.stat().st_size < 1.2
    assert_as_on_disk(s3, disk / "out")
    stored = s3.files.find(OUT)
    assert {Path(name).suffix for name in stored if "/.pcreg/" in name} == {".npz"}
    assert not any(servers.SECRET.encode() in s3.files.cat(name) for name in stored)


def test_the_same_command_resumes_and_mends_a_tile(s3, disk):
    with pytest.raises(Stopped):
        pcreg.align(IN, OUT, fixed=FIXED, progress=at("Writing", 2, stop))
    assert not s3.files.exists(f"{OUT}/transforms.json")
    s3.files.pipe(s3.files.ls(f"{OUT}/tiles")[0], b"spoiled")
    stages = {}
    pcreg.align(IN, OUT, fixed=FIXED, progress=lambda stage, _, tasks: stages.update({stage: tasks}))
    assert not stages.keys() & {"Reading", "Matching", "Measuring"} and stages["Writing"] <= 3
    assert_as_on_disk(s3, disk / "out")


def test_a_bucket_that_takes_no_more_stops_the_run_and_blames_no_tile(s3):
    s3.fault = lambda asked: asked.method == "PUT" and "/tiles/" in asked.path and 403
    with pytest.raises(InputError, match=r"cannot write s3://survey/out/tiles/.*403.* again to resume"):
        pcreg.align(IN, OUT, fixed=FIXED)


def test_a_tile_that_is_replaced_in_mid_run_is_not_moved_by_the_old_result(s3, disk):
    replace = at("Writing", 0, lambda: s3.files.put(str(disk / "in" / FIXED), f"{IN}/t1_1.laz"))
    with pytest.warns(PcregWarning, match=r"1 of 4 .* s3://survey/in/t1_1\.laz has changed"):
        pcreg.align(IN, OUT, fixed=FIXED, progress=replace)
    assert not s3.files.exists(f"{OUT}/tiles/t1_1.laz")


def tiles_and_control(folder):
    points = block(folder / "in", 2, 1, density=2)[FIXED][0]
    np.savetxt(folder / "ground.csv", points[::3000], "%.3f", ",", header="x,y,z", comments="")
    return "check {in} --control {ground.csv}", "separation.tif"


def elevation_models(folder):
    for name, pixel in (("old.tif", 0.8), ("new.tif", 1)):
        write_model(folder / name, Resampling.average, pixel, side=120)
    return "align {new.tif} --fixed {old.tif}", "tiles/new.tif"


def recording_and_path(folder):
    route = recording.survey_flight(lines=2, length=50)
    recorded = recording.Rig(rate=2000).record(route, route)
    simulate.write_las(folder / "drone.laz", recorded.points, gps_time=recorded.times, crs=simulate.CRS)
    (folder / "paths").mkdir()
    recording.write_sbet(folder / "paths/sbet.out", route)
    return "align {drone.laz} --trajectory {paths}", "trajectories/sbet.out"


@pytest.mark.parametrize("make", [tiles_and_control, elevation_models, recording_and_path])
def test_every_kind_of_input_may_be_signed_and_no_secret_is_kept(s3, web, cli, tmp_path, make):
    command, written = make(tmp_path)

    def run(locate, out):
        return cli(
            *(re.sub("{(.*)}", lambda name: locate(name[1]), word) for word in command.split()), "-o", out
        )

    run(lambda name: str(tmp_path / name), tmp_path / "out")
    web.fault = lambda asked: asked.query != "key=s3cr3t" and 403
    done = run(lambda name: f"{web.url}/{name}?key=s3cr3t", OUT)
    assert done.code == 0 and s3.files.exists(f"{OUT}/{written}")
    assert_as_on_disk(s3, tmp_path / "out", web.url)
    assert "s3cr3t" not in done.out + done.err
    assert not any(b"s3cr3t" in s3.files.cat(name) for name in s3.files.find(OUT))


def test_check_spares_an_alignment(s3, cli):
    s3.files.pipe(f"{OUT}/transforms.json", b"{}")
    assert "holds an alignment" in cli("check", IN, "-o", OUT).err


def test_a_tile_is_never_hidden_by_a_folder_of_its_name(s3, cli):
    assert "a file has that name" in cli("check", IN, "-o", f"{IN}/{FIXED}").err
    s3.files.pipe(f"{IN}/{FIXED}/notes", b"")
    assert sum(entry.is_file() for entry in as_source(IN).iterdir()) == 4
    assert "give the folder" in cli("check", f"{IN}/*.laz", "-o", OUT).err


@pytest.fixture
def quick_leases(monkeypatch):
    for name, seconds in {"_RENEW_SECONDS": 0.05, "_LOOK_SECONDS": 0.05, "_LAPSE_SECONDS": 1}.items():
        monkeypatch.setattr(lease, name, seconds)


@pytest.mark.filterwarnings("ignore:.*seems to have died")
def test_a_second_run_is_refused_while_the_first_lives(s3, quick_leases, monkeypatch):
    monkeypatch.setattr(lease, "_LAPSE_SECONDS", 45)
    with leased_workspace(as_source(OUT), False), pytest.raises(InputError, match="another run is writing"):
        pcreg.align(IN, OUT, fixed=FIXED)
    assert not s3.files.find(OUT)


def test_of_two_runs_that_start_together_one_is_refused(s3):
    rival = f"{OUT}/.pcreg/leases/1"

    def comes_first(asked):
        if asked.method == "PUT":
            s3.fault = lambda _: None
            s3.files.pipe(rival, b'{"run": "rival"}')

    s3.fault = comes_first
    with pytest.raises(InputError, match="another run is writing"):
        pcreg.align(IN, OUT, fixed=FIXED)
    assert s3.files.cat(rival) == b'{"run": "rival"}'


def test_a_dead_run_is_waited_out_and_a_run_that_was_taken_for_dead_stops(s3, quick_leases):
    s3.files.pipe(f"{OUT}/.pcreg/leases/4", b'{"run": "killed on another machine"}')
    usurp = at("Reading", 0, lambda: s3.files.pipe(f"{OUT}/.pcreg/leases/6", b"{}"))
    with (
        pytest.warns(PcregWarning, match="seems to have died"),
        pytest.raises(InputError, match="taken over"),
    ):
        pcreg.align(IN, OUT, fixed=FIXED, progress=usurp)
    assert not s3.files.find(f"{OUT}/tiles")


def test_a_run_that_was_killed_on_this_machine_is_not_waited_for(s3, tmp_path, monkeypatch):
    script = f"""
import os
from pcreg.io.sources import as_source
from pcreg.survey.running.lease import Lease
Lease(as_source("{OUT}/.pcreg/leases"), as_source("{OUT}")).__enter__()
os._exit(0)
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"TMPDIR": str(tmp_path)}, check=True)
    monkeypatch.setattr(lease, "_LOOK_SECONDS", "any wait would fail")
    with leased_workspace(as_source(OUT), False):
        assert s3.files.find(OUT) == ["survey/out/.pcreg/leases/2"]


def test_a_tile_of_a_grid_is_wanted_by_two_workers_at_most():
    grid = {at: File(Path(f"t{at}.laz"), 1, "", str(at), None, False, 1) for at in np.ndindex(8, 5)}
    workers, homes = list("abcd"), {}
    read_by = place([seal(partial(print, file)) for file in grid.values()], workers, homes)
    wanted = {at: {worker} for at, worker in zip(grid, read_by, strict=True)}
    pairs = [pair for pair in permutations(grid, 2) if np.abs(np.subtract(*pair)).max() == 1]
    tasks = [seal(partial(print, grid[a], grid[b])) for a, b in pairs]
    for pair, worker in zip(pairs, place(tasks, workers, homes), strict=True):
        for at in pair:
            wanted[at].add(worker)
    assert Counter(read_by) == dict.fromkeys(workers, 10)
    assert Counter(map(len, wanted.values())) == {1: 25, 2: 15}


def test_workers_share_no_disk_and_one_is_killed(s3, disk, tmp_path):
    with servers.cluster([tmp_path / "killed", tmp_path / "spared"]) as (scheduler, workers):
        pcreg.align(IN, OUT, fixed=FIXED, scheduler=scheduler, progress=at("Matching", 0, workers[0].kill))
    assert list((tmp_path / "killed").rglob("*.npy")), "it held copies that no other worker had"
    assert not [path for pattern in ("*.npy", "*.laz") for path in (tmp_path / "spared").rglob(pattern)]
    assert not s3.files.glob(f"{OUT}/.pcreg/*.npy")
    assert_as_on_disk(s3, disk / "out", scheduler=scheduler)
