"""Programs kept between processes. Whatever is wrong with their folder costs only a compilation."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from pcreg.runtime import cache, programs
from pcreg.runtime.devices import Engine
from pcreg.runtime.programs import Kernel, kept

ONES = np.ones(3, np.float32)


class Doubler:
    def __init__(self, folder):
        self.folder, self.builds = folder, 0

    def build(self):
        self.builds += 1
        return jax.jit(lambda x: 2 * x).lower(ONES).compile()

    def is_built_again(self, key=()):
        before = self.builds
        assert np.asarray(kept("double", self.build, key)(ONES)).tolist() == [2, 2, 2]
        return self.builds > before

    @property
    def entries(self):
        return sorted(self.folder.iterdir())


@pytest.fixture
def doubler(tmp_path, monkeypatch):
    """With its program stored."""
    monkeypatch.setattr(cache, "programs_folder", lambda _, real=cache.programs_folder: real(str(tmp_path)))
    doubler = Doubler(tmp_path / "pcreg-programs")
    assert doubler.is_built_again() and not doubler.is_built_again()
    return doubler


def test_another_key_setting_flag_or_machine_has_a_program_of_its_own(doubler, monkeypatch):
    assert doubler.is_built_again(key=1)
    with jax.default_matmul_precision("bfloat16"):
        assert doubler.is_built_again()
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX")
    assert doubler.is_built_again()
    monkeypatch.setattr(programs, "_maker", lambda: "another")
    assert doubler.is_built_again() and len(doubler.entries) == 5


@pytest.mark.parametrize("fault", ["cut", "empty", "flipped", "no program", "renamed", "writable by all"])
def test_a_faulty_entry_is_replaced(doubler, fault):
    (entry,) = doubler.entries
    content = entry.read_bytes()
    if fault == "no program":
        cache.write_entry(entry, b"whole, but no pickle")
    elif fault == "renamed":
        doubler.is_built_again(key=1)
        next(each for each in doubler.entries if each != entry).replace(entry)
    elif fault == "writable by all":
        entry.chmod(0o666)
    else:
        flipped = content[:-99] + bytes([content[-99] ^ 1]) + content[-98:]
        entry.write_bytes({"cut": content[:200], "empty": b"", "flipped": flipped}[fault])
    assert doubler.is_built_again() and not doubler.is_built_again()


@pytest.mark.parametrize("fault", ["switched off", "shared", "another's", "a file"])
def test_a_folder_that_may_not_be_used_is_neither_read_nor_written(doubler, fault, monkeypatch):
    if fault == "switched off":
        monkeypatch.setenv("PCREG_NO_CACHE", "1")
    elif fault == "shared":
        doubler.folder.chmod(0o777)
    elif fault == "another's":
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    else:
        doubler.folder.rename(doubler.folder.with_name("aside"))
        doubler.folder.touch()
    assert doubler.is_built_again() and doubler.is_built_again(key=1)
    assert len(list(doubler.folder.parent.glob("*/double-*"))) == 1


def test_a_read_only_folder_still_gives_what_it_has(doubler, monkeypatch):
    def refuse(*_, **__):
        raise OSError(30, "Read-only file system")

    monkeypatch.setattr(cache.tempfile, "mkstemp", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    assert not doubler.is_built_again() and doubler.is_built_again(key=1) and len(doubler.entries) == 1


def test_entries_long_unused_go_and_then_the_oldest_beyond_the_limit(doubler, monkeypatch):
    (first,) = doubler.entries
    os.utime(first, (0, 0))
    doubler.is_built_again(key=1)
    assert not first.exists()
    (second,) = doubler.entries
    os.utime(second, (second.stat().st_mtime - 99,) * 2)
    monkeypatch.setattr(cache, "MOST_BYTES", 1.5 * second.stat().st_size)
    doubler.is_built_again(key=2)
    assert not second.exists() and not doubler.is_built_again(key=2)


def test_a_new_process_runs_a_program_that_calls_lapack_and_that_jax_had_cached(tmp_path):
    """Either of the two once left a program that loaded well, and failed when it was run."""
    script = """
import sys, jax, numpy as np
from pcreg.runtime.programs import kept

def build():
    print("built")
    return jax.jit(lambda a: 3 * jax.numpy.linalg.cholesky(a)).lower(square).compile()

square = 4 * np.eye(2, dtype="f4")
if sys.argv[1] == "first":
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    build()
    jax.clear_caches()
print(np.asarray(kept("root", build)(square))[0, 0])
"""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    for run, expected in (("first", ["built", "built", "6.0"]), ("later", ["6.0"])):
        done = subprocess.run(
            [sys.executable, "-c", script, run], env=environment, capture_output=True, text=True
        )
        assert done.stdout.split() == expected, done.stderr


def test_functions_of_one_name_keep_programs_of_their_own():
    def adding(module, amount):
        def add(values):
            return values + amount

        add.__module__ = module
        return Kernel(add)

    with Engine.checked("cpu").active():
        assert [adding(*each)(np.zeros(1))[0] for each in (("one", 1), ("other", 2))] == [1, 2]
