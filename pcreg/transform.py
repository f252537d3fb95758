"""The similarity transform `y = s R x + t`: the one value that every layer passes on."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pcreg.errors import InputError, require_choice

CONVENTIONS = ("position_vector", "coordinate_frame")
ARCSECONDS_PER_RADIAN = 180 * 3600 / np.pi


def namespace(*values: Any) -> Any:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def product(a: Any, b: Any) -> Any:
    # A GPU multiplies float32 in TF32 unless told otherwise.
    return np.matmul(a, b) if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")


def _floats(value: Any) -> Any:
    return value if isinstance(value, jax.Array) else np.asarray(value, np.float64)


def _shared_batch(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    if not any(shapes.values()):
        return ()
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        given = ", ".join(f"{shape} for the {name}" for name, shape in shapes.items())
        raise InputError(f"the batch axes must agree; got {given}") from None


def cross_matrix(v: Float[Any, "*batch 3"]) -> Float[Any, "*batch 3 3"]:
    """The matrix `[v]` for which `[v] w = v × w`."""
    xp, x, y, z = namespace(v), v[..., 0], v[..., 1], v[..., 2]
    zero = xp.zeros_like(x)
    return xp.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).reshape(*x.shape, 3, 3)


def orthonormal(rotation: Float[np.ndarray, "*batch 3 3"]) -> Float[np.ndarray, "*batch 3 3"]:
    """The nearest exact rotation to a rounded one. Each Newton step doubles its digits."""
    for _ in range(3):
        rotation = 1.5 * rotation - 0.5 * rotation @ rotation.swapaxes(-1, -2) @ rotation
    return rotation


def rotation_angles(rotation: Float[np.ndarray, "3 3"], convention: str) -> Float[np.ndarray, "3"]:
    """PROJ's rx, ry and rz, in radians: `position_vector` is Rx·Ry·Rz, `coordinate_frame` its transpose."""
    require_choice("convention", convention, CONVENTIONS)
    r = rotation if convention == "position_vector" else rotation.T
    rx = np.arctan2(-r[1, 2], r[2, 2])
    # Taking Rx off first keeps the other two angles exact at gimbal lock, where rx is arbitrary.
    middle, bottom = np.cos(rx) * r[1] + np.sin(rx) * r[2], np.cos(rx) * r[2] - np.sin(rx) * r[1]
    return np.array([rx, np.arctan2(r[0, 2], bottom[2]), np.arctan2(middle[0], middle[1])]) + 0.0


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Transform:
    """Maps source to target: `y = scale · rotation · x + translation`.

    The fields may carry leading batch axes. NumPy fields compute in NumPy, JAX fields in JAX.
    """

    scale: Float[Any, "*batch"]
    rotation: Float[Any, "*batch 3 3"]
    translation: Float[Any, "*batch 3"]

    def __post_init__(self) -> None:
        scale, rotation, translation = (_floats(value) for value in self.tree_flatten()[0])
        if rotation.shape[-2:] != (3, 3) or translation.shape[-1:] != (3,):
            raise InputError(
                "a Transform needs a (…, 3, 3) rotation and a (…, 3) translation; "
                f"got {rotation.shape} and {translation.shape}"
            )
        batch = _shared_batch(
            scale=scale.shape, rotation=rotation.shape[:-2], translation=translation.shape[:-1]
        )
        xp = namespace(scale, rotation, translation)
        fields = zip((scale, rotation, translation), (batch, (*batch, 3, 3), (*batch, 3)), strict=True)
        self._store(*(a if a.shape == shape else xp.broadcast_to(a, shape) for a, shape in fields))

    def _store(self, scale: Any, rotation: Any, translation: Any) -> None:
        if isinstance(scale, np.ndarray) and scale.ndim == 0:
            scale = scale[()]
        self.__dict__.update(scale=scale, rotation=rotation, translation=translation)

    def tree_flatten(self) -> tuple[tuple[Any, Any, Any], None]:
        return (self.scale, self.rotation, self.translation), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any, Any, Any]) -> Transform:
        # JAX rebuilds trees around placeholders, which would fail the checks of shape.
        transform = object.__new__(cls)
        transform._store(*leaves)
        return transform

    @classmethod
    def identity(cls) -> Transform:
        return cls(1.0, np.eye(3), np.zeros(3))

    @classmethod
    def from_matrix(cls, matrix: Float[Any, "*batch 4 4"]) -> Transform:
        """Split a 4×4 matrix. One that shears or mirrors is refused; NaN passes through."""
        m = _floats(matrix)
        if m.shape[-2:] != (4, 4):
            raise InputError(f"a matrix must have shape (…, 4, 4); got {m.shape}")
        xp, linear = namespace(m), m[..., :3, :3]
        scale = xp.sqrt((linear**2).sum((-2, -1)) / 3)
        rotation = linear / xp.where(scale == 0, 1, scale)[..., None, None]
        if xp is np:
            sheared = np.abs(rotation @ rotation.swapaxes(-1, -2) - np.eye(3)) > 1e-3
            mirrored = (np.cross(rotation[..., 0, :], rotation[..., 1, :]) * rotation[..., 2, :]).sum(-1) < 0
            if sheared.any() or mirrored.any() or (np.abs(m[..., 3, :] - [0, 0, 0, 1]) > 1e-9).any():
                raise InputError(
                    "the matrix is not a rotation, a uniform scale and a shift, with a last row of 0 0 0 1"
                )
        return cls(scale, rotation, m[..., :3, 3])

    @classmethod
    def from_gibbs(
        cls,
        gibbs: Float[Any, "*batch 3"],
        scale: Float[Any, "*batch"] = 1,
        translation: Float[Any, "*batch 3"] = 0,
    ) -> Transform:
        """`R = (I − [v])⁻¹ (I + [v])`, where `v` is the axis times the tangent of half the angle."""
        v, shift = _floats(gibbs), _floats(translation)
        if v.shape[-1:] != (3,):
            raise InputError(f"a Gibbs vector must have shape (…, 3); got {v.shape}")
        xp, cross = namespace(v), cross_matrix(v)
        turn = 2 * (cross + product(cross, cross)) / (1 + (v**2).sum(-1))[..., None, None]
        identity = xp.broadcast_to(xp.eye(3, dtype=turn.dtype), turn.shape)
        return cls(scale, identity + turn, shift * np.ones(3) if shift.ndim == 0 else shift)

    @property
    def matrix(self) -> Float[Any, "*batch 4 4"]:
        xp, linear = namespace(*self.tree_flatten()[0]), self._linear
        top = xp.concatenate([linear, self.translation[..., None]], -1)
        if xp is np and top.ndim == 2:  # each pair of a batch asks, and broadcasting is slow
            return np.concatenate([top, np.array([[0, 0, 0, 1]], top.dtype)])
        bottom = xp.broadcast_to(xp.asarray([0, 0, 0, 1], top.dtype), (*top.shape[:-2], 1, 4))
        return xp.concatenate([top, bottom], -2)

    @property
    def quaternion(self) -> Float[Any, "*batch 4"]:
        """The unit quaternion (w, x, y, z), with w ≥ 0."""
        xp = namespace(self.rotation)
        (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = (
            [self.rotation[..., i, j] for j in range(3)] for i in range(3)
        )
        # Each row is the quaternion times one of its own components; the largest is the well-conditioned one.
        rows = [
            [1 + xx + yy + zz, zy - yz, xz - zx, yx - xy],
            [zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx],
            [xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy],
            [yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz],
        ]
        best = xp.argmax(xp.stack([rows[i][i] for i in range(4)], -1), -1)
        table = xp.stack([xp.stack(row, -1) for row in rows], -2)
        q = xp.take_along_axis(table, best[..., None, None], -2)[..., 0, :]
        return q / xp.sqrt((q**2).sum(-1, keepdims=True)) * xp.where(q[..., :1] < 0, -1, 1)

    @property
    def gibbs(self) -> Float[Any, "*batch 3"]:
        """The Gibbs vector (a, b, c). It is infinite at a half turn."""
        q = self.quaternion
        with np.errstate(divide="ignore", invalid="ignore"):
            return q[..., 1:] / q[..., :1]

    @property
    def _linear(self) -> Float[Any, "*batch 3 3"]:
        return self.scale[..., None, None] * self.rotation

    def apply(self, points: Float[Any, "... 3"] | Any) -> Any:
        """Move one point (3,), a cloud (N, 3), or a cloud for each transform of a batch (B, N, 3).

        An Open3D cloud or a `Cloud` gives a new one of its kind, with its normals turned.
        """
        if type(points).__name__ in ("PointCloud", "Cloud"):
            return _moved_cloud(self, points)
        x = _floats(points)
        if x.shape[-1:] != (3,):
            raise InputError(f"points must have shape (…, 3); got {x.shape}")
        if x.ndim == 1:
            return self.apply(x[None])[..., 0, :]
        _shared_batch(transform=np.shape(self.scale), points=x.shape[:-2])
        moved, shift = product(x, self._linear.swapaxes(-1, -2)), self.translation[..., None, :]
        return moved + namespace(moved).broadcast_to(shift, moved.shape)

    def inverse(self) -> Transform:
        back = Transform(1 / self.scale, self.rotation.swapaxes(-1, -2), 0 * self.translation)
        return Transform(back.scale, back.rotation, -back.apply(self.translation[..., None, :])[..., 0, :])

    def __matmul__(self, other: Transform) -> Transform:
        """`(a @ b).apply(x)` is `a.apply(b.apply(x))`."""
        if not isinstance(other, Transform):
            return NotImplemented
        shift = self.apply(other.translation[..., None, :])[..., 0, :]
        return Transform(self.scale * other.scale, product(self.rotation, other.rotation), shift)

    def __getitem__(self, index: Any) -> Transform:
        """Pick from a batch."""
        return Transform(self.scale[index], self.rotation[index], self.translation[index])

    def to_proj(self, convention: str = "position_vector") -> str:
        """A PROJ Helmert string at full precision, in `position_vector` or `coordinate_frame` convention."""
        if np.ndim(self.scale):
            raise InputError("to_proj takes one transform; pick it from the batch with transform[i]")
        if not np.isfinite(self.matrix).all():
            raise InputError("this transform is NaN because its problem failed; see its status")
        angles = rotation_angles(np.asarray(self.rotation, np.float64), convention) * ARCSECONDS_PER_RADIAN
        values = [*np.asarray(self.translation), *angles, (float(self.scale) - 1) * 1e6]
        terms = zip(("x", "y", "z", "rx", "ry", "rz", "s"), values, strict=True)
        parameters = " ".join(f"+{name}={float(value)!r}" for name, value in terms)
        # Without +exact, PROJ takes the angles for small: 7.7 m off at 0.1° on map coordinates.
        return f"+proj=helmert {parameters} +exact +convention={convention}"


def _moved_cloud(transform: Transform, cloud: Any) -> Any:
    """It goes by the cloud's own types, so that Open3D is not imported."""
    if np.ndim(transform.scale):
        raise InputError("a cloud takes one transform; pick it from the batch with transform[i]")
    move = Transform(*(np.asarray(field) for field in transform.tree_flatten()[0]))
    turn = move.rotation.T
    if type(cloud).__name__ == "Cloud":
        normals = None if cloud.normals is None else cloud.normals @ turn
        return replace(cloud, points=move.apply(cloud.points), normals=normals)
    if not hasattr(cloud, "to_legacy"):
        moved = copy(cloud).transform(move.matrix)
        np.asarray(moved.normals)[:] /= move.scale
        return moved
    moved = cloud.clone()
    for name, change in (
        ("positions", move.apply),  # in float64, since float32 steps by half a metre at map coordinates
        ("normals", lambda normals: (normals @ turn).astype(normals.dtype)),
    ):
        if name in moved.point:
            old = moved.point[name]
            moved.point[name] = type(old)(change(old.cpu().numpy())).to(old.device)
    return moved
