"""Answers worked out apart from the product, in plain NumPy and SciPy, and problems to try them on."""

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

METHODS = ("svd", "quaternion", "cayley", "wtls")
OPTIMAL = ("svd", "quaternion", "wtls")
UTM = np.array([5e5, 5e6, 100.0])


def similar(random, *shape, noise=0.01, origin=0.0, scale=None):
    """Source and target points of shape (*shape, 3), with a random transform for each problem."""
    batch = shape[:-1]
    x = random.normal(size=(*shape, 3)) * 30
    rotation = Rotation.random(int(np.prod(batch)), random_state=random).as_matrix().reshape(*batch, 3, 3)
    scale = random.uniform(0.5, 2, (*batch, 1, 1)) if scale is None else scale
    y = scale * x @ rotation.swapaxes(-1, -2) + random.normal(size=(*batch, 1, 3)) * 100
    return tuple(points + origin + noise * random.normal(size=x.shape) for points in (x, y))


def helmert(x, y, w=None, k=(1.0, 1.0), fixed=False):
    """The scale, the source points once transformed, and sigma0. SciPy finds the rotation."""
    w = np.ones(len(x)) if w is None else w
    x_mean, y_mean = (p[0] + np.average(p - p[0], 0, w) for p in (x, y))
    dx, dy = x - x_mean, y - y_mean
    turned = Rotation.align_vectors(dy, dx, w)[0].apply(dx)
    a, b, c = (w @ (p * q).sum(1) for p, q in ((dx, dx), (dy, dy), (turned, dy)))
    # Where the slope of (b − 2 s c + s² a) / (k_target + k_source s²) is zero.
    s = 1.0 if fixed else np.roots([c * k[0], a * k[1] - b * k[0], -c * k[1]]).max()
    squares = w @ ((dy - s * turned) ** 2).sum(1) / (k[1] + k[0] * s * s)
    return s, y_mean + s * turned, np.sqrt(squares / (3 * np.count_nonzero(w) - 7 + fixed))


def errors_in_variables(x, y, cx, cy):
    """The same, for 3×3 covariances, with every true source point as an unknown. Also the errors."""
    wx, wy = (np.linalg.inv(np.linalg.cholesky(c)) for c in (cx, cy))
    turn = Rotation.align_vectors(y - y.mean(0), x - x.mean(0))[0]

    def place(p, points):
        return p[6] * (Rotation.from_rotvec(p[3:6]) * turn).apply(points - x.mean(0)) + y.mean(0) + p[:3]

    def errors(p):
        source_errors = p[7:].reshape(-1, 3)
        return source_errors, y - place(p, x - source_errors)

    def whitened(p):
        return np.ravel([np.einsum("nij,nj->ni", w, e) for w, e in zip((wx, wy), errors(p), strict=True)])

    start = np.r_[np.zeros(6), helmert(x, y)[0], np.zeros(x.size)]
    end = least_squares(whitened, start, jac="3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    return end.x[6], place(end.x, x), np.sqrt(2 * end.cost / (x.size - 7)), errors(end.x)


def covariance_roots(random, *shape):
    """Matrices A whose A Aᵀ are flat, long ellipsoids in random attitudes."""
    attitudes = Rotation.random(int(np.prod(shape)), random_state=random).as_matrix()
    return attitudes.reshape(*shape, 3, 3) * [0.003, 0.02, 0.1]
