"""The difference map, on ground with a pit and a pile of known volumes."""

import json
import re

import flown
import numpy as np
import pytest
import rasterio
from test_check import text_of

import pcreg
from pcreg.survey.quality.domes import sag

PIT, PILE = np.array([40, 50]), np.array([-30, 70])
LOW, HIGH = (-60, 0), (90, 120)


def works(xy):
    """A pit 30 cm deep and 24 m square, and a cone 2 m high and 20 m wide."""
    pit = -0.3 * (np.abs(xy - PIT) < 12).all(1)
    return pit + np.maximum(2 - np.linalg.norm(xy - PILE, axis=1) / 5, 0)


def worked(xy):
    return flown.gentle(xy) + works(xy)


def centres(place, shape):
    rows, columns = np.indices(shape).reshape(2, -1) + 0.5
    return np.c_[place @ (columns, rows)] - flown.ORIGIN[:2]


def survey(path, surface, seed):
    """A cloud, or a model whose pixels go by the seed."""
    if path.suffix == ".las":
        return flown.write(path, flown.ground(seed, LOW, HIGH, surface=surface, noise=0.03))
    pixel = (0.5, 0.75)[seed]
    place = rasterio.Affine(pixel, 0, flown.ORIGIN[0] + LOW[0], 0, -pixel, flown.ORIGIN[1] + HIGH[1])
    shape = round(120 / pixel), round(150 / pixel)
    heights = np.random.default_rng(seed).normal(surface(centres(place, shape)), 0.03).reshape(shape)
    with rasterio.open(path, "w", "GTiff", *shape[::-1], 1, "EPSG:25832", place, "float32") as file:
        file.write(heights.astype("f4"), 1)
    return path


@pytest.mark.parametrize("names", [("new.las", "old.las"), ("new.tif", "old.tif"), ("new.las", "old.tif")])
def test_the_sign_the_level_and_the_volumes(tmp_path, names):
    new, old = survey(tmp_path / names[0], worked, 0), survey(tmp_path / names[1], flown.gentle, 1)
    out = pcreg.check([old, new], tmp_path / "out", fixed=old.name).out
    with rasterio.open(out / "difference.tif") as file:
        difference, level = file.read(masked=True).reshape(2, -1)
        xy, epsg = centres(file.transform, file.shape), file.crs.to_epsg()
    dug, still = (np.abs(xy - PIT) < 10).all(1), (works(xy) == 0) & (np.abs(xy - PIT) > 14).any(1)
    assert (epsg, difference[dug].mean()) == (25832, pytest.approx(-0.3, abs=0.005))
    assert (np.abs(difference) > level)[dug].all()
    assert 0.025 < (np.abs(difference) > level)[still].mean() < 0.07

    stored = json.loads((out / "quality.json").read_text())["difference"]
    for name, true in (("lost", 0.3 * 24**2), ("gained", np.pi * 10**2 * 2 / 3)):
        assert abs(stored[name]["volume"] - true) < 1.5 * stored[name]["uncertainty"] < 0.1 * true
    assert f"Change against {old.name}" in text_of(out)


def test_an_offset_raises_the_level_and_is_no_volume(tmp_path):
    new = survey(tmp_path / "new.tif", lambda xy: flown.gentle(xy) + 0.1, 0)
    out = pcreg.check([new], tmp_path / "out", fixed=survey(tmp_path / "old.tif", flown.gentle, 1)).out
    stored = json.loads((out / "quality.json").read_text())["difference"]
    assert (stored["level"] > 0.15, stored["gained"]["area"] < 0.01 * stored["area"]) == (True, True)

    pcreg.check([new, tmp_path / "old.tif"], out)
    assert not (out / "difference.tif").exists()


def test_a_dome_is_named(tmp_path):
    def domed(xy):
        return worked(xy) - 0.25 * (((xy - [15, 60]) / [75, 60]) ** 2).sum(1) / 2

    old = survey(tmp_path / "old.las", flown.gentle, 1)
    [note] = pcreg.check([survey(tmp_path / "new.las", domed, 0), old], tmp_path / "out").notes
    assert re.match(r"new.las is bent against old.las, in a dome of 0.2\d m.*--warp", note)


@pytest.mark.parametrize("seed", range(3))
def test_pits_piles_and_tilts_are_no_domes(seed):
    random = np.random.default_rng(seed)
    for _ in range(30):
        xy = random.uniform(-1, 1, (400, 2))
        reach = np.linalg.norm(xy - random.uniform(-0.7, 0.7, 2), axis=1) / random.uniform(0.2, 0.8)
        change = random.normal(0, 0.5) * (reach < 1) * (1 - random.integers(2) * reach)
        assert sag(np.c_[xy, random.normal(change + xy @ random.normal(0, 0.05, 2), 0.01)]) == 0
