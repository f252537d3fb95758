"""Every server here is the test's own, on the loopback address."""

from collections import OrderedDict

import pytest

from benchmarks import servers
from pcreg.io.sources import downloads, ranges, requests


@pytest.fixture(autouse=True)
def short_pauses_and_nothing_remembered(monkeypatch):
    monkeypatch.setattr(requests, "_FIRST_PAUSE", 0.001)
    monkeypatch.setattr(requests, "_hosts_out", set())
    monkeypatch.setattr(ranges, "_blocks", OrderedDict())
    downloads.drop_downloads()


@pytest.fixture
def web(tmp_path):
    """It serves the test's folder."""
    with servers.serving(servers.files_in(tmp_path)) as server:
        yield server


@pytest.fixture(scope="module")
def moto():
    with servers.s3("survey") as (server, files):
        server.files = files
        yield server


@pytest.fixture
def s3(moto):
    """Its `files` are a client of the bucket "survey", which is empty."""
    moto.requests.clear()
    moto.sent.clear()
    yield moto
    moto.fault = lambda _: None
    if left := moto.files.find("survey"):
        moto.files.call_s3(
            "delete_objects",
            Bucket="survey",
            Delete={"Objects": [{"Key": key.partition("/")[2]} for key in left]},
        )
