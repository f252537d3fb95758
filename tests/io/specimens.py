"""A small, sound file for each parser, with what users go on to do with it."""

import json
import struct
from functools import partial
from pathlib import Path

import laspy
import numpy as np
import pyproj
import rasterio
from file_samples import UTM, geo_keys, las_file, motion, one_of_each, ply_file, scatter

import pcreg
from pcreg import io
from pcreg.correction.pose import SPLINES, Calibration
from pcreg.io.formats.mesh import points_on, read_triangles
from pcreg.io.trajectories.reading import read_trajectory
from pcreg.viewer.folder import Folder

RELEASED = Path(__file__).parents[1] / "survey/released/0.2.0"
BOX = np.array([UTM[:2] + 10, UTM[:2] + 90])


def written(path, content):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def rows(values, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in values)


def uses_of_cloud(path, *suffixes):
    yield lambda: io.require_one_frame({path.name: io.describe(path, by_values=True)})
    yield lambda: io.read(path)
    yield lambda: list(io.stream(path, within=BOX))
    for suffix in suffixes:
        yield partial(io.write_moved, path, path.parent / f"out{suffix}", motion())


def clouds(folder):
    paths = one_of_each(folder, 12)
    # These two are plain enough for Open3D to read.
    paths += [io.write_moved(paths[-4], folder / f"plain.{kind}", np.eye(4)).path for kind in ("ply", "pcd")]
    names = [*"xyz", "time", "ScanAngleRank", *(f"rot_{n}" for n in range(4)), "scale_0", "scale_1"]
    splats = written(folder / "splats.csv", rows([names, *np.tile(scatter(4, 0), 4)[:, :11]], ","))
    keys = geo_keys(model=1, projected=26917, unit=9003, vertical=5103, vertical_unit=9002)
    paths += [
        io.write_moved(splats, folder / "splats.ply", np.eye(4)).path,
        written(folder / "soundings.csv", rows([["E (m)", "N (m)", "Depth"], *scatter(6)], ";")),
        las_file(folder / "keys.las", 1, "1.2", 3, vlrs=[keys]),
    ]
    others = [".laz", ".ply", ".pcd", ".npy", ".csv", ".copc.laz"]
    for number, path in enumerate(paths):
        yield path, list(uses_of_cloud(path, path.suffix, others[number % len(others)]))


def octrees(folder):
    copc = io.write_moved(las_file(folder / "a.las", count=12), folder / "a.copc.laz", np.eye(4)).path
    yield copc, list(uses_of_cloud(copc))
    schema = [{"name": axis, "type": "signed", "size": 4, "scale": 0.01, "offset": 1.0} for axis in "XYZ"]
    about = {"bounds": [*UTM, *UTM + 100], "dataType": "binary", "points": 24, "schema": schema}
    about["srs"] = {"authority": "EPSG", "horizontal": "25832", "vertical": "7837"}
    node = np.rint(100 * (scatter(12) - 1)).astype("<i4").tobytes()
    parts = {
        "ept.json": json.dumps(about),
        "ept-hierarchy/0-0-0-0.json": json.dumps({"0-0-0-0": 12, "1-0-0-0": -1}),
        "ept-hierarchy/1-0-0-0.json": json.dumps({"1-0-0-0": 12}),
        "ept-data/1-0-0-0.bin": node,
        "ept-data/0-0-0-0.bin": node,
    }
    paths = [written(folder / name, content) for name, content in parts.items()]
    # Its pages are remembered for as long as ept.json stays the same.
    yield from ((path, [paths[0].touch, *uses_of_cloud(paths[0], ".las")]) for path in paths[:-1])


def surfaces(folder):
    place = rasterio.Affine(5, 0, UTM[0], 0, -5, UTM[1] + 80)
    tiles = {"tiled": True, "blockxsize": 16, "blockysize": 16, "compress": "deflate"}
    with rasterio.open(
        folder / "a.tif", "w", "GTiff", 16, 16, 1, "EPSG:25832", place, "float32", **tiles
    ) as file:
        file.write(np.full((1, 16, 16), 100, "f4"))
    yield folder / "a.tif", list(uses_of_cloud(folder / "a.tif", ".tif", ".las"))
    mesh = written(folder / "a.obj", rows([["v", *corner] for corner in scatter(4)] + [["f", 1, 2, 3, 4]]))
    for path in (mesh, ply_file(folder / "a.ply", scatter(4), "ascii", "double")):
        yield path, [lambda path=path: points_on(read_triangles(path), BOX, 100)]


def tables(folder):
    texts = {
        "ties.csv": "id,x1,y1,z1,x2,y2,z2,weight,role,pair\n" + 'a,1.5,2,3,4,5,"6",1,check,p\n' * 3,
        "list.txt": "Title\n1 1,5 2 3\n2 4,5 5 6\n3 7 8 9\n",
        "control.csv": "id;E (m);N (m);H (m);sigma (mm)\na;1;2;3;4\nb;5;6;7;8\n",
        "pairs.csv": "source,target\na.laz,b.laz\nb.laz,c.laz\n",
    }
    readers = io.read_ties, lambda path: io.read_tie_lists(path, path), io.read_control, io.read_pairs
    for (name, text), read in zip(texts.items(), readers, strict=True):
        yield written(folder / name, text), [partial(read, folder / name)]
    seen = [[scan, f"T{n}", *xyz, 0.002] for scan in "ABC" for n, xyz in enumerate(scatter(5, 0))]
    targets = written(folder / "targets.csv", rows([["scan", "id", *"xyz", "sigma"], *seen], ","))
    yield targets, [partial(pcreg.fit_targets, targets, robust=robust) for robust in (False, True)]


def areas(folder):
    tile = io.describe(las_file(folder / "a.las", count=1, crs="EPSG:25832"))
    ring = np.array([[0.0, 0], [60, 5], [50, 70], [5, 60], [0, 0]]) + UTM[:2]
    degrees = np.column_stack(pyproj.Transformer.from_crs(25832, "OGC:CRS84").transform(*ring.T))

    def use(path):
        found = io.read_areas(path, tile)
        found.contains(scatter(20))
        return found.warnings(found.touched_by([scatter(20)]))

    for name, shell, crs in (("grid.json", ring, "EPSG:25832"), ("degrees.json", degrees, "OGC:CRS84")):
        rings = [shell.tolist(), ((shell + shell.mean(0)) / 2).tolist()]
        geometry = {"type": "MultiPolygon", "coordinates": [rings, rings[1:]]}
        feature = {"type": "Feature", "properties": {"name": "pit"}, "geometry": geometry}
        document = {"type": "FeatureCollection", "crs": {"properties": {"name": crs}}, "features": [feature]}
        yield written(folder / name, json.dumps(document)), [partial(use, folder / name)]


def trajectories(folder):
    def use(path):
        found = read_trajectory(path)
        found.encode(found.positions + 1e-6, found.attitude)

    t = np.arange(8.0)
    pose = np.c_[300_000 + t, UTM + np.outer(t, [30, 0, 0]), np.tile([1.0, -2, 90], (8, 1))]
    sbet = np.zeros((8, 17))
    sbet[:, :4], sbet[:, 7:10] = np.c_[pose[:, 0], 0.85 + 0 * t, 0.15 + 1e-5 * t, 100 + t], [0.01, 0.02, 1.57]
    records = np.c_[pose[:, [0, 1, 2, 3, 6, 4, 5]], 0 * t]
    contents = {
        "a.out": sbet.tobytes(),
        "a.trj": struct.pack("<8s4i", b"TSCANTRJ", 20010715, 24, 8, 64) + records.tobytes(),
        "a.csv": "Time[s],Easting[m],Northing[m],Height[m],Roll[deg],Pitch[deg],Yaw[deg]\n" + rows(pose, ","),
        "a.txt": "% time latitude longitude altitude\n% (s) (rad) (rad) (m)\n" + rows(sbet[:, :4]),
        "a.tum": rows(np.c_[pose[:, :4], np.tile([0, 0, 0.1, 0.995], (8, 1))]),
    }
    yield from (
        (written(folder / name, each), [partial(use, folder / name)]) for name, each in contents.items()
    )


def in_format_3(document):
    """With a term of each kind, a clock, a station and a target."""
    first, second = document["tiles"][:2]
    start, centre = first["drift"]["start"], first["centre"]
    warp = {"kind": "warp", "centre": centre[:2], "sides": [200.0, 90.0], "angle": 0.1}
    warp |= dict.fromkeys(("east", "north", "height"), np.full((4, 4), 0.01).tolist())
    leg = dict.fromkeys(SPLINES, [0.001] * 4) | {"step": 9.0, "scanners": {"0": Calibration(0.01)._asdict()}}
    leg["path"] = [[start + time, *centre, 0, 0, 0, 1] for time in (0, 9)]
    terms = [{"kind": "drift"} | first["drift"], warp, {"kind": "pose", "reach": 500.0, "legs": [leg]}]
    tiles = [tile | {"drift": None, "terms": [0, 1, 2], "z_factor": 1.0} for tile in (first, second)]
    tiles[1] |= {"terms": [1], "station": centre}
    clock = {"kind": "week", "sessions": [[start, start + 900]], "files": {"a.laz": [[start, start + 9]]}}
    targets = [{"id": "T1", "position": centre, "sightings": [{"role": "control"}]}]
    document["files"][0]["crs"] = "EPSG:25832"
    return document | {"format": 3, "terms": terms, "tiles": tiles, "clock": clock, "targets": targets}


def transforms(folder):
    def uses(path, cloud):
        yield partial(pcreg.apply, path, cloud, folder / "out.las")
        yield partial(pcreg.apply, path, cloud, folder / "out.npy", inverse=True)
        yield lambda: io.export_text(io.load_transform(path, cloud=cloud).matrix, "proj")

    for job, edit in (("by_tile", dict), ("by_line", dict), ("by_drift", dict), ("by_drift", in_format_3)):
        document = edit(json.loads((RELEASED / job / "out/transforms.json").read_text()))
        path = written(folder / f"{job}{document['format']}/transforms.json", json.dumps(document))
        tile, cloud = (
            laspy.read(min((RELEASED / job / "in").iterdir())),
            path.parent / document["files"][0]["output"],
        )
        cloud.parent.mkdir(exist_ok=True)
        tile[np.arange(0, len(tile), len(tile) // 200)].write(cloud)
        yield path, [*uses(path, cloud), lambda path=path: Folder.read(path.parent).scene()]
    fit = {"format": 1, "fits": [{"pair": "a", "status": "OK", "matrix": motion().tolist()}]}
    for name, text in (("matrix.txt", rows(motion())), ("fit.json", json.dumps(fit))):
        yield written(folder / name, text), list(uses(folder / name, las_file(folder / "a.las", count=5)))


KINDS = clouds, octrees, surfaces, tables, areas, trajectories, transforms
