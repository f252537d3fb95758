"""What a file says of its units and its CRS."""

import numpy as np
import pyproj
import pytest
from file_samples import UTM, close, geo_keys, las_file, scatter
from laspy.vlrs.known import WktCoordinateSystemVlr
from test_elevation_models import heights, model

from pcreg import io
from pcreg.errors import InputError

FOOT, US_FOOT = 0.3048, 1200 / 3937


def described(folder, *crs_codes):
    return {
        f"{i}.las": io.describe(las_file(folder / f"{i}.las", crs=crs)) for i, crs in enumerate(crs_codes)
    }


@pytest.mark.parametrize(
    ("crs", "metres"),
    [
        (None, [1, 1, 1]),
        ("EPSG:28992", [1, 1, 1]),
        ("EPSG:2992", [FOOT] * 3),
        ("EPSG:2903", [US_FOOT] * 3),
        ("EPSG:2991+6360", [1, 1, US_FOOT]),
        ("EPSG:2992+5703", [FOOT, FOOT, 1]),
    ],
)
def test_each_axis_has_its_own_unit(tmp_path, crs, metres):
    close(io.describe(las_file(tmp_path / "a.las", crs=crs)).metres, metres, 1e-12)


def test_geotiff_keys_give_the_units(tmp_path):
    path = las_file(
        tmp_path / "a.las", 1, "1.2", vlrs=[geo_keys(model=1, projected=2992, vertical_unit=9001)]
    )
    close(io.describe(path).metres, [FOOT, FOOT, 1], 1e-12)


def test_conflicting_units_warn_until_the_user_settles_them(tmp_path):
    path = las_file(tmp_path / "a.las", 1, "1.2", vlrs=[geo_keys(model=1, projected=26995, unit=9003)])
    assert "--unit" in io.describe(path).warnings[0]
    settled = io.describe(path, "m,ft")
    assert settled.metres.tolist() == [1, 1, FOOT] and not settled.warnings
    with pytest.raises(InputError, match="furlong"):
        io.describe(path, "furlong")


def test_headings_give_the_units_of_a_text_cloud(tmp_path):
    (tmp_path / "a.csv").write_text("Easting (m),Northing (m),Height (US ft)\n1,2,3\n")
    close(io.describe(tmp_path / "a.csv").metres, [1, 1, US_FOOT], 1e-12)


@pytest.mark.parametrize(
    ("codes", "cause"),
    [
        (["EPSG:4326"] * 2, "degrees.*reproject"),
        (["EPSG:28992", "EPSG:2154"], "different CRSs.*28992.*2154.*reproject"),
        (["EPSG:25831+5709", "EPSG:25831+5710"], "different CRSs"),
        (["EPSG:2991+6360", "EPSG:2991"], "different units.*--unit"),
    ],
)
def test_files_that_share_no_frame_are_refused(tmp_path, codes, cause):
    with pytest.raises(InputError, match=cause):
        io.require_one_frame(described(tmp_path, *codes))


def test_one_crs_in_several_spellings_is_one_frame(tmp_path):
    files = described(tmp_path, "EPSG:28992", "EPSG:7415", None)
    files["keys"] = io.describe(las_file(tmp_path / "keys.las", 1, "1.2", crs="EPSG:28992"))
    (warning,) = io.require_one_frame(files)
    assert "no CRS is recorded in 2.las" in warning


def with_keys(folder, **keys):
    return io.describe(las_file(folder / "a.las", 1, "1.2", 1, vlrs=[geo_keys(model=1, **keys)]))


def with_wkt(folder, crs, dialect="WKT2_2019"):
    record = WktCoordinateSystemVlr(pyproj.CRS(crs).to_wkt(dialect))
    return io.describe(las_file(folder / "a.las", count=1, vlrs=[record]))


def is_one_frame(a, b):
    try:
        io.require_one_frame({"a": a, "b": b})
    except InputError:
        return False
    return True


@pytest.mark.parametrize("code", [2193, 3006, 2180, 31467, 6677, 5186, 4547, 3035, 27572, 2053, 5514])
def test_a_grid_is_itself_in_every_dialect_and_axis_order(tmp_path, code):
    keys = with_keys(tmp_path, projected=code)
    for dialect in ("WKT1_GDAL", "WKT1_ESRI"):
        assert is_one_frame(keys, with_wkt(tmp_path, code, dialect)), dialect
    assert is_one_frame(keys, with_wkt(tmp_path, pyproj.CRS(code).to_3d()))


@pytest.mark.parametrize(
    "codes", [(25832, 25833), (25832, 32632), (26917, 6346), (28355, 7855), (31467, 5683)]
)
def test_another_zone_or_datum_is_another_crs_until_the_user_overrules(tmp_path, codes):
    a, b = with_keys(tmp_path, projected=codes[0]), with_wkt(tmp_path, codes[1], "WKT1_ESRI")
    assert not is_one_frame(a, b)
    assert "--same-crs" in io.require_one_frame({"a": a, "b": b}, same_crs=True)[0]


def test_a_metre_grid_with_foot_keys_is_that_grid_in_feet(tmp_path):
    assert is_one_frame(with_keys(tmp_path, projected=2991, unit=9002), with_wkt(tmp_path, 2992, "WKT1_GDAL"))
    assert not is_one_frame(with_keys(tmp_path, projected=2991), with_wkt(tmp_path, 2992))


@pytest.mark.parametrize(
    ("code", "same", "other"),
    [
        (5102, 7968, 5703),
        (5103, 5703, 7968),
        (5101, 5701, 5703),
        (5030, None, 5703),
        (4979, None, 5703),
        (5714, 5714, 5715),
    ],
)
def test_height_codes_old_and_new_are_compared(tmp_path, code, same, other):
    keys = with_keys(tmp_path, projected=26917, vertical=code)
    assert is_one_frame(keys, with_wkt(tmp_path, f"EPSG:26917+{same}" if same else pyproj.CRS(26917).to_3d()))
    assert is_one_frame(keys, with_wkt(tmp_path, 26917))
    assert not is_one_frame(keys, with_wkt(tmp_path, f"EPSG:26917+{other}"))


@pytest.mark.parametrize(
    ("key", "code", "same", "other"),
    [
        ("vertical", 5799, 5799, 7837),
        ("vertical_datum", 5103, 5703, 7968),
        ("vertical_datum", 5181, 5783, 5799),
    ],
)
def test_height_datums_are_compared_as_ensembles_and_by_their_own_key(tmp_path, key, code, same, other):
    keys = with_keys(tmp_path, projected=25832, **{key: code})
    assert is_one_frame(keys, with_wkt(tmp_path, f"EPSG:25832+{same}"))
    assert not is_one_frame(keys, with_wkt(tmp_path, f"EPSG:25832+{other}"))


@pytest.mark.parametrize(
    "datum", ["North American Vertical Datum of 1988", "NAVD 88", "NAVD_1988", "NAVD88 - Geoid12B (Meters)"]
)
def test_navd88_by_any_name(tmp_path, datum):
    upright = f'VERT_CS["heights",VERT_DATUM["{datum}",2005],UNIT["metre",1],AXIS["Up",UP]]'
    spelt = with_wkt(tmp_path, f'COMPD_CS["both",{pyproj.CRS(6344).to_wkt("WKT1_GDAL")},{upright}]')
    assert is_one_frame(spelt, with_wkt(tmp_path, "EPSG:6344+5703"))
    assert not is_one_frame(spelt, with_wkt(tmp_path, "EPSG:6344+7968"))


SITE = 'LOCAL_CS["Quarry grid",LOCAL_DATUM["Peg 1",0],UNIT["metre",1],AXIS["X",EAST],AXIS["Y",NORTH]]'


@pytest.mark.parametrize("crs", ["EPSG:3067", "EPSG:3879", "EPSG:5110", "EPSG:5972", "EPSG:3067+3900", SITE])
def test_a_model_and_a_tile_in_one_crs_are_one_frame(tmp_path, crs):
    """GDAL and pyproj each bring their own copy of EPSG, and some codes have been redefined."""
    raster = io.describe(model(tmp_path / "a.tif", heights(), crs=crs))
    assert raster.crs and is_one_frame(raster, with_wkt(tmp_path, crs, "WKT1_GDAL"))
    assert not is_one_frame(raster, with_wkt(tmp_path, 32635))


def test_depths_go_with_a_file_that_does_not_say(tmp_path):
    assert is_one_frame(with_wkt(tmp_path, "EPSG:26917+5715"), with_wkt(tmp_path, 26917))


def test_an_old_height_code_names_no_unit(tmp_path):
    feet = with_keys(tmp_path, projected=2903, vertical=5103)
    assert (feet.vertical_unit, feet.warnings) == ("US ft", ())
    assert is_one_frame(feet, with_wkt(tmp_path, "EPSG:2903+6360"))


def test_a_file_with_no_record_takes_the_unit_of_the_others(tmp_path):
    files = described(tmp_path, None, "EPSG:2992")
    assert "no unit is recorded in 0.las" in io.require_one_frame(files)[1]
    assert io.common_frame(files.values()).unit == "ft"


@pytest.mark.parametrize("name", ["a.xyz", "a.npy"])
def test_degrees_and_geocentric_coordinates_are_told_by_their_values(tmp_path, name):
    def looked_at(points, unit=None):
        (np.savetxt if name == "a.xyz" else np.save)(tmp_path / name, points)
        description = io.describe(tmp_path / name, unit, by_values=True)
        return description.geographic, description.geocentric

    on_map, near = scatter(3000), scatter(3000, 0)
    degrees, geocentric = (
        np.column_stack(pyproj.Transformer.from_crs(25832, crs).transform(*on_map.T)) for crs in (4326, 4978)
    )
    assert looked_at(degrees) == looked_at(degrees[:, [1, 0, 2]]) == (True, False)
    assert looked_at(geocentric) == (False, True)
    first_column = np.r_[near[:1500] * [1e-5, 1e-5, 0.03] + [3, 4, 0], near / 10]
    for points in (
        on_map,
        near,
        near / 1000,
        near * [1e-3, 1e-3, 0.1],
        first_column,
        near + [0, 6.37e6, 0] + UTM * [1, 0, 1],
    ):
        assert looked_at(points) == (False, False)
    assert looked_at(degrees, "m") == (False, False)


def test_real_files(data):
    close(io.describe(data / "formats/autzen-bmx-2010.las").metres, [1, 1, US_FOOT], 1e-12)
    close(io.describe(data / "airborne/autzen_feet.laz").metres, FOOT, 1e-12)
    close(io.describe(data / "formats/simple1_3.las").metres, 1, 0)
    assert io.describe(data / "formats/mvk-thin.las").warnings
    assert io.describe(data / "formats/epsg_4326.las").geographic
