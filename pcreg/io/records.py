"""Points with their attributes, by column: the form in which every format but LAS is read and written."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from pcreg.errors import InputError
from pcreg.io import cloud, fields
from pcreg.io.motion import Motion, Vectors, linear_part, turned_directions, turned_normals
from pcreg.io.splats import moved_splats, splat_columns


@dataclass(frozen=True, eq=False)
class Records:
    """`single` says that the file declared float32 positions; `header` is what only its format can keep."""

    columns: dict[str, np.ndarray]
    single: bool = False
    header: Any = None
    notes: tuple[str, ...] = ()
    part: int | None = None  # which scan of the file these are from

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def names(self, *spellings: tuple[str, ...]) -> tuple[str, ...]:
        return fields.find((name for name, column in self.columns.items() if column.ndim == 1), *spellings)

    def column(self, *spellings: str) -> np.ndarray | None:
        return next((self.columns[name] for name in self.names(*zip(spellings, strict=True))), None)

    def standard(self, field: str) -> np.ndarray | None:
        """The column that holds this standard field of LAS, under any of its names."""
        return next((self.columns[name] for name in self.names(*fields.spellings_of(field))), None)

    def vectors(self, *spellings: tuple[str, ...]) -> Vectors | None:
        if not (names := self.names(*spellings)):
            return None
        with np.errstate(invalid="ignore"):
            return np.stack([self.columns[name] for name in names], 1, dtype=np.float64)

    @property
    def points(self) -> Vectors:
        points = self.vectors(*fields.POSITIONS)
        assert points is not None
        return points

    @property
    def located(self) -> Bool[np.ndarray, " n"]:
        """Which points have a position. The others mark gaps, as in a depth image."""
        with np.errstate(invalid="ignore", over="ignore"):
            x, y, z = (
                np.abs(self.columns[name], dtype=float) < 1e30 for name in self.names(*fields.POSITIONS)
            )
        return x & y & z

    @property
    def colors(self) -> Float[np.ndarray, "n 3"] | None:
        colors = self.unpacked().vectors(*fields.COLOURS)
        if colors is None:
            return None
        brightest = colors.max(initial=0, where=np.isfinite(colors))
        in_bytes = self.column("rgb", "rgba") is not None or any(
            self.columns[name].dtype == np.uint8 for name in self.names(*fields.COLOURS)
        )
        return colors / (65535 if brightest > 255 else 255 if in_bytes or brightest > 1 else 1)

    def unpacked(self) -> "Records":
        """With PCL's packed `rgb` or `rgba` as separate bytes."""
        packed = self.column("rgb", "rgba")
        if packed is None or packed.dtype.itemsize != 4 or self.names(*fields.COLOURS):
            return self
        blue, green, red, alpha = np.ascontiguousarray(packed).view(np.uint8).reshape(-1, 4).T
        columns = {name: column for name, column in self.columns.items() if column is not packed}
        columns |= {"red": red, "green": green, "blue": blue} | (
            {"alpha": alpha} if "rgba" in self.columns else {}
        )
        return replace(self, columns=columns)

    def slices(self) -> Iterator["Records"]:
        for start in range(0, len(self) or 1, cloud.CHUNK_POINTS):
            rows = slice(start, start + cloud.CHUNK_POINTS)
            yield Records({name: column[rows] for name, column in self.columns.items()}, part=self.part)

    def chunk(self, classes: Collection[int] | None = None) -> cloud.Chunk:
        points, usable = self.points, self.located
        usable &= (points[:, 0] != 0) | (points[:, 1] != 0) | (points[:, 2] != 0)  # a ray with no return
        if (classification := self.standard("classification")) is not None:
            classification = _whole(classification, np.uint8)
            usable &= cloud.usable_classes(classes)[classification]
        if (withheld := self.column("withheld")) is not None:
            usable &= withheld == 0
        source_id, times = self.standard("point_source_id"), self.standard("gps_time")
        channel = self.standard("scanner_channel")
        return cloud.Chunk(
            points,
            usable,
            None if source_id is None else _whole(source_id, np.uint16),
            None if times is None else _floats(times),
            classification,
            self.part,
            channel=None if channel is None else _whole(channel, np.uint8),
        )

    def moved_by(self, motion: Motion) -> "Records":
        chunk, normals = motion.timed(self.chunk()), self.vectors(*fields.NORMALS)
        points, directions = chunk.points, self.vectors(fields.WAVEFORM_DIRECTION)
        splats = {name: _floats(self.columns[name]) for name in splat_columns(self.columns) if motion.turns}
        for rows, correction in motion.groups(motion.owners(chunk)):
            if normals is not None or directions is not None:
                linear = linear_part(correction, chunk, rows)
            points[rows] = correction.move(points[rows], chunk.times_of(rows), chunk.fields_of(rows))
            matrix = correction.matrix
            if normals is not None:
                normals[rows] = turned_normals(linear, normals[rows])
            if directions is not None:
                directions[rows] = turned_directions(linear, directions[rows])
            if splats and len(points):
                with np.errstate(over="ignore", invalid="ignore"):
                    for name, values in moved_splats(matrix, {n: v[rows] for n, v in splats.items()}).items():
                        splats[name][rows] = values
        columns, turned = (
            self.columns | dict(zip(self.names(*fields.POSITIONS), points.T, strict=True)),
            splats,
        )
        for spellings, vectors in ((fields.NORMALS, normals), ((fields.WAVEFORM_DIRECTION,), directions)):
            if vectors is not None and motion.turns:
                turned |= zip(self.names(*spellings), vectors.T, strict=True)
        with np.errstate(over="ignore"):
            for name, values in turned.items():
                columns[name] = values.astype(np.result_type(columns[name].dtype, np.float32))
        return replace(self, columns=columns)

    def like(self, other: "Records") -> "Records":
        """With the columns and types of `other`. An attribute that is missing here is zero."""
        columns = {
            name: self.columns.get(name, np.zeros(len(self), model.dtype)).astype(model.dtype, copy=False)
            for name, model in other.columns.items()
        }
        return replace(self, columns=columns)

    def flat(self) -> dict[str, np.ndarray]:
        """The columns, with an attribute of several values spread over `name_0`, `name_1` and so on."""
        flat: dict[str, np.ndarray] = {}
        for name, column in self.columns.items():
            parts = {name: column} if column.ndim == 1 else {f"{name}_{i}": v for i, v in enumerate(column.T)}
            flat.update(parts)
        return flat


def _floats(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return values.astype(np.float64)


def _whole(values: np.ndarray, dtype: type[np.unsignedinteger]) -> np.ndarray:
    return np.clip(np.nan_to_num(_floats(values)), 0, np.iinfo(dtype).max).astype(dtype)


def require_positions(path: Path, names: Collection[str]) -> tuple[str, ...]:
    if not (found := fields.find(names, *fields.POSITIONS)):
        raise InputError(f"{path} has no x, y and z; its fields are {', '.join(names)[:200] or 'none'}")
    return found


def joined(batches: Iterable[Records]) -> Records:
    """One run of records. An attribute that some batches lack is zero there."""
    parts = list(batches)
    if len(parts) == 1:
        return parts[0]
    types = {name: column.dtype for part in parts for name, column in part.columns.items()}
    columns = {
        name: np.concatenate([part.columns.get(name, np.zeros(len(part), dtype)) for part in parts])
        for name, dtype in types.items()
    }
    return replace(parts[0], columns=columns)


def structured(columns: dict[str, np.ndarray], order: Any = "<") -> np.ndarray:
    dtype = [(name, column.dtype.newbyteorder(order), column.shape[1:]) for name, column in columns.items()]
    array = np.empty(len(next(iter(columns.values()))), dtype)
    for name, column in columns.items():
        array[name] = column
    return array


def columns_of(array: np.ndarray) -> dict[str, np.ndarray]:
    return {name: np.asarray(array[name]) for name in array.dtype.names or ()}
