"""Compiled programs, kept between processes, so that a later one neither traces nor compiles them."""

import hashlib
import os
import pickle
import platform
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from threading import Lock
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

from pcreg.runtime import cache as store
from pcreg.runtime.cores import cores
from pcreg.runtime.garbage import uncollected
from pcreg.version import __version__

# All the code that a program may be traced from.
TRACED = (
    "fitting",
    "geometry",
    "registration/kernel.py",
    "registration/cpu_programs.py",
    "runtime",
    "solvers",
    "status.py",
    "transform.py",
)
_SETTINGS = (  # of JAX, that change what it compiles
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_disable_most_optimizations",
    "jax_enable_x64",
    "jax_optimization_level",
    "jax_threefry_partitionable",
)
_PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU part", "isa")  # of /proc/cpuinfo


Build = Callable[[], jax.stages.Compiled]


def kept(name: str, build: Build, key: object = ()) -> Any:
    """What `build` compiles for the default device: from the disk if it is there, or else built and stored.

    `repr(key)` must hold whatever tells this program from others of its name, such as shapes and types.
    Each call loads anew, so hold on to the result. Only a CPU's programs are kept.
    """
    device, path = _place(name, key)
    return (_loaded(path, device) or _stored(path, [_built(build, path)]))[0]


def kept_together(name: str, builds: Callable[[], Iterator[Build]], key: object) -> list[Any]:
    """Like `kept`. Each build starts once it is yielded, in a thread that has none of JAX's settings."""
    device, path = _place(name, key)
    if programs := _loaded(path, device):
        return programs
    with uncollected(), ThreadPoolExecutor(thread_name_prefix="pcreg") as threads:
        building = [threads.submit(_built, build, path) for build in builds()]
        return _stored(path, [each.result() for each in building])


def _place(name: str, key: object) -> tuple[Any, Path | None]:
    device = _default_device()
    device = device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]
    if device.platform != "cpu" or (folder := _folder()) is None:
        return device, None
    settings = [jax.config.values.get(setting) for setting in _SETTINGS]
    identity = repr((key, device.id, settings, os.environ.get("XLA_FLAGS"), _maker()))
    return device, folder / f"{name}-{hashlib.sha256(identity.encode()).hexdigest()[:32]}"


def _built(build: Build, path: Path | None) -> tuple[jax.stages.Compiled, object]:
    """With its serialised form, if it has one and a place for it."""
    with uncollected(), _past_the_cache_of_jax() if path else nullcontext():
        program = build()
    with suppress(Exception):
        return program, path and serialize_executable.serialize(program)
    return program, None


def _stored(path: Path | None, built: list[tuple[jax.stages.Compiled, object]]) -> list[Any]:
    programs, forms = zip(*built, strict=True)
    if path and all(forms):
        with suppress(Exception):
            store.write_entry(path, pickle.dumps(forms))
    return list(programs)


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


def _loaded(path: Path | None, device: Any) -> list[Any]:
    """None at all, unless the entry is there and whole."""
    if not (path and (stored := store.read_entry(path))):
        return []
    with suppress(Exception), uncollected():  # pickle, JAX and XLA each have their own
        load = partial(
            serialize_executable.deserialize_and_load, backend=device.client, execution_devices=[device]
        )
        forms = pickle.loads(stored)
        # They have threads of their own, as the usual ones may be reading the points. The longest goes first.
        with ThreadPoolExecutor(cores(), "pcreg") as threads:
            order = sorted(range(len(forms)), key=lambda number: -len(forms[number][0]))
            loading = {number: threads.submit(load, *forms[number]) for number in order}
            if b"lapack_" in stored:
                _bind_lapack()
            return [loading[number].result() for number in range(len(forms))]
    return []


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
