"""`check` on scans of a building: only surfaces that both saw are compared."""

import flown
import numpy as np
import pytest
import rasterio

import pcreg
from benchmarks.corpus.sensors import returns, shell


def scan(path, boxes, station, lift=0.0):
    random = np.random.default_rng(list(path.name.encode()))
    rays = random.normal(size=(150_000, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    points = returns(random, boxes, np.array(station), rays[rays[:, 2] > -0.85], 0.001)
    return flown.write(path, points + np.array([0, 0, lift]))


def test_each_floor_is_compared_only_with_itself(tmp_path):
    scans = [
        scan(
            tmp_path / f"{level}{k}.las",
            shell((0, 7), (0, 5), (z, z + 2.8)),
            [2 + 3 * k, 2.5, z + 1.5],
            k / 100,
        )
        for level, z in enumerate((0, 3.1))
        for k in (0, 1)
    ]
    quality = pcreg.check(scans, tmp_path / "out")
    assert [(pair.source, pair.target) for pair in quality.pairs] == [
        ("00.las", "01.las"),
        ("10.las", "11.las"),
    ]
    assert [pair.mean for pair in quality.pairs] == pytest.approx([-0.01] * 2, abs=0.001)
    with rasterio.open(tmp_path / "out/separation.tif") as file:
        # Under its tripod, each saw only the ceiling.
        assert np.quantile(file.read(1, masked=True).compressed(), 0.97) < 0.05
    with pytest.raises(ValueError, match="different floors"):
        pcreg.check(scans[1:3], tmp_path / "apart")


def test_two_sides_of_a_thin_wall_are_not_compared(tmp_path):
    rooms = [shell((0, 5), (0, 5), (0, 2.8)), shell((5.05, 9), (0, 5), (0.04, 2.8))]
    scans = [scan(tmp_path / f"{n}.las", room, [3 + 4 * n, 2, 1.5]) for n, room in enumerate(rooms)]
    with pytest.raises(ValueError, match="nothing to compare"):
        pcreg.check(scans, tmp_path / "out")
