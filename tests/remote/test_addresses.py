"""Reading by URL gives what reading from a disk does, whatever the network does meanwhile."""

import sys
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import cycle

import fsspec
import numpy as np
import pytest
from werkzeug import Response

import pcreg
from benchmarks import servers
from pcreg import io
from pcreg.errors import InputError
from pcreg.io.sources import as_source, downloads, open_part, requests, stores, without_secrets
from pcreg.survey.reading.folders import find_clouds
from tests.io.file_samples import las_file, motion, one_of_each

NOISE = np.random.default_rng(0).bytes(100_000)


@pytest.fixture(params=["web", "s3"])
def store(request, tmp_path):
    """Either server, with `put`, which stores a file and gives its address."""
    server = request.getfixturevalue(request.param)

    def put(name, content):
        if request.param == "s3":
            server.files.pipe(f"survey/{name}", content)
            return f"s3://survey/{name}"
        (tmp_path / name).write_bytes(content)
        return f"{server.url}/{name}"

    server.put = put
    return server


def content_of(url):
    with as_source(url).open("rb") as file:
        return file.read()


def test_every_format_is_read_and_moved_as_from_a_disk(store, tmp_path):
    for path in one_of_each(tmp_path):
        url = store.put(f"new é [1]+{path.name}", path.read_bytes())
        np.testing.assert_array_equal(pcreg.read(url).points, pcreg.read(path).points)
        here = io.write_moved(path, tmp_path / "here" / path.name, motion()).path
        there = io.write_moved(url, tmp_path / "there" / path.name, motion()).path
        assert here.read_bytes() == there.read_bytes(), path.name


def test_apply_and_export_take_addresses_throughout(web, s3, cli, tmp_path):
    np.savetxt(tmp_path / "matrix.txt", motion())
    cloud, matrix = las_file(tmp_path / "a.laz"), f"{web.url}/matrix.txt?key=s3//cr3t/"
    cli("apply", tmp_path / "matrix.txt", cloud, "-o", tmp_path / "b.copc.laz")
    done = cli("apply", matrix, f"{web.url}/a.laz?key=s3//cr3t/", "-o", "s3://survey/b.copc.laz")
    assert s3.files.cat("survey/b.copc.laz") == (tmp_path / "b.copc.laz").read_bytes()
    assert (
        cli("export", matrix, "--to", "proj").out
        == cli("export", tmp_path / "matrix.txt", "--to", "proj").out
    )
    assert {request.query for request in web.requests} == {"key=s3//cr3t/"}
    assert "cr3t" not in done.out + done.err
    assert (
        "overwrite the input"
        in cli("apply", matrix, "s3://survey/b.copc.laz", "-o", "s3://survey/b.copc.laz").err
    )
    assert "only reads from web servers" in cli("apply", matrix, cloud, "-o", f"{web.url}/b.laz").err


def test_any_other_scheme_of_fsspec_works(tmp_path):
    cloud = las_file(tmp_path / "a.laz")
    io.write_moved(cloud, "memory://site/a.laz", np.eye(4))
    np.testing.assert_array_equal(pcreg.read("memory://site/a.laz").points, pcreg.read(cloud).points)
    assert fsspec.filesystem("memory").find("site") == ["/site/a.laz"]
    fsspec.filesystem("memory").rm("site", recursive=True)


def test_a_missing_package_is_named(monkeypatch):
    entry = {"class": "madeupfs.FileSystem", "err": "Please install madeupfs"}
    monkeypatch.setitem(sys.modules["fsspec.registry"].known_implementations, "madeup", entry)
    with pytest.raises(InputError, match=r"madeup://a/b\.laz: .* install madeupfs"):
        pcreg.read("madeup://a/b.laz")
    with pytest.raises(InputError, match="knows no unheard://"):
        pcreg.read("unheard://a/b.laz")


@pytest.mark.parametrize("fault", [429, 500, 503, "reset", "cut", "stall"])
def test_a_fault_that_passes_is_outlasted(store, fault, monkeypatch):
    monkeypatch.setattr(downloads, "_PART_BYTES", 60_000)
    if fault == "stall":
        monkeypatch.setattr(requests, "SILENCE_SECONDS", 0.2)
        monkeypatch.setattr(stores, "_store", cache(stores._store.__wrapped__))
    url, faults = store.put("a.laz", NOISE), cycle([fault, None])
    store.requests.clear()
    store.fault = lambda _: next(faults)
    assert content_of(url) == NOISE
    assert len(store.requests) > 3  # a look and two parts would do without faults


def test_pauses_grow_and_obey_the_server_and_an_outage_is_waited_out_once(web, monkeypatch):
    monkeypatch.setattr(requests, "_FIRST_PAUSE", 1)
    monkeypatch.setattr(requests.time, "sleep", (pauses := []).append)
    answers = iter([Response(status=429, headers={"Retry-After": "40"})])
    web.fault = lambda _: next(answers, 503)
    with pytest.raises(InputError, match=r"a\.laz: 503 Service Unavailable, after 7 attempts"):
        pcreg.read(f"{web.url}/a.laz")
    assert pauses[0] == 40 and all(2**n <= pause <= 2 ** (n + 1) for n, pause in enumerate(pauses[1:]))
    with pytest.raises(InputError, match="after 2 attempts"):
        pcreg.read(f"{web.url}/b.laz")


@pytest.mark.parametrize("code", [403, 404])
def test_a_refusal_is_named_at_once(store, code):
    url = store.put("a.laz", NOISE)
    store.requests.clear()
    store.fault = lambda _: code
    with pytest.raises(InputError, match=f"cannot read {url}: {code}"):
        pcreg.read(url)
    assert len(set(store.requests)) == len(store.requests)


def test_few_requests_are_in_flight(web, tmp_path):
    (tmp_path / "a.laz").write_bytes(NOISE)
    waiting, crowds = set(), []

    def slow(_):
        waiting.add(threading.get_ident())
        time.sleep(0.05)
        crowds.append(len(waiting))
        waiting.remove(threading.get_ident())

    web.fault = slow
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda _: as_source(f"{web.url}/a.laz").stat(), range(16)))
    assert 1 < max(crowds) <= 4


def test_a_server_that_ignores_ranges_is_asked_for_the_file_once(web, tmp_path):
    web.app, cloud = servers.files_in(tmp_path, ranges=False), las_file(tmp_path / "a.laz", count=5000)
    np.testing.assert_array_equal(pcreg.read(f"{web.url}/a.laz").points, pcreg.read(cloud).points)
    assert len(web.requests) == 2  # the first is dropped as soon as its headers have come


def test_two_versions_of_an_object_are_never_mixed(store):
    with open_part(source := as_source(store.put("a.laz", NOISE))) as file:
        assert file.read(10) == NOISE[:10]
        store.put("a.laz", NOISE[::-1])
        file.seek(50_000)
        with pytest.raises(InputError, match=r"a\.laz has changed"):
            file.read(10)
    with pytest.raises(InputError, match=r"a\.laz has changed"):
        source.open("rb")
    assert content_of(str(source)) == NOISE[::-1]


def test_an_upload_that_breaks_off_leaves_the_old_object_whole(s3, monkeypatch):
    monkeypatch.setattr("pcreg.io.sources.buckets._PART_BYTES", 5 * 2**20)  # S3's least
    s3.files.pipe("survey/a.laz", b"old")
    s3.fault = lambda asked: "partNumber=2" in asked.query and 403
    with pytest.raises(io.WriteError, match="403"), io.atomic_write("s3://survey/a.laz") as temporary:
        temporary.write_bytes(bytes(11 * 2**20))
    assert s3.files.cat("survey/a.laz") == b"old"
    assert not s3.files.list_multipart_uploads("survey")


def test_downloads_make_way_on_a_full_disk(web, tmp_path, monkeypatch):
    monkeypatch.setattr(downloads, "_SHARE_OF_DISK", 0)
    monkeypatch.setattr(downloads, "_ALWAYS_KEPT", 1)
    for name in "abc":
        (tmp_path / name).write_bytes(NOISE)
    copies = [as_source(f"{web.url}/{name}").local_copy() for name in "abc"]
    assert [copy.exists() for copy in copies] == [False, True, True]
    assert content_of(f"{web.url}/a") == NOISE


def test_a_redirect_is_followed_only_within_the_server(web, tmp_path):
    (tmp_path / "a.laz").write_bytes(NOISE)
    with servers.serving(servers.files_in(tmp_path)) as other:
        places = {"/near.laz": "/a.laz", "/far.laz": f"{other.url}/a.laz?key=s3cr3t"}
        web.fault = lambda asked: (
            asked.path in places and Response(status=302, headers={"Location": places[asked.path]})
        )
        assert content_of(f"{web.url}/near.laz") == NOISE
        with pytest.raises(InputError, match=f"another server, at {other.url}/a.laz;"):
            content_of(f"{web.url}/far.laz")
    assert not other.requests


def test_a_page_of_links_is_a_folder(web, tmp_path):
    (tmp_path / "flown.2024").mkdir()
    for name in ("a b.laz", "c.las"):
        las_file(tmp_path / "flown.2024" / name)
    for folder in (f"{web.url}/", f"{web.url}/flown.2024?key=s3cr3t"):
        found = find_clouds([folder], [], [], tmp_path / "out")[0]
        assert [len(pcreg.read(path).points) for path in found] == [200, 200]


def test_files_that_differ_only_in_their_query_are_not_taken_for_one(web, tmp_path):
    first, second = f"{web.url}/a.laz?id=1", f"{web.url}/a.laz?id=2"
    las_file(tmp_path / "a.laz")
    assert len(find_clouds([first, second], [], [], tmp_path / "out")[0]) == 1
    web.fault = lambda asked: asked.query == "id=2" and Response(NOISE)
    with pytest.raises(InputError, match="two different files have the address"):
        find_clouds([first], [second], [], tmp_path / "out")


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://host/a.laz?sig=a/b@c", "https://host/a.laz"),
        ("https://me:pass@word@host:8/a.laz?sig=x", "https://host:8/a.laz"),
        ("https://token@host/a.laz", "https://host/a.laz"),
        ("s3://KEY:se/cr?et@bucket/a.laz", "s3://bucket/a.laz"),
        ("https://host:8/scan@2x.laz", "https://host:8/scan@2x.laz"),
        ("http://[::1]:8/scan@2x.laz", "http://[::1]:8/scan@2x.laz"),
    ],
)
def test_an_address_is_shown_without_its_secrets(url, shown):
    assert (str(as_source(url)), without_secrets(f"at '{url}'.")) == (shown, f"at '{shown}'.")


@pytest.mark.parametrize(
    "fault", [403, 503, "reset", Response(b"no cloud"), Response(status=302, headers={"Location": "?s3cr3t"})]
)
def test_no_error_gives_a_secret_away(web, fault):
    web.fault = lambda _: fault
    url = web.url.replace("//", "//me:s3cr3t@") + "/a.laz?key=s3cr3t"
    with pytest.raises(InputError, match=f"{web.url}/a.laz") as refusal:
        pcreg.read(url)
    assert "s3cr3t" not in "".join(traceback.format_exception(refusal.value))


def test_no_command_gives_a_secret_away(web, s3, cli, tmp_path):
    (tmp_path / "a.csv").write_text("1,2,3\n")
    url = f"{web.url}/a.csv?key=s3cr3t"
    for words in (
        ["export", url, url, "--to", "proj"],
        ["check", url, "-o", tmp_path / "out", "--workers", url],
        ["check", url, "-o", url],
        ["check", url, "-o", tmp_path / "out", "--control", url, "--exclude", url],
        ["check", "s3://KEY:s3cr3t/s3cr3t@survey/in", "-o", tmp_path / "out"],
        ["apply", url, url, "-o", tmp_path / "b.csv"],
        ["fit", url],
        ["view", url, "--png", tmp_path / "a.png"],
        [url],
    ):
        done = cli(*words)
        assert done.code == 2 and "s3cr3t" not in done.out + done.err, words


def test_a_public_bucket_needs_no_keys(s3, monkeypatch):
    s3.files.pipe("survey/a.laz", NOISE, ACL="public-read")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert content_of("s3://survey/a.laz") == NOISE
