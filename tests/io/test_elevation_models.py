"""GeoTIFF elevation models. Each holds a known plane, so a pixel in the wrong place shows in its height."""

import struct

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from file_samples import UTM, close, motion, moved
from PIL import Image, TiffImagePlugin
from rasterio import Affine

import pcreg
from pcreg import io
from pcreg.errors import InputError
from pcreg.io.formats.geotiff import companions

NORTH_UP = Affine(2, 0, UTM[0], 0, -2, UTM[1])
TURNED = Affine(1.6, -1.2, UTM[0], -1.2, -1.6, UTM[1])


def plane(x, y):
    return 100 + 0.5 * (x - UTM[0]) + 0.25 * (y - UTM[1])


def heights(place=NORTH_UP, shape=(30, 40)):
    rows, columns = np.indices(shape)
    return plane(*np.reshape(rasterio.transform.xy(place, rows.ravel(), columns.ravel()), (2, *shape)))


def model(path, values, place=NORTH_UP, crs="EPSG:25832", mask=None, attributes=None, **options):
    bands = values.reshape(-1, *values.shape[-2:])
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with rasterio.open(
        path, "w", "GTiff", dtype=values.dtype, crs=crs, transform=place, **shape, **options
    ) as file:
        for name, value in (attributes or {}).items():
            setattr(file, name, value)
        file.write(bands)
        if mask is not None:
            file.write_mask(mask)
    return path


def assert_on_plane(points, count, within=1e-6):
    assert len(points) == count
    close(points[:, 2], plane(points[:, 0], points[:, 1]), within)


@pytest.mark.parametrize("place", [NORTH_UP, TURNED, Affine(1, 0, UTM[0], 0, 3, UTM[1])])
def test_each_pixel_is_a_point_at_its_centre(tmp_path, place):
    assert_on_plane(pcreg.read(model(tmp_path / "a.TIF", heights(place), place)).points, 1200)


def test_pixel_is_point_ties_the_centre_of_the_first_pixel(tmp_path):
    """The tags are written by hand, since GDAL would undo its own mistake."""
    tags = TiffImagePlugin.ImageFileDirectory_v2()
    tags[33550], tags[33922] = (2.0, 2.0, 0.0), (0.0, 0.0, 0.0, UTM[0] + 1, UTM[1] - 1, 0.0)
    tags[34735] = (1, 1, 0, 3, 1024, 0, 1, 1, 1025, 0, 1, 2, 3072, 0, 1, 25832)
    Image.fromarray(heights().astype("f4")).save(tmp_path / "a.tif", tiffinfo=tags)
    assert_on_plane(pcreg.read(tmp_path / "a.tif").points, 1200)


def test_voids_are_left_out_and_integers_are_scaled(tmp_path):
    values = heights().astype("f4")
    values[0, :4] = -1, np.nan, -9999, np.finfo("f4").min
    assert_on_plane(pcreg.read(model(tmp_path / "a.tif", values, nodata=-1)).points, 1196)
    mask = np.arange(1200).reshape(30, 40) >= 7
    steps = np.rint((heights() - 90) * 100 * mask).astype("i2")
    path = model(tmp_path / "b.tif", steps, mask=mask, attributes={"scales": [0.01], "offsets": [90]})
    assert_on_plane(pcreg.read(path).points, 1193)


@pytest.mark.parametrize(("kind", "nodata"), [("f4", None), ("f4", -1), ("i2", None)])
def test_pixels_under_an_alpha_of_0_are_voids(tmp_path, kind, nodata):
    bands = np.stack([heights(), np.full((30, 40), 255)]) * (np.arange(40) < 25)
    path = model(tmp_path / "a.tif", bands.astype(kind), alpha="YES", nodata=nodata)
    assert_on_plane(pcreg.read(path).points, 750, 1)


@pytest.mark.parametrize("name", ["a.tfw", "a.TFW", "a.tifw", "a.wld"])
@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_world_file_of_any_spelling_goes_with_its_raster(tmp_path, name):
    path = model(tmp_path / "a.tif", heights(), None, None)
    np.savetxt(tmp_path / name, [2, 0, 0, -2, UTM[0] + 1, UTM[1] - 1])
    assert_on_plane(pcreg.read(path).points, 1200)
    assert companions(path) == [tmp_path / name]


@pytest.mark.parametrize(("tags", "cause"), [((322, 323), "claims blocks"), ((256, 257), "limit")])
def test_a_small_file_cannot_claim_huge_blocks_or_sides(tmp_path, tags, cause):
    path = model(tmp_path / "a.tif", heights(), tiled=True, compress="deflate")
    content = bytearray(path.read_bytes())
    for tag in tags:
        struct.pack_into("<H", content, content.index(struct.pack("<HHI", tag, 3, 1)) + 8, 2**14)
    path.write_bytes(content)
    rasterio.shutil.copy(path, tmp_path / "a.vrt", "VRT")
    for each in (path, tmp_path / "a.vrt"):
        with pytest.raises(InputError, match=cause):
            pcreg.read(each)


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize("place", [NORTH_UP, TURNED])
def test_boxes_give_each_pixel_under_them_once(tmp_path, monkeypatch, place, tiled):
    monkeypatch.setattr("pcreg.io.cloud.CHUNK_POINTS", 300)
    path = model(
        tmp_path / "a.tif", heights(place, (70, 90)), place, tiled=tiled, blockxsize=16, blockysize=16
    )
    boxes = np.array([[[10, -60], [50, -30]], [[40, -50], [70, -20]], [[900, 0], [990, 9]]]) + UTM[:2]
    every = pcreg.read(path).points
    under = every[((every[:, None, :2] >= boxes[:, 0]) & (every[:, None, :2] < boxes[:, 1])).all(2).any(1)]
    found = [tuple(point) for chunk in io.stream(path, [2], boxes) for point in chunk.points]
    assert sorted(found) == sorted(map(tuple, under)) and len(found) > 300
    assert not list(io.stream(path, within=boxes[2]))


def test_a_national_model_costs_only_the_window(tmp_path):
    size = {"width": 400_000, "height": 400_000, "blockxsize": 2048, "blockysize": 2048}
    options = {"tiled": True, "sparse_ok": True, "compress": "deflate", "nodata": -1, "transform": NORTH_UP}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", count=1, dtype="float32", **size, **options) as file:
        file.write(heights().astype("f4"), 1, window=((0, 30), (0, 40)))
    (chunk,) = io.stream(tmp_path / "a.tif", within=np.array([UTM[:2] - 500, UTM[:2] + 500]))
    assert_on_plane(chunk.points, 1200)
    with pytest.raises(InputError, match="limit"):
        pcreg.read(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("crs", "unit", "metres"),
    [
        ("EPSG:2992", None, [0.3048] * 3),
        ("EPSG:26917+6360", None, [1, 1, 1200 / 3937]),
        ("EPSG:26917", "ft", [1, 1, 0.3048]),
        ("EPSG:2992", "metre", [0.3048, 0.3048, 1]),
    ],
)
def test_units_come_from_the_crs_and_the_band(tmp_path, crs, unit, metres):
    path = model(tmp_path / "a.tif", heights(), crs=crs, attributes=unit and {"units": [unit]})
    close(io.describe(path).metres, metres, 1e-12)
    assert crs[5:] in io.describe(path).crs_name


@pytest.mark.parametrize(
    "names",
    [
        ["count", "idw"],
        ["Slope of DEM", "Elevation (m)"],
        ["dtm_hillshade", "NorthSlopeDTM"],
        ["Wake County"],
    ],
)
def test_the_heights_are_found_by_the_names_of_the_bands(tmp_path, names):
    bands = np.stack([heights() * 0, heights()])[-len(names) :]
    path = model(tmp_path / "a.tif", bands, attributes={"descriptions": names})
    assert_on_plane(pcreg.read(path).points, 1200)


@pytest.mark.parametrize(
    ("bands", "kind", "options", "cause"),
    [
        (3, "u1", {"photometric": "RGB"}, "no heights.*colour"),
        (1, "u2", {"photometric": "PALETTE"}, "no heights.*colour"),
        (1, "u1", {}, "no heights.*hillshade"),
        (5, "u2", {}, "no heights.*5 bands"),
        (1, "f4", {"attributes": {"units": ["degrees"]}}, "no heights.*degrees"),
        (1, "f4", {"attributes": {"descriptions": ["county_dem_point_counts"]}}, "map of count"),
        (1, "f4", {"place": None, "crs": None}, "where its pixels lie"),
    ],
)
@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_an_image_is_refused_by_name(tmp_path, bands, kind, options, cause):
    with pytest.raises(InputError, match=rf"photo\.tif.*{cause}"):
        io.describe(model(tmp_path / "photo.tif", np.ones((bands, 8, 8), kind), **options))


@pytest.mark.parametrize("kept", [3, 100, 5000])
def test_a_cut_model_is_refused(tmp_path, kept):
    path = model(tmp_path / "a.tif", heights())
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"a\.tif.*cut short"):
        pcreg.read(path)


def test_a_model_can_be_moved_as_points(tmp_path):
    path = model(tmp_path / "a.tif", heights())
    io.write_moved(path, tmp_path / "b.npy", motion())
    close(pcreg.read(tmp_path / "b.npy").points, moved(motion(), pcreg.read(path).points), 1e-6)
