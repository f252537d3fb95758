"""The peer of `pcreg align` on two tiles, as a careful user would write it with laspy and Open3D.

python -m benchmarks.open3d_script SOURCE TARGET FOLDER
"""

import shutil
import sys
from pathlib import Path
from typing import Any

import laspy
import numpy as np

from pcreg.io.open3d_loader import import_open3d

o3d = import_open3d()


def cloud_of(points: np.ndarray) -> Any:
    return o3d.geometry.PointCloud(o3d.utility.Vector3dVector(points))


def icp(source: Any, target: Any, reach: float) -> np.ndarray:
    """Point to plane, with a wide robust loss and then a narrow one."""
    api, matrix = o3d.pipelines.registration, np.eye(4)
    if not target.has_normals():
        target.estimate_normals(o3d.geometry.KDTreeSearchParamKNN(12))
    for width in (1.0, 0.2):
        method = api.TransformationEstimationPointToPlane(api.TukeyLoss(width))
        matrix = api.registration_icp(source, target, reach, matrix, method).transformation
    return matrix


def main(source_path: Path, target_path: Path, folder: Path) -> None:
    source, target = laspy.read(source_path), laspy.read(target_path).xyz
    centre = target.mean(0)
    matrix = icp(cloud_of(source.xyz - centre), cloud_of(target - centre), 1.0)
    source.xyz = (source.xyz - centre) @ matrix[:3, :3].T + matrix[:3, 3] + centre
    folder.mkdir(parents=True, exist_ok=True)
    source.write(folder / source_path.name)
    shutil.copy(target_path, folder)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
