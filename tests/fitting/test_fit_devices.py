"""Compilation, precision, several devices, and what can be tested of a GPU without one."""

import os
import pkgutil
import re
import subprocess
import sys
from importlib import import_module

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from solvers.fit_reference import METHODS, UTM, similar

import pcreg
from pcreg import fitting
from pcreg.runtime.programs import Kernel
from pcreg.selftest.peers import batched_svd

MODULES = [import_module(found.name) for found in pkgutil.iter_modules(fitting.__path__, "pcreg.fitting.")]
KERNELS = [
    (module, name) for module in MODULES for name, value in vars(module).items() if isinstance(value, Kernel)
]


def test_many_sizes_need_few_compilations():
    def compiled():
        return sum(len(getattr(module, name).programs) for module, name in KERNELS)

    before, random = compiled(), np.random.default_rng(0)
    for count, size in random.integers(4, [60, 400], (40, 2)):
        pcreg.fit(*similar(random, count, size, noise=1))
    assert 0 < compiled() <= before + 8


@pytest.mark.parametrize(
    "options", [{}, {"source_covariance": np.eye(3), "target_covariance": np.eye(3)}], ids=["weights", "3x3"]
)
def test_float32_loses_nothing_to_map_coordinates(options):
    x, y = similar(np.random.default_rng(1), 20, 12, origin=UTM)
    single, double = pcreg.fit(x, y, precision="float32", **options), pcreg.fit(x, y)
    placed = single.transform.apply(x)
    assert 1e-7 < np.abs(placed - double.transform.apply(x)).max() < 2e-4
    assert_allclose(single.transform.inverse().apply(placed), x, rtol=0, atol=1e-7)
    assert_allclose(single.sigma0, double.sigma0, rtol=2e-3)


@pytest.mark.filterwarnings("ignore::pcreg.errors.PcregWarning")
def test_float32_is_not_centred_on_a_stray_pair():
    x, y = similar(np.random.default_rng(4), 10, origin=UTM)
    x[0], y[1], weights = 0, np.nan, np.r_[1e-30, 0, np.ones(8)]
    fit = pcreg.fit([[], x, x, []], [[], y, y, []], [[], weights, weights, []], precision="float32")
    expected = pcreg.fit(x[2:], y[2:]).transform.apply(x[2:])
    assert_allclose(fit.transform[1:3].apply(x[2:]), [expected] * 2, rtol=0, atol=2e-4)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_a_missing_gpu_is_a_clear_error():
    with pytest.raises(ValueError, match="no GPU"):
        pcreg.fit(np.eye(3), np.eye(3), device="gpu")


@pytest.mark.filterwarnings("ignore::pcreg.errors.PcregWarning")
def test_every_kernel_lowers_for_cuda_at_full_precision(monkeypatch):
    programs = {}

    def lower_instead(module, name):
        kernel = getattr(module, name).jitted

        def lowered(*arguments, **options):
            exported = jax.export.export(kernel, platforms=["cuda"])(*arguments, **options)
            programs.setdefault((module, name), []).append(exported.mlir_module())
            # Threes stand in for the results, so that every later pass runs and nothing is compiled.
            return exported.out_tree.unflatten([np.full(a.shape, 3, a.dtype) for a in exported.out_avals])

        monkeypatch.setattr(module, name, lowered)

    for module, name in KERNELS:
        lower_instead(module, name)
    x, y = similar(np.random.default_rng(2), 10)
    calls = [{"method": method} for method in METHODS]
    calls += [{"scale": "sum"}, {"target_covariance": np.eye(3)}, {"robust": True}, {"robust": 0.1}]
    calls += [{"model": "level"}]
    for options in calls:
        fit = pcreg.fit(x, y, precision="float32", **options)
    _ = fit.covariance
    for method in ("svd", "cayley"):
        pcreg.fit(*similar(np.random.default_rng(2), 2000, 10), method=method, precision="float32")

    assert set(programs) == set(KERNELS)
    text = "\n".join(program for found in programs.values() for program in found)
    assert "callback" not in text
    assert not re.search(r"tf32|x(bf16|f16)>", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


def test_three_devices_give_the_answers_of_one(tmp_path):
    x, y = similar(np.random.default_rng(3), 7, 14, noise=1e-4, origin=UTM)
    np.save(tmp_path / "points.npy", [x, y])
    program = """
import jax, numpy as np, pcreg
from pcreg.fitting import sums

kernel, seen = sums._moments, set()
def watched(shape, count, chunk):
    seen.update(chunk.source.devices())
    return kernel(shape, count, chunk)
sums._moments = watched

x, y = np.load("points.npy")
fits = [pcreg.fit(x, y, np.ones(14), robust=robust) for robust in (False, True)]
placed, sigma0 = [fit.transform.apply(x) for fit in fits], [fit.sigma0 for fit in fits]
np.savez("found.npz", placed=placed, sigma0=sigma0, seen=len(seen))
"""
    environment = os.environ | {
        "XLA_FLAGS": "--xla_force_host_platform_device_count=3",
        "JAX_PLATFORMS": "cpu",
    }
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=environment, check=True, timeout=300)
    found, expected = np.load(tmp_path / "found.npz"), pcreg.fit(x, y)
    assert found["seen"] == 3
    assert_allclose(found["placed"], [expected.transform.apply(x)] * 2, rtol=0, atol=1e-7)
    assert_allclose(found["sigma0"], [expected.sigma0] * 2, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:the fit is weak")
@pytest.mark.parametrize(
    ("count", "size"), [(34_000, 16), (30_000, 11), (1300, 300), (50, 24_576), (60, 19_999), (70_000, 4)]
)
def test_large_batches_read_in_place_match_numpy_at_any_alignment(count, size):
    random = np.random.default_rng(size)
    x, y = (random.normal(size=count * size * 3 + shift)[shift:].reshape(count, size, 3) for shift in (3, 6))
    y += 5 * x[..., [1, 2, 0]]
    found = pcreg.fit(x, y, errors="target").transform
    for mine, plain in zip(found.tree_flatten()[0], batched_svd(x, y), strict=True):
        assert_allclose(mine, plain, rtol=0, atol=1e-10)
