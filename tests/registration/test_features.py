"""The features of the coarse search, beside plain NumPy and Open3D."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

from pcreg import Transform, io
from pcreg.demo import simulate
from pcreg.registration import features


def town(seed):
    return simulate.sample(1, [0, 0], [90, 90], 2, np.random.default_rng(seed))


def test_normals_are_the_thin_axes_of_their_neighbourhoods():
    points = np.random.default_rng(0).normal(size=(300, 3)) * [3, 3, 0.2]
    tree = KDTree(points)
    normals = features._normals(points, tree.query_pairs(2.5, output_type="ndarray").T)
    for normal, near in zip(normals, tree.query_ball_point(points, 2.5), strict=True):
        if len(near) > 10:
            assert abs(normal @ np.linalg.eigh(np.cov(points[near].T))[1][:, 0]) > 0.9999


def test_histograms_are_those_of_open3d():
    o3d, random = io.import_open3d(), np.random.default_rng(1)
    points, normals = random.normal(size=(2, 60, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    cloud = o3d.geometry.PointCloud(o3d.utility.Vector3dVector(points))
    cloud.normals = o3d.utility.Vector3dVector(normals)
    theirs = o3d.pipelines.registration.compute_fpfh_feature(cloud, o3d.geometry.KDTreeSearchParamRadius(99))
    own = features._histograms(points, normals, np.array(np.triu_indices(60, 1)))
    # Open3D weighs a point's neighbours by their inverse square distance, and counts in hundredths.
    weights = 1 / (np.square(points[:, None] - points).sum(2) + np.diag([np.inf] * 60))
    assert_allclose(100 * (own + weights @ own / weights.sum(1, keepdims=True)), theirs.data.T, atol=1e-3)


def test_many_pairs_of_two_samplings_are_right_in_any_pose():
    move = Transform.from_gibbs([0.4, -2, 1], translation=[5e5, 5e6, 100])
    ends = (features.keypoints(cloud, 2.0, 100) for cloud in (town(0), move.apply(town(1))))
    x, y = features.alike(*ends)
    assert (np.linalg.norm(move.apply(x) - y, axis=1) < 3).mean() > 0.25


def test_a_line_and_lone_points_have_finite_features():
    points = np.r_[np.outer(np.arange(40.0), [1, 0, 0]), 50 * np.random.default_rng(2).normal(size=(9, 3))]
    assert np.isfinite(features.keypoints(points, 0.9, 100).features).all()
