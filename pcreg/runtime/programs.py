"""Compiled programs, kept between processes, so that a later one neither traces nor compiles them."""

import hashlib
import os
import pickle
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from operator import call
from pathlib import Path
from threading import Lock
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

from pcreg.runtime import cache as store
from pcreg.runtime.cores import cores, side_by_side
from pcreg.runtime.garbage import uncollected
from pcreg.version import __version__

# All the code that a program may be traced from.
TRACED = ("fitting", "geometry", "registration/kernel.py", "runtime", "solvers", "status.py", "transform.py")
_SETTINGS = (  # of JAX, that change what it compiles
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_disable_most_optimizations",
    "jax_enable_x64",
    "jax_optimization_level",
    "jax_threefry_partitionable",
)
_PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU part", "isa")  # of /proc/cpuinfo


def kept(name: str, build: Callable[[], jax.stages.Compiled], key: object = ()) -> Callable[..., Any]:
    """What `build` compiles for the default device: from the disk if it is there, or else built and stored.

    `repr(key)` must hold whatever tells this program from others of its name, such as shapes and types.
    Each call loads anew, so hold on to the result. Only a CPU's programs are kept.
    """
    device = _default_device()
    device = device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]
    folder = _folder() if device.platform == "cpu" else None
    build = uncollected()(build)
    if folder is None:
        return build()
    settings = [jax.config.values.get(setting) for setting in _SETTINGS]
    identity = repr((key, device.id, settings, os.environ.get("XLA_FLAGS"), _maker()))
    path = folder / f"{name}-{hashlib.sha256(identity.encode()).hexdigest()[:32]}"
    if stored := store.read_entry(path):
        with suppress(Exception):  # pickle, JAX and XLA each have their own
            return _loaded(stored, device)
    with _past_the_cache_of_jax():
        program = build()
    with suppress(Exception):
        store.write_entry(path, pickle.dumps(serialize_executable.serialize(program)))
    return program


class Kernel:
    """`jax.jit` of a function whose first `static` arguments are static, with a CPU's programs `kept`."""

    def __init__(self, function: Callable[..., Any], static: int = 0, options: Any = None) -> None:
        self.jitted = jax.jit(function, static_argnums=range(static), compiler_options=options)
        self.programs: dict[Any, Callable[..., Any]] = {}
        # With its module, or two functions of one name would load each other's programs.
        self._name, self._static, self._loading = f"{function.__module__}.{function.__name__}", static, Lock()

    def __call__(self, *arguments: Any) -> Any:
        """Call it with an engine active, and with arrays or NumPy's numbers as the leaves."""
        if not _runs_on_one_cpu(_default_device()):
            return self.jitted(*arguments)
        fixed, data = arguments[: self._static], arguments[self._static :]
        leaves, layout = jax.tree.flatten(data)
        key = fixed, layout, *[(leaf.shape, leaf.dtype) for leaf in leaves]
        if (program := self.programs.get(key)) is None:
            with self._loading:  # or every thread would compile its own
                if key not in self.programs:
                    self.programs[key] = kept(
                        self._name, lambda: self.jitted.lower(*arguments).compile(), key
                    )
            program = self.programs[key]
        return program(*data)


def _default_device() -> Any:
    return jax.config.jax_default_device  # type: ignore[attr-defined]


@cache
def _runs_on_one_cpu(device: Any) -> bool:
    return isinstance(device, jax.Device) and device.platform == "cpu" and device.client.device_count() == 1


def _folder() -> Path | None:
    chosen = jax.config.values["jax_compilation_cache_dir"]
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    return store.programs_folder(chosen if chosen and "://" not in chosen else None)


def _loaded(stored: bytes, device: Any) -> jax.stages.Compiled:
    def load() -> jax.stages.Compiled:
        serialised, arguments, results = pickle.loads(stored)
        return serialize_executable.deserialize_and_load(
            serialised, arguments, results, device.client, [device]
        )

    with uncollected():
        return side_by_side(call, [load, _bind_lapack] if b"lapack_" in stored else [load], cores())[0]


def _bind_lapack() -> None:
    """Only lowering binds these routines, and a call to an unbound one ends the process. It imports SciPy."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), "float32"))


@contextmanager
def _past_the_cache_of_jax() -> Iterator[None]:
    """A program that came out of JAX's own cache is serialised without its code, and fails when it is run.

    So this thread looks there under a key of another kind, and writes nothing. JAX has no public way to.
    """
    from jax._src import config

    with (
        config.compilation_cache_include_metadata_in_key(True),
        config.persistent_cache_min_compile_time_secs(float("inf")),
    ):
        yield


@cache
def _maker() -> tuple[object, ...]:
    """The code, the compiler and the machine. XLA splits loops by the number of cores."""
    versions = __version__, jax.__version__, jaxlib.__version__, platform.python_version()
    return _SOURCE, versions, _processor(), cores()


def _source_digest() -> str:
    places = [Path(__file__).parents[1] / place for place in TRACED]
    paths = [path for place in places for path in (place, *sorted(place.rglob("*.py"))) if path.is_file()]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


_SOURCE = _source_digest()  # taken now, since the files may change under a process that lives long


def _processor() -> list[str]:
    """Code for another processor may hold instructions that this one lacks."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        first = iter(lambda: lines.readline().strip(), "")
        if fields := [line for line in first if line.startswith(_PROCESSOR_FIELDS)]:
            return fields
    return list(platform.uname())  # with the machine's name, for want of its features
