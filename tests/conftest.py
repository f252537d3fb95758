import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest

from pcreg.cli import main

DATA = Path(os.environ.get("PCREG_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def pytest_configure(config):
    # Compiled kernels are shared between the tests and their subprocesses, and kept out of the user's cache.
    cache = tempfile.TemporaryDirectory(prefix="pcreg-kernels-")
    config.add_cleanup(cache.cleanup)
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache.name)


@pytest.fixture(scope="session")
def data():
    """The folder of real surveys; the test is skipped without it."""
    if not DATA.is_dir():
        pytest.skip("no real data: set PCREG_DATA")
    return DATA


@dataclass
class Done:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run the command line in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Done(stop.value.code, *capsys.readouterr())

    return run
