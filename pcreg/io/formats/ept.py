"""Entwine Point Tiles: `ept.json`, with a file for each node of an octree in the folders beside it.

The names of those files are made here, from whole numbers, so nothing in the data can point elsewhere.
"""

import json
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from pcreg.errors import InputError
from pcreg.io import cloud, octrees
from pcreg.io.access import damage_reported, reading, require_file
from pcreg.io.frames import Frame
from pcreg.io.las import convert
from pcreg.io.las.georeference import frame_of_text
from pcreg.io.las.layout import read_layout
from pcreg.io.las.octree import Key
from pcreg.io.records import Records, joined
from pcreg.io.sources import has_changed, version_of
from pcreg.io.sources.address import part_of
from pcreg.io.sources.requests import changed, several_at_once
from pcreg.io.text import read_text

_DAMAGE = (ValueError, TypeError, KeyError, IndexError, AttributeError, ArithmeticError, RecursionError)
_EXTENSIONS = {"laszip": "laz", "binary": "bin", "zstandard": "zst"}
_KINDS = {"signed": "i", "unsigned": "u", "float": "f", "floating": "f"}


def _metadata(path: Path) -> dict[str, Any]:
    with damage_reported(path, *_DAMAGE):
        about = json.loads(read_text(path)[0])
        if not isinstance(about, dict) or not about.keys() >= {"bounds", "dataType", "schema"}:
            raise InputError(
                f"{path} is not the ept.json of Entwine Point Tiles: it lacks bounds or a schema"
            )
        if about["dataType"] not in _EXTENSIONS or about.get("hierarchyType", "json") != "json":
            raise InputError(f"{path}: pcreg reads EPT of {', '.join(_EXTENSIONS)} with a json hierarchy")
        cube = np.array(about["bounds"], float).reshape(2, 3)[:, :2]
        return about | {"bounds": octrees.require_cube(path, cube), "points": int(about.get("points", 0))}


def count(path: Path) -> int | None:
    return _metadata(path)["points"] or None


def frame(path: Path) -> Frame:
    with damage_reported(path, *_DAMAGE):
        srs = _metadata(path).get("srs") or {}
        codes = "+".join(str(int(srs[part])) for part in ("horizontal", "vertical") if srs.get(part))
        text = srs.get("wkt") or (f"{srs.get('authority', 'EPSG')}:{codes}" if srs.get("horizontal") else "")
        return frame_of_text(text)


def batches(
    path: Path, within: octrees.Boxes | None = None, spacing: float | None = None
) -> Iterator[Records]:
    about, version = _metadata(path), version_of(path)
    counts = dict(_page(path, version, Key()))

    def count_of(key: Key) -> int | None:
        if counts.get(_name(key)) == -1:
            counts.update(_page(path, version, key))
        return counts.get(_name(key))

    def read(key: Key) -> Records:
        records = _node(path, about, key, counts[_name(key)])
        kept = octrees.inside(records.points, within)
        return replace(records, columns={name: column[kept] for name, column in records.columns.items()})

    keys = octrees.nodes_under(path, about["bounds"], count_of, within, spacing)
    yield from map(joined, octrees.in_chunks(several_at_once(read, keys), len))
    if has_changed(path):  # its nodes have no version in common but this
        raise changed(str(path))


def _name(key: Key) -> str:
    return "-".join(map(str, key))


@lru_cache(maxsize=64)
def _page(path: Path, version: Any, key: Key) -> dict[str, int]:
    page = path.parent / "ept-hierarchy" / f"{_name(key)}.json"
    with reading(page), damage_reported(page, *_DAMAGE):
        counts = {name: int(count) for name, count in json.loads(page.read_bytes()).items()}
        if counts.get(_name(key), 0) < 0:
            raise ValueError("it refers to itself")
        return counts


def _node(path: Path, about: dict[str, Any], key: Key, count: int) -> Records:
    name = f"{_name(key)}.{_EXTENSIONS[about['dataType']]}"
    node = require_file(part_of(path, path.parent / "ept-data" / name))
    if about["dataType"] == "laszip":
        _require_count(node, read_layout(node).count, count)
        return joined(convert.batches(node))
    with reading(node), damage_reported(path, *_DAMAGE):
        schema = about["schema"]
        dtype = np.dtype([(d["name"], f"<{_KINDS[d['type']]}{int(d['size'])}") for d in schema])
        content = node.read_bytes()
        if about["dataType"] == "zstandard":
            content = _unpacked(node, content, min(count * dtype.itemsize + 1, 8 * cloud.CHUNK_BYTES))
        _require_count(node, len(content) / dtype.itemsize, count)
        rows, columns = np.frombuffer(content, dtype), {}
        for each in schema:
            name, values = each["name"], rows[each["name"]]
            if each.keys() & {"scale", "offset"}:
                values = values * float(each.get("scale", 1)) + float(each.get("offset", 0))
            columns[name.lower() if name in ("X", "Y", "Z") else name] = values
        if not columns.keys() >= set("xyz"):
            raise ValueError("its schema lacks X, Y or Z")
    return Records(columns)


def _require_count(node: Path, held: float, listed: int) -> None:
    if held != listed:
        raise InputError(
            f"{node} holds {held:,.0f} points, and its hierarchy says {listed:,}; "
            "it is damaged, or the set is being rewritten"
        )


def _unpacked(node: Path, content: bytes, most: int) -> bytes:
    try:
        import zstandard
    except ImportError:
        raise InputError(f"{node} is packed with Zstandard; `pip install zstandard` to read it") from None
    with damage_reported(node, zstandard.ZstdError):
        return zstandard.ZstdDecompressor().stream_reader(BytesIO(content)).read(most)
