"""Gaussian splats, against their covariances and the polynomials that their renderers evaluate."""

import numpy as np
import pytest
from file_samples import close, motion
from scipy.spatial.transform import Rotation

from pcreg import io
from pcreg.io.kinds import batches_of

NAMES = [*"xyz", *(f"{stem}_{n}" for stem, k in (("f_rest", 24), ("scale", 3), ("rot", 4)) for n in range(k))]


def written(path, values):
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(values)}"]
    header += [*(f"property float {name}" for name in NAMES), "end_header\n"]
    path.write_bytes("\n".join(header).encode() + values.astype("<f4").tobytes())
    return path


def covariances(values):
    axes = Rotation.from_quat(values[:, -4:], scalar_first=True).as_matrix() * np.exp(values[:, None, -7:-4])
    return axes @ axes.mT


def colours(values, view):
    x, y, z = view / np.linalg.norm(view)
    first = 0.4886025 * np.array([-y, z, -x])
    second = 1.0925484 * np.array([x * y, -y * z, (3 * z * z - 1) / 12**0.5, -x * z, (x * x - y * y) / 2])
    return values[:, 3:27].reshape(-1, 3, 8) @ np.r_[first, second]


@pytest.mark.parametrize("scale", [1, 2.5, -0.5])
def test_a_splat_looks_the_same_from_where_the_viewer_has_moved(tmp_path, scale):
    old = np.random.default_rng(0).normal(0, 0.5, (40, len(NAMES))).astype("f4")
    matrix = motion((20, -35, 110), about=np.zeros(3), scale=scale)
    out = io.write_moved(written(tmp_path / "a.ply", old), tmp_path / "b.ply", matrix).path
    columns, linear = next(batches_of(out)).columns, matrix[:3, :3]
    new = np.column_stack([columns[name] for name in NAMES])
    close(covariances(new), linear @ covariances(old) @ linear.T, 1e-4)
    for view in np.random.default_rng(1).normal(size=(3, 3)):
        close(colours(new, linear @ view), colours(old, view), 1e-5)
    assert columns["rot_0"].dtype == np.float32


def test_splats_as_text_move_alike(tmp_path):
    path = written(tmp_path / "a.ply", np.random.default_rng(0).normal(0, 0.5, (5, len(NAMES))))
    as_text, matrix = io.write_moved(path, tmp_path / "a.csv", np.eye(4)).path, motion(about=np.zeros(3))
    one, other = (
        np.loadtxt(io.write_moved(each, tmp_path / "b.csv", matrix).path, delimiter=",", skiprows=1)
        for each in (path, as_text)
    )
    close(one, other, 1e-5)
