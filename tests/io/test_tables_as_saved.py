"""A table gives the same result however it was saved, or a message that names the ambiguity."""

import re

import numpy as np
import pytest
from file_samples import close

from pcreg import io
from pcreg.errors import InputError

TIES = """id,source_x,source_y,source_z,target_x,target_y,target_z
Süd,1012.345,-2003.125,10.5,501012.125,5402003.75,110.25
Côté,1112.5,-2103.25,12.125,501112.25,5402103.5,112.5
P3,1212.75,-1903.5,9.75,501212.625,5401903.25,109.125
P4,912.125,-2203.875,15.0,500912.5,5402203.125,115.75
"""
HEADER, BODY = TIES.split("\n", 1)
VALUES = np.loadtxt(BODY.splitlines(), delimiter=",", usecols=range(1, 7))
IDS = ["Süd", "Côté", "P3", "P4"]
FORMS = {
    **{name: TIES.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "stray byte": b"# caf\xe9\n" + TIES.encode(),
    "decomposed accents": TIES.replace("ü", "u\u0308"),
    "windows": TIES.replace("\n", "\r\n"),
    "old mac": TIES.replace("\n", "\r"),
    "tabs": TIES.replace(",", "\t"),
    "aligned": TIES.replace(",", "   "),
    "bars": TIES.replace(",", " | "),
    "decimal commas": TIES.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": TIES.replace(",", " ").replace(".", ","),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', TIES),
    "thousands": re.sub(r"-?\d+\.\d+", lambda number: f'"{float(number[0]):,}"', TIES),
    "declared separator": "sep=;\n" + TIES.replace(",", ";"),
    "title": "Tie points, site 4, 2024\n\n" + TIES,
    "empty rows": TIES.replace("\n", "\n,,,,,,\n\n"),
    "row of units": f"{HEADER}\n,m,m,m,m,m,m\n{BODY}",
    "row of totals": TIES + "Total," + ",".join(map(str, VALUES.sum(0))),
    "no header": BODY,
    "repeated header": TIES.replace("P3", f"{HEADER}\nP3"),
    "upper case": HEADER.upper().replace("_", " ") + "\n" + BODY,
    "survey names": "Point,Old Easting,Old Northing,Old Height,New Easting,New Northing,New Height\n" + BODY,
    "numbered frames": "name,x1,y1,z1,x2,y2,z2\n" + BODY,
    "typeset minus": TIES.replace("-", "\u2212"),
    "full-width digits": TIES.replace("10.5", "１０．５"),
    "fenced": f"```csv\n{TIES}```\n",
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize("form", FORMS)
def test_ties_in_any_form(saved, form):
    ties = io.read_ties(saved(FORMS[form]))
    assert ties.ids == IDS
    close(np.c_[ties.source, ties.target], VALUES, 0)


def test_columns_go_by_name_not_by_place(saved):
    text = "Role,target_x,target_y,target_z,source_z,source_y,source_x,pair,W\nCheck,1,2,3,4,5,6,a,2\n"
    ties = io.read_ties(saved(text))
    assert (ties.source.tolist(), ties.target.tolist()) == ([[6, 5, 4]], [[1, 2, 3]])
    assert (ties.pairs, ties.weights.tolist(), ties.is_check.tolist()) == (["a"], [2], [True])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TIES.replace("12.125", "n/a"), "line 2: target_x is '5010n/a'"),
        (TIES.replace("9.75", ""), "line 4: source_z is empty"),
        (TIES.replace("9.75", '"9,75"'), "decimal mark is ambiguous"),
        (TIES.replace(".", ","), "decimal commas need semicolons"),
        (TIES.replace("target_z", "code"), "expected 2 columns for z"),
        (BODY.replace("\n", ",1.5\n"), "no header.*ambiguous"),
        (TIES.replace("Süd", '"Süd'), "quotation mark"),
        (f"{HEADER}\na{',1.5 m' * 6}\n{BODY}", "line 2: source_x is '1.5 m'"),
        (HEADER, "no rows"),
        (b"PK\x03\x04 a workbook", "save the sheet as CSV"),
        ("id,lat,lon,h\n1,52.1,4.3,9\n", "degrees"),
    ],
)
def test_a_doubtful_table_names_its_fault(saved, content, cause):
    with pytest.raises(InputError, match=rf"table\.csv.*{cause}"):
        io.read_ties(saved(content))


def test_frames_named_in_a_row_above_the_axes(saved):
    ties = io.read_ties(saved(",Target,,,Source,,\nid,x,y,z,x,y,z\na,1,2,3,4,5,6\n"))
    assert ties.source.tolist() == [[4, 5, 6]] and not ties.notes


def test_check_points_are_never_taken_for_control(saved):
    assert io.read_control(saved("a,1,2,3,GCP\nb,4,5,6,CHK")).is_check.tolist() == [False, True]
    with pytest.raises(InputError, match="line 1: the role is 'contrl'"):
        io.read_control(saved("a,1,2,3,contrl\nb,4,5,6,check"))


def test_two_lists_are_matched_by_id(saved):
    source = saved("id,x,y,z\n007,1,2,3\nb,4,5,6\nlone,7,8,9\n", "source.csv")
    ties = io.read_tie_lists(source, saved("B 40.5 50 60\n7 10.5 20 30\n", "target.txt"))
    assert (ties.ids, ties.target[:, 0].tolist()) == (["007", "b"], [10.5, 40.5]) and "lone" in ties.notes[0]


def test_two_lists_without_ids_are_matched_by_order(saved):
    ties = io.read_tie_lists(saved("id,x,y,z\n,1,2,3\n,4,5,6\n"), saved("7 8 9\n1 1 1\n", "target.xyz"))
    assert ties.target.tolist() == [[7, 8, 9], [1, 1, 1]]


@pytest.mark.parametrize(
    ("target", "cause"),
    [("c,1,2,3\nd,4,5,6", "share no id"), ("a,1,2,3\na,4,5,6", "used twice"), ("1,2,3", "equally many")],
)
def test_lists_that_cannot_be_matched(saved, target, cause):
    with pytest.raises(InputError, match=cause):
        io.read_tie_lists(saved("a,1,2,3\nb,4,5,6\n"), saved(target, "target.csv"))


def test_control_with_northing_first_and_sigma_in_millimetres(saved):
    control = io.read_control(saved("GCP;Northing;Easting;Elev;Sigma (mm);Type\nA;2,5;1;3;15;check\n"))
    assert (control.ids, control.points.tolist()) == (["A"], [[1, 2.5, 3]])
    assert (control.sigma.tolist(), control.is_check.tolist()) == ([0.015], [True])


@pytest.mark.parametrize(
    "content",
    [
        "a b.laz,é.laz\nc.laz,a b.laz",
        "Overlaps\n\nTarget;Note;Source\né.laz;;a b.laz\n;;\na b.laz;ok;c.laz\n",
        '"a b.laz" é.laz\n# why\nc.laz "a b.laz"\n',
        "from\tto\r\na\xa0b.laz\te\u0301.laz\r\nc.laz\ta b.laz\r\n".encode("utf-16"),
    ],
)
def test_pairs_in_any_form(saved, content):
    assert io.read_pairs(saved(content)) == [("a b.laz", "é.laz"), ("c.laz", "a b.laz")]


def test_swapped_easting_and_northing_are_named(saved, cli):
    rows = np.random.default_rng(0).uniform(0, 100, (8, 3))
    text = "\n".join(",".join(map(str, row)) for row in np.c_[rows, rows[:, [1, 0, 2]]])
    assert "mirrored" in cli("fit", saved(text)).err


@pytest.mark.parametrize("heading", ["Depth", "depth_m", "Water Depth (m)", "Z (depth)", "Tiefe"])
def test_soundings_are_read_as_heights_and_written_back_as_depths(tmp_path, heading):
    (path := tmp_path / "a.csv").write_text(f"Easting,Northing,{heading},beam\n500,20,12.5,a\n510,30,0,b\n")
    assert io.read(path).points[:, 2].tolist() == io.read_control(path).points[:, 2].tolist() == [-12.5, 0]
    lift = np.eye(4) + 0.25 * np.eye(4, k=1) * [0, 0, 0, 1]
    moved = io.write_moved(path, tmp_path / "b.csv", lift).path
    assert moved.read_text() == path.read_text().replace("12.5", "12.25").replace(",0,", ",-0.25,")
    assert "depths became heights" in io.write_moved(path, tmp_path / "b.ply", lift).notes[-1]


def test_a_height_rules_over_a_depth_and_negative_depths_are_named(tmp_path):
    (path := tmp_path / "a.csv").write_text("x,y,depth,Ground Elevation\n500,20,12.5,3\n")
    assert io.read_control(path).points[0, 2] == 3
    path.write_text("x,y,depth\n500,20,-12.5\n")
    assert "mostly negative" in io.read_control(path).notes[0]


@pytest.mark.parametrize(
    "header",
    [
        "lon,lat,h",
        "gps_lat,gps_lon,alt",
        "Lat N,Lon E,Z",
        "X (deg),Y (deg),Z",
        "x [°],y [°],z",
        "x,y,z\ndeg,deg,m",
    ],
)
def test_headings_that_say_degrees_are_refused_as_such(tmp_path, header):
    """The ground is level, so its values would not tell."""
    (path := tmp_path / "a.csv").write_text(f"{header}\n9.1,48.2,3\n9.2,48.3,3\n", "utf-8")
    for use in (io.read_control, lambda path: io.require_one_frame({"a.csv": io.describe(path)})):
        with pytest.raises(InputError, match="in degrees of longitude"):
            use(path)
