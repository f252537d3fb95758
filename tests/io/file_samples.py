"""Small files of every format, made with the libraries that own them or byte by byte."""

import struct

import laspy
import numpy as np
import pye57
import pyproj
from scipy.spatial.transform import Rotation

UTM = np.array([5e5, 5.4e6, 100])


def scatter(count=200, origin=UTM, seed=0):
    return np.round(np.random.default_rng(seed).uniform(0, 100, (count, 3)), 3) + origin


def motion(degrees=(1, -2, 30), shift=(3, -2, 1), about=UTM, scale=1.0):
    matrix = np.eye(4)
    matrix[:3, :3] = scale * Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    matrix[:3, 3] = about + shift - matrix[:3, :3] @ about
    return matrix


def moved(matrix, points):
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def close(a, b, within):
    np.testing.assert_allclose(a, b, rtol=0, atol=within)


def patched(path, at, layout, *values):
    content = bytearray(path.read_bytes())
    struct.pack_into(layout, content, at, *values)
    path.write_bytes(content)
    return path


def las_file(path, point_format=6, version="1.4", count=200, crs=None, vlrs=(), extra=(), **values):
    """Every byte of every record is random, apart from the positions and the given `values`."""
    header = laspy.LasHeader(point_format=point_format, version=version)
    header.scales, header.offsets = [0.001] * 3, UTM
    header.add_extra_dims(list(extra))
    header.vlrs.extend([laspy.VLR("someone", 7, "notes", b"kept"), *vlrs])
    if crs:
        header.add_crs(pyproj.CRS(crs))
    noise = np.random.default_rng(1).bytes(count * header.point_format.size)
    records = np.frombuffer(noise, header.point_format.dtype()).copy()
    las = laspy.LasData(header, laspy.PackedPointRecord(records, header.point_format))
    las.x, las.y, las.z = scatter(count).T
    tame = {"gps_time": np.arange(count), "scanner_channel": 0, "x_t": 1, "y_t": 0, "z_t": 0}
    for name, value in (tame | values).items():
        if name in header.point_format.dimension_names:
            las[name] = np.broadcast_to(value, np.shape(las[name])).copy()
    if version == "1.4":
        las.evlrs = laspy.vlrs.vlrlist.VLRList([laspy.VLR("someone", 8, "trailer", b"also kept" * 9)])
    las.write(path)
    return path


def geo_keys(**keys):
    codes = {"model": 1024, "geographic": 2048, "projected": 3072, "unit": 3076, "vertical_unit": 4099}
    codes |= {"vertical": 4096, "vertical_datum": 4098}
    entries = [struct.pack("<4H", codes[name], 0, 1, value) for name, value in keys.items()]
    return laspy.VLR("LASF_Projection", 34735, "", struct.pack("<4H", 1, 1, 0, len(keys)) + b"".join(entries))


def ply_file(path, points, storage="binary_little_endian", kind="float"):
    """With normals along x, a label, a comment and one face."""
    order, code = ">" if "big" in storage else "<", kind[0]
    properties = [f"{kind} {axis}" for axis in "xyz"] + [f"float n{axis}" for axis in "xyz"] + ["uchar label"]
    header = [f"format {storage} 1.0", "comment kept", f"element vertex {len(points)}"]
    header += [f"property {name}" for name in properties]
    header += ["element face 1", "property list uchar int vertex_indices", "end_header\n"]
    rows = [(f"3{code}3fB", (*point, 1, 0, 0, i % 256)) for i, point in enumerate(points.tolist())]
    rows.append(("B3i", (3, 0, 1, 2)))
    body = (
        " ".join(map(str, row)).encode() + b"\n" if storage == "ascii" else struct.pack(order + layout, *row)
        for layout, row in rows
    )
    path.write_bytes("\n".join(["ply", *header]).encode() + b"".join(body))
    return path


def pcd_file(path, points, storage="binary"):
    """Organised in two rows, with a viewpoint and a label."""
    columns = [*points.T.astype("<f4"), np.arange(len(points), dtype="<u2")]
    header = "VERSION .7\nFIELDS x y z label\nSIZE 4 4 4 2\nTYPE F F F U\nCOUNT 1 1 1 1\n"
    header += f"WIDTH {len(points) // 2}\nHEIGHT 2\nVIEWPOINT 1 2 3 1 0 0 0\nPOINTS {len(points)}\n"
    if storage == "ascii":
        body = "".join(" ".join(map(str, row)) + "\n" for row in zip(*columns, strict=True)).encode()
    elif storage == "binary":
        body = np.rec.fromarrays(columns).tobytes()
    else:
        plain = b"".join(column.tobytes() for column in columns)
        runs = [plain[start : start + 32] for start in range(0, len(plain), 32)]
        packed = b"".join(bytes([len(run) - 1]) + run for run in runs)
        body = struct.pack("<II", len(packed), len(plain)) + packed
    path.write_bytes(f"{header}DATA {storage}\n".encode() + body)
    return path


def e57_file(path, local, poses):
    """One scan for each pose. The first point of each has no return."""
    with pye57.E57(str(path), "w") as file:
        for pose in poses:
            data = {f"cartesian{axis}": local[:, i].copy() for i, axis in enumerate("XYZ")}
            data["cartesianInvalidState"] = np.r_[2, np.zeros(len(local) - 1)].astype("i1")
            turn = Rotation.from_matrix(pose[:3, :3]).as_quat(scalar_first=True)
            file.write_scan_raw(data, rotation=turn, translation=pose[:3, 3])
    return path


def ptx_file(path, local, poses):
    """One scan for each pose. The first point of each has no return."""
    rows = []
    for pose in poses:
        rows += [[len(local)], [1], pose[:3, 3], *pose[:3, :3].T, *pose.T, [0, 0, 0, 0.5]]
        rows += [[*point, 0.25] for point in local[1:]]
    path.write_text("".join(" ".join(f"{value:.17g}" for value in row) + "\n" for row in rows))
    return path


def one_of_each(folder, count=200):
    """A sound file of every format and storage."""
    near = scatter(count, 0)
    np.save(folder / "a.npy", near.astype(np.float32))
    np.savetxt(folder / "a.xyz", near, "%.3f")
    np.savetxt(folder / "a.csv", np.c_[near, near[:, 0]], "%.3f", ",", header="x,y,z,intensity", comments="")
    np.savetxt(folder / "a.pts", np.c_[near, near[:, 0]], "%.3f", header=str(count), comments="")
    normal = [laspy.ExtraBytesParams("normal", "3f4")]
    return [
        las_file(folder / "old.las", 3, "1.2", count, "EPSG:28992"),
        las_file(folder / "old.laz", 1, "1.2", count),
        las_file(folder / "new.las", 9, count=count, extra=normal, normal=[1, 0, 0]),
        las_file(folder / "new.laz", 7, count=count),
        ply_file(folder / "binary.ply", near),
        ply_file(folder / "text.ply", near, "ascii"),
        *(pcd_file(folder / f"{kind}.pcd", near, kind) for kind in ("ascii", "binary", "binary_compressed")),
        e57_file(folder / "a.e57", near, [motion()]),
        ptx_file(folder / "a.ptx", near, [motion()]),
        *(folder / f"a.{suffix}" for suffix in ("npy", "xyz", "csv", "pts")),
    ]
