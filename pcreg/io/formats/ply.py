"""PLY. Comments, faces and every other element are carried over as they are."""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pcreg.errors import InputError
from pcreg.io import fields
from pcreg.io.access import damage_reported
from pcreg.io.formats import body
from pcreg.io.parts import Parts
from pcreg.io.records import Records, columns_of, require_positions, structured

_NAMES = {"i1": "char", "u1": "uchar", "i2": "short", "u2": "ushort", "i4": "int", "u4": "uint"}
_NAMES |= {"f4": "float", "f8": "double"}
_TYPES = {name: code for code, name in _NAMES.items()} | {np.dtype(code).name: code for code in _NAMES}
_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_LAYOUT_WORDS = ("ply", "format", "element", "property", "end_header")
_LONGEST_LINE = 200  # bytes; Open3D's parser overruns its buffers on a long one, which ends the process


@dataclass
class Element:
    name: str
    count: int
    line: int
    properties: list[tuple[int, list[str]]] = field(default_factory=list)


@dataclass(frozen=True)
class Header:
    path: Path
    lines: list[str]
    order: str
    vertex: Element
    dtype: np.dtype
    others: list[str]
    body_start: int
    vertex_start: int

    @property
    def is_text(self) -> bool:
        return self.order == "="

    @property
    def lost_elsewhere(self) -> str:
        return ", ".join(f"{name} elements" for name in self.others)


def _header(path: Path) -> Header:
    lines, body_start = body.header_lines(path, "end_header")
    order, elements = "", list[Element]()
    with damage_reported(path, ValueError, IndexError, KeyError):
        for number, words in enumerate(line.split() or [""] for line in lines):
            if words[0] == "format":
                order = _ORDERS[words[1]]
            elif words[0] == "element":
                elements.append(Element(words[1], int(words[2]), number))
            elif words[0] == "property":
                elements[-1].properties.append((number, words[1:]))
        names = [element.name for element in elements]
        if (
            lines[0].lower() != "ply"
            or not order
            or "vertex" not in names
            or min(e.count for e in elements) < 0
        ):
            raise InputError(f"{path} is not a PLY point cloud: its header lacks a format or a vertex count")
        vertex, start = elements[names.index("vertex")], body_start
        for element in elements[: names.index("vertex")]:
            start = _skip(path, element, start, order)
        dtype = _dtype(path, vertex, order)
    require_positions(path, dtype.names or ())
    body.require_room(path, start, vertex.count, dtype, order == "=")
    others = [element.name for element in elements if element is not vertex and element.count]
    if order != "=" and not others:
        body.require_end(path, start + vertex.count * dtype.itemsize, vertex.count, dtype, False)
    return Header(path, lines, order, vertex, dtype, others, body_start, start)


def _dtype(path: Path, element: Element, order: str) -> np.dtype:
    if any(words[0] == "list" for _, words in element.properties):
        raise InputError(
            f"{path} has a list in its {element.name} element; pcreg reads lists only after the vertices. "
            "Save it again from a program such as CloudCompare or MeshLab"
        )
    return np.dtype([(" ".join(words[1:]), order + _TYPES[words[0]]) for _, words in element.properties])


def _skip(path: Path, element: Element, start: int, order: str) -> int:
    if order != "=":
        return start + (element.count and element.count * _dtype(path, element, order).itemsize)
    with path.open("rb") as file:
        file.seek(start)
        for _ in zip(range(element.count), filter(bytes.strip, file), strict=False):
            pass
        return file.tell()


def count(path: Path) -> int:
    return _header(path).vertex.count


def has_faces(path: Path) -> bool:
    return "face" in _header(path).others


def _is_short(line: str) -> bool:
    return len(line.encode(errors="surrogateescape")) <= _LONGEST_LINE


def without_comments(path: Path) -> bytes:
    """The file as Open3D can safely read it."""
    header = _header(path)
    lines = [" ".join(words) for words in map(str.split, header.lines) if words and words[0] in _LAYOUT_WORDS]
    if not all(map(_is_short, lines)):
        raise InputError(f"{path} is damaged: a name in its header is over {_LONGEST_LINE} bytes long")
    return "\n".join([*lines, ""]).encode(errors="surrogateescape") + path.read_bytes()[header.body_start :]


def suits_open3d(path: Path) -> bool:
    """Open3D reads text as float32 where the header says so, and takes every colour for a byte."""
    header = _header(path)
    types = {name: header.dtype[name].str[1:] for name in header.dtype.names or ()}
    return (
        not header.is_text
        and not header.others
        and all(_is_short(line) and line.startswith((*_LAYOUT_WORDS, "comment ")) for line in header.lines)
        and fields.find(types, *fields.POSITIONS) == ("x", "y", "z")
        and fields.find(types, *fields.NORMALS) in ((), ("nx", "ny", "nz"))
        and fields.find(types, *fields.COLOURS, ("rgb",), ("rgba",)) in ((), ("red", "green", "blue"))
        and all(types.get(name, "u1") == "u1" for name in ("red", "green", "blue"))
    )


def batches(path: Path) -> Iterator[Records]:
    header = _header(path)
    positions = require_positions(path, header.dtype.names or ())
    single = all(header.dtype[name].str[1:] == "f4" for name in positions)
    total, dtype = header.vertex.count, header.dtype
    with path.open("rb") as file:
        file.seek(header.vertex_start)
        is_text = header.is_text
        parts = (
            body.text_rows(path, file, total, dtype, positions)
            if is_text
            else body.binary_rows(file, total, dtype)
        )
        yield from (Records(columns_of(rows), single, header) for rows in parts)
        if is_text and not header.others:
            body.require_end(path, file.tell(), total, dtype, True)


def _storable(records: Records) -> dict[str, np.ndarray]:
    return {
        name: column if column.dtype.str[1:] in _NAMES else column.astype(np.float64)
        for name, column in records.flat().items()
    }


def save(parts: Parts, header: Header | None, path: Path, suffix: str) -> list[str]:
    types = {name: _NAMES[column.dtype.str[1:]] for name, column in _storable(parts.blank).items()}
    if header:
        _save_among(header, parts, types, path)
        return []
    properties = [f"property {kind} {body.one_word(name)}" for name, kind in types.items()]
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {parts.count}", *properties]
    with path.open("wb") as file:
        file.write("".join(f"{line}\n" for line in [*lines, "end_header"]).encode(errors="surrogateescape"))
        file.writelines(structured(_storable(part)).tobytes() for part in parts)
    return [
        f"PLY has no 64-bit integers, so the largest values of {name} were rounded"
        for name, column in parts.blank.flat().items()
        if column.dtype.kind in "iu" and max(map(abs, parts.ranges[name])) >= 2**53
    ]


def _save_among(header: Header, parts: Parts, types: dict[str, str], path: Path) -> None:
    """Write the vertices between the old header and the old faces."""
    lines = list(header.lines)
    for (number, words), (name, kind) in zip(header.vertex.properties, types.items(), strict=True):
        if _TYPES[words[0]] != _TYPES[kind]:
            lines[number] = f"property {kind} {name}"
    with header.path.open("rb") as source, path.open("wb") as file:
        file.write("".join(f"{line}\n" for line in lines).encode(errors="surrogateescape"))
        source.seek(header.body_start)
        file.write(source.read(header.vertex_start - header.body_start))
        for part in parts:
            if header.is_text:
                body.write_text_rows(file, part.columns)
            else:
                file.write(structured(part.columns, header.order).tobytes())
        source.seek(_skip(header.path, header.vertex, header.vertex_start, header.order))
        shutil.copyfileobj(source, file)
