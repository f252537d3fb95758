"""Every solver on every batch, each answer checked."""

import platform
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax

import pcreg
from pcreg.errors import InputError, PcregWarning
from pcreg.fitting.batch import Batch
from pcreg.fitting.problems import Problems
from pcreg.io import import_open3d
from pcreg.registration.fine import Surface, match
from pcreg.runtime.cores import cores
from pcreg.runtime.devices import Engine
from pcreg.selftest import cases, peers
from pcreg.selftest.cases import Case
from pcreg.selftest.clock import Timing, timed
from pcreg.selftest.device import Recorder, bandwidth, registration_parts
from pcreg.selftest.rows import Measurements, Row
from pcreg.solvers.estimate import METHODS, Estimator
from pcreg.transform import Transform

# Problems, and points in each.
FIT_SHAPES = ((1, 16), (100_000, 16), (10_000, 256), (256, 16_384))
REGISTER_SHAPES = ((1, 10_000), (8, 10_000), (64, 10_000), (1, 200_000))
_ERRORS = "target"  # the minimum that the peers find


def measure(
    device: str = "auto", precision: str = "float64", progress: Callable[[str], None] = lambda _: None
) -> Measurements:
    """`progress` is told of each batch as it starts."""
    engine, rows = Engine.checked(device, precision), list[Row]()
    fit_peers: dict[str, Callable[..., Any]] = {"NumPy": peers.batched_svd}
    register_peers: dict[str, Callable[..., Any]] = {}
    if _has_open3d():
        fit_peers["Open3D"], register_peers["Open3D ICP"] = peers.open3d_fit, peers.open3d_icp

    for task, shapes, make, own_rows, others in (
        ("fit", FIT_SHAPES, cases.known_pairs, _fit_rows, fit_peers),
        ("register", REGISTER_SHAPES, cases.scans, _register_rows, register_peers),
    ):
        for problems, points in shapes:
            progress(f"{task}: {problems:,} × {points:,} points")
            case = make(problems, points)
            rows += own_rows(case, device, precision)
            for name, peer in others.items():
                timing = timed(partial(peer, case.source, case.target))
                rows.append(_row(task, name, case, peers.as_transform(timing.result), timing))
    return Measurements(machine(engine), bandwidth(engine), rows)


def machine(engine: Engine) -> dict[str, str | int]:
    return {
        "device": engine.devices[0].device_kind,
        "devices": len(engine.devices),
        "cores": cores(),
        "system": f"{platform.system()} {platform.machine()}",
        "precision": engine.dtype.name,
        "pcreg": pcreg.__version__,
        "jax": jax.__version__,
    }


def _has_open3d() -> bool:
    try:
        import_open3d()
    except InputError as error:
        warnings.warn(f"Open3D is left out. {error}", PcregWarning, stacklevel=3)
        return False
    return True


def _fit_rows(case: Case, device: str, precision: str) -> Iterator[Row]:
    engine, problems = Engine.checked(device, precision), Problems.checked(case.source, case.target)
    for method in METHODS:
        options: dict[str, Any] = {"method": method, "errors": _ERRORS, "device": device}
        timing = timed(partial(pcreg.fit, case.source, case.target, **options, precision=precision))
        recorder = Recorder(engine.devices, engine.dtype)
        Batch(problems, Estimator.checked(method, _ERRORS, "free"), device, precision).solve(recorder)
        parts = timing.compilation, *recorder.transfer_and_computing()
        yield _row("fit", method, case, timing.result.transform, timing, *parts)


def _register_rows(case: Case, device: str, precision: str) -> Iterator[Row]:
    clouds, engine = (list(case.source), list(case.target)), Engine.checked(device, precision)
    timing = timed(partial(pcreg.register, *clouds, device=device, precision=precision))
    jobs = (
        match(Surface(x), Surface(y), Transform.identity(), "rigid") for x, y in zip(*clouds, strict=True)
    )
    parts = timing.compilation, *registration_parts(jobs, engine)
    yield _row("register", "register", case, timing.result.transform, timing, *parts)


def _row(task: str, solver: str, case: Case, found: Transform, timing: Timing, *parts: float) -> Row:
    problems, points, _ = case.source.shape
    return Row(task, problems, points, solver, timing.warm, case.error(found), case.tolerance, *parts)
