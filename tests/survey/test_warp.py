"""`align --warp`, on hills that were bent by a known amount."""

import json
import re

import numpy as np
import pyproj
import pytest
import rasterio
from scipy import sparse
from scipy.interpolate import NdBSpline

import pcreg
from pcreg import io
from pcreg.correction import Correction
from pcreg.correction.warp import Lattice, Warp
from pcreg.demo.simulate import CRS, ORIGIN
from pcreg.network.terms import Spots
from pcreg.network.warp import Warps
from pcreg.viewer.folder import Folder

SIDE, PIT = 200, np.array([130, 70])


def hills(x, y):
    return 100 + 2.5 * np.sin(x / 14) * np.cos(y / 19) + 1.5 * np.sin((x + 2 * y) / 17)


def is_dug(x, y, margin=0):
    return np.hypot(x - PIT[0], y - PIT[1]) < 22 + margin


def dug(x, y):
    return hills(x, y) - 0.2 * is_dug(x, y)


def domed(surface, size=1.0):
    def bent(x, y):
        u, v = 2 * x / SIDE - 1, 2 * y / SIDE - 1
        return (
            surface(x - 0.06 * size * u - 0.2, y + 0.1)
            + 0.3
            + size * (0.02 * np.sin(3 * u) - 0.1 * (u * u + v * v))
        )

    return bent


def model(path, surface, columns=(0, SIDE), pixel=0.8):
    place = rasterio.Affine(pixel, 0, ORIGIN[0] + columns[0], 0, -pixel, ORIGIN[1] + SIDE)
    x, y = np.meshgrid(
        np.arange(columns[0] + pixel / 2, columns[1], pixel), np.arange(SIDE - pixel / 2, 0, -pixel)
    )
    heights = np.random.default_rng(list(path.name.encode())).normal(surface(x, y), 0.01)
    with rasterio.open(path, "w", "GTiff", *x.shape[::-1], 1, CRS, place, "float32", -9999) as file:
        file.write(heights.astype("f4"), 1)
    return path


def misses(path, surface):
    """With their places."""
    x, y, z = (pcreg.read(path).points - [*ORIGIN[:2], 0]).T
    return z - surface(x, y), x, y


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    return model(tmp_path_factory.mktemp("old") / "old.tif", hills, pixel=1.0)


def test_a_dome_goes_and_a_pit_stays(tmp_path, old, cli):
    new = model(tmp_path / "new.tif", domed(dug))
    survey = pcreg.align(new, tmp_path / "out", fixed=old, warp=True)
    left, x, y = misses(tmp_path / "out/tiles/new.tif", dug)
    assert (survey.ok, rms(left[~is_dug(x, y, 2)]) < 0.01) == (True, True)
    assert abs(left[is_dug(x, y, -2)].mean()) < 0.01
    lost = json.loads((tmp_path / "out/quality.json").read_text())["difference"]["lost"]
    assert lost["volume"] == pytest.approx(0.2 * np.pi * 22**2, rel=0.05)

    assert cli("apply", tmp_path / "out", new, "-o", tmp_path / "again.tif").code == 0
    assert np.array_equal(
        *(pcreg.read(tmp_path / name).points for name in ("again.tif", "out/tiles/new.tif"))
    )
    assert json.loads((tmp_path / "out/transforms.json").read_text())["format"] == 3


def test_without_the_option_a_dome_is_named_and_is_no_change(tmp_path, old):
    survey = pcreg.align(model(tmp_path / "new.tif", domed(hills, 0.5)), tmp_path / "out", fixed=old)
    assert any(re.search(r"dome of 0.(09|10) m.*--warp", note) for note in survey.notes)
    assert survey.tiles[0].sigma > 0.015
    assert "Ground that moved" not in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_what_is_not_bent_gets_the_same_matrix(tmp_path, old):
    """A crop on a quarter of it must not be taken for a bend."""
    new = model(tmp_path / "new.tif", domed(lambda x, y: hills(x, y) + 0.12 * (x > 125) * (y > 70), 0))
    plain, warped = (
        pcreg.align(new, tmp_path / "out", fixed=old, warp=warp, no_write=True) for warp in (False, True)
    )
    assert np.array_equal(plain.tiles[0].matrix, warped.tiles[0].matrix)
    assert json.loads((tmp_path / "out/transforms.json").read_text())["format"] == 1


def test_beyond_the_overlap_it_errs_by_no_more_than_the_dome(tmp_path):
    new, part = model(tmp_path / "new.tif", domed(hills)), model(tmp_path / "old.tif", hills, (0, 90))
    survey = pcreg.align(new, tmp_path / "out", fixed=part, warp=True)
    left, x, _ = misses(tmp_path / "out/tiles/new.tif", hills)
    assert (rms(left[x < 90]) < 0.01, np.abs(left).max() < 0.25) == (True, True)
    assert json.loads((tmp_path / "out/quality.json").read_text())["difference"]["level"] < 0.035
    assert any("Most of new.tif overlaps nothing" in note for note in survey.notes)


def test_control_alone_proves_a_dome_and_a_blunder_is_still_found(tmp_path):
    x, y = np.reshape(np.meshgrid([10, 70, 130, 190], [10, 70, 130, 190]), (2, -1))
    marks = np.c_[x + ORIGIN[0], y + ORIGIN[1], hills(x, y) + 0.6 * (np.arange(16) == 6)]
    np.savetxt(tmp_path / "marks.csv", marks, "%.3f", ",", header="x,y,z", comments="")
    new = model(tmp_path / "new.tif", lambda x, y: hills(x, y) + ((x - 100) ** 2 + (y - 100) ** 2) / 5e4)
    survey = pcreg.align(new, tmp_path / "out", control=tmp_path / "marks.csv", warp=True)
    assert rms(misses(tmp_path / "out/tiles/new.tif", hills)[0]) < 0.02
    assert [bool(point.message) for point in survey.control] == (np.arange(16) == 6).tolist()


def test_the_seam_between_two_blocks_closes(tmp_path):
    blocks = (
        model(tmp_path / "a.tif", domed(hills, 0.5), (0, 140)),
        model(tmp_path / "b.tif", hills, (60, SIDE), 0.7),
    )
    pcreg.align(blocks, tmp_path / "out", warp=True)
    assert pcreg.check(tmp_path / "out/tiles", tmp_path / "checked").rmsdz < 0.006


def test_it_is_refused_with_drift(tmp_path, old):
    with pytest.raises(ValueError, match=r"--warp.*--drift"):
        pcreg.align(old, tmp_path, warp=True, drift=True)


@pytest.mark.parametrize("seed", range(4))
def test_the_slopes_the_stored_spline_and_scipy_agree(seed):
    random = np.random.default_rng(seed)
    corners = (
        random.normal(size=(9, 2)) * random.uniform(20, 900, 2) @ np.linalg.qr(random.normal(size=(2, 2)))[0]
    )
    term = Warps.of({0: corners[:4], 2: corners + ORIGIN[:2]})
    term = term.stepped(random.normal(size=len(term.values)))
    warp = Warp.from_json(json.loads(json.dumps(term.bends()[2].as_json())))
    points = np.c_[random.dirichlet(np.ones(9), 40) @ corners + ORIGIN[:2], np.zeros(40)]
    spots = Spots(np.full(40, 2), points)
    slopes = sparse.vstack([term.slopes(spots, np.tile(axis, (40, 1))) for axis in np.eye(3)])
    np.testing.assert_allclose(warp.shifts(points).T.ravel(), slopes @ term.values, atol=1e-9)

    # As the manual describes the stored form.
    entry = warp.as_json()
    along = (points[:, :2] - entry["centre"]) @ [1, 1j] * np.exp(-1j * entry["angle"])
    places = np.c_[along.real, along.imag] / entry["sides"] + 0.5
    knots = tuple((np.arange(count + 4) - 3) / (count - 3) for count in np.shape(entry["height"]))
    np.testing.assert_allclose(
        warp.shifts(points)[:, 2], NdBSpline(knots, entry["height"], 3)(places), atol=1e-9
    )
    assert np.abs(warp.shifts(points * 3)).max() <= np.abs(warp.coefficients).max()


@pytest.mark.parametrize(
    "damage", [{"sides": [0, 1]}, {"angle": float("nan")}, {"east": [[0] * 4] * 3}, {"centre": [1]}]
)
def test_a_damaged_warp_is_refused(damage):
    entry = {"centre": [0, 0], "sides": [1, 1], "angle": 0} | dict.fromkeys(
        ("east", "north", "height"), [[0] * 4] * 4
    )
    Warp.from_json(entry)
    with pytest.raises(ValueError):
        Warp.from_json(entry | damage)


@pytest.mark.parametrize("name", ["a.npy", "a.ply", "a.laz"])
def test_every_format_is_warped_and_can_be_put_back(tmp_path, name):
    random = np.random.default_rng(0)
    points, warp = (
        random.uniform(1, 99, (200, 3)),
        Warp(Lattice((50, 50), (100, 100), 0, (1, 1)), random.normal(size=(3, 4, 4))),
    )
    np.save(tmp_path / "source.npy", points)
    source = io.write_moved(tmp_path / "source.npy", tmp_path / name, np.eye(4)).path
    correction = Correction(np.eye(4), (warp,))
    bent = io.write_moved(source, tmp_path / "bent" / name, io.Motion([correction])).path
    back = io.write_moved(bent, tmp_path / "back" / name, io.Motion([correction.inverse()])).path
    np.testing.assert_allclose(pcreg.read(bent).points, points + warp.shifts(points), atol=0.002)
    np.testing.assert_allclose(pcreg.read(back).points, points, atol=0.003)


def test_a_model_on_a_reference_in_degrees_is_unbent_mapped_and_shown(tmp_path):
    to_map = pyproj.Transformer.from_crs(4326, CRS, always_xy=True)
    west, north = to_map.transform(ORIGIN[0] - 10, ORIGIN[1] + SIDE + 10, direction="INVERSE")
    place = rasterio.Affine(1.5e-5, 0, west, 0, -1e-5, north)
    x, y = to_map.transform(*(place @ (np.indices((200, 200))[::-1] + 0.5)))
    with rasterio.open(
        tmp_path / "old.tif", "w", "GTiff", 200, 200, 1, "EPSG:4326", place, "float32"
    ) as file:
        file.write(hills(x - ORIGIN[0], y - ORIGIN[1]), 1)
    new, out = model(tmp_path / "new.tif", domed(hills)), tmp_path / "out"
    survey = pcreg.align(new, out, fixed=tmp_path / "old.tif", warp=True)
    assert (rms(misses(out / "tiles/new.tif", hills)[0]) < 0.01, "UTM zone" in survey.notes[0]) == (
        True,
        True,
    )
    with rasterio.open(out / "difference.tif") as file:
        assert (file.crs, rms(file.read(1, masked=True).compressed()) < 0.01) == (
            rasterio.CRS.from_user_input(CRS),
            True,
        )
    before, after = np.nanmedian(Folder.read(out).scene().residual, 1)
    assert (before > 0.1, after < 0.01) == (True, True)
