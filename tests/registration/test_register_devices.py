"""One iteration, whether it runs a pair at a time, under `vmap`, on several devices or exported."""

import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import pcreg
from pcreg import Status
from pcreg.demo import simulate
from pcreg.demo.simulate import moved, true_error
from pcreg.registration import cpu_kernel, driver, kernel
from pcreg.runtime import native
from pcreg.runtime.devices import Engine

ROUNDING = 1e-3  # metres; cells are summed in float32, in an order that depends on the program
PROGRAM = """import jax; jax.config.update("jax_num_cpu_devices", 2)
import numpy as np, pcreg
from pcreg.registration import driver
kernel, launches = driver.register_batch, []
def watched(points, settings):
    launches.append((len(points), len(points.sharding.device_set)))
    return kernel(points, settings)
driver.register_batch = watched
clouds = list(np.load("pairs.npz").values())
found = pcreg.register(clouds[::2], clouds[1::2])
np.savez("found", found.transform.matrix, launches, found.changed_at(clouds[0]))"""


@pytest.fixture(scope="module")
def pairs():
    """Small pairs of unequal sizes, and what `register` finds of them a pair at a time."""
    random, cases = np.random.default_rng(0), []
    for land in range(9):
        source, target = (
            simulate.sample(land, [x, 0], [x + 60, 60], 0.8 + land / 30, random) for x in (0, 8)
        )
        truth = simulate.misplacement(random, source.mean(0), 0.3, 0.2)
        cases.append((moved(np.linalg.inv(truth), source), target, truth))
    sources, targets, truths = map(list, zip(*cases, strict=True))
    return sources, targets, truths, pcreg.register(sources, targets).transform.matrix


def worst(matrices, others, sources):
    return max(map(true_error, matrices, others, sources))


def test_the_pure_function_under_vmap_gives_the_same_answers_and_a_status_each(pairs):
    sources, targets, truths, usual = pairs
    cases = [
        *zip(sources[:3], targets[:3], strict=True),
        (sources[0] + 500, targets[0]),
        (sources[0][:20], targets[0]),
    ]
    x, y = np.full((2, len(cases), 4096, 3), np.nan)
    for number, (source, target) in enumerate(cases):
        x[number, : len(source)], y[number, : len(target)] = source, target
    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(pcreg.solvers.register))(x, y)
        matrices = np.asarray(found.transform.matrix)
    assert found.status.tolist() == [Status.OK] * 3 + [Status.NO_OVERLAP, Status.TOO_FEW_POINTS]
    assert worst(matrices[:3], usual, sources) < ROUNDING
    assert worst(matrices[:3], truths, sources) < 0.05
    assert np.isnan(matrices[3:, :3]).all()


def test_a_version_of_jax_that_was_not_tried_gives_the_same_answers(pairs, monkeypatch):
    sources, targets, _, usual = pairs
    monkeypatch.setenv("PCREG_NO_CACHE", "1")
    monkeypatch.setattr(cpu_kernel, "_kernels", {})
    for module in (cpu_kernel, native):
        monkeypatch.setattr(module, "IS_TRIED", False)
    assert worst(pcreg.register(sources, targets).transform.matrix, usual, sources) < ROUNDING
    assert (
        "xla_cpu_small_call" not in cpu_kernel.kernel_for(Engine.checked("cpu")).programs().passes.as_text()
    )


def test_batches_on_two_devices_give_the_answers_of_one(pairs, tmp_path):
    sources, targets, _, usual = pairs
    np.savez(tmp_path / "pairs", *(cloud for pair in zip(sources, targets, strict=True) for cloud in pair))
    subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, check=True)
    matrices, launches, changed = np.load(tmp_path / "found.npz").values()
    assert launches.tolist() == [[16, 2]]
    assert worst(matrices, usual, sources) < ROUNDING
    assert changed.shape == (9, len(sources[0]))


@pytest.mark.parametrize(("count", "size"), [(2, 1), (9, 8), (100, 64), (600, 512)])
def test_every_batch_size_of_a_gpu_gives_each_pair_its_own_answer(pairs, monkeypatch, count, size):
    """The kernel is the CPU's, a pair at a time, which spares compiling it for each size."""
    sources, targets, _, usual = pairs
    sizes, known = [], {}

    def each_in_turn(points, headings):
        sizes.append(len(points))
        results = []
        for own, heading in zip(points, headings, strict=True):
            if (key := (heading.tobytes(), own[: int(heading[0])].tobytes())) not in known:

                def stage(room, own=own, heading=heading):
                    room[: len(own)] = own
                    return heading

                known[key] = cpu_kernel.kernel_for(Engine.checked("cpu")).attempt(stage)
            results.append(known[key])
        return jax.tree.map(lambda *each: np.stack(each), *results)

    monkeypatch.setattr(driver, "takes_batches", lambda _: True)
    monkeypatch.setattr(driver, "points_at_once", lambda _: 2**23)
    monkeypatch.setattr(driver, "register_batch", each_in_turn)
    order = np.arange(count) % 9
    found = pcreg.register([sources[k] for k in order], [targets[k] for k in order])
    assert sizes == [size] * -(-count // size)
    assert np.array_equal(found.transform.matrix, usual[order])


def test_a_batch_stays_within_the_devices_memory():
    assert driver._batch_size(1000, most=70, devices=1) == 64
    assert driver._batch_size(1000, most=0, devices=2) == 2
    assert driver.points_at_once(Engine.checked("cpu")) >= kernel.MOST_POINTS


def test_the_largest_batch_lowers_for_cuda_in_full_precision():
    size = driver.BATCH_SIZES[-1]
    given = jax.ShapeDtypeStruct((size, 8192, 3), np.float32), jax.ShapeDtypeStruct((size, 24), np.float64)
    with jax.enable_x64(True):
        program = jax.export.export(kernel.register_batch, platforms=["cuda"])(*given).mlir_module()
    assert "stablehlo.scatter" in program
    # A GPU might multiply matrices in TF32, and a call to the host would stall the batch.
    assert not re.search(r"dot_general|custom_call|x(bf16|f16)>", program)
