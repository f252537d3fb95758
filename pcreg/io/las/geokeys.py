"""The CRS that a LAS file's GeoTIFF keys define."""

import struct
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

from pcreg.io.crs import compound, parse_crs, plan_crs, vertical_crs
from pcreg.io.datums import registered_height_datum

MODEL, UNIT, VERTICAL, VERTICAL_UNIT = 1024, 3076, 4096, 4099
MODEL_PROJECTED, MODEL_GEOGRAPHIC, MODEL_GEOCENTRIC = 1, 2, 3
_GEOGRAPHIC, _SHIFT, PROJECTED, _PROJECTION, _METHOD = 2048, 2062, 3072, 3074, 3075
_VERTICAL_CITATION, _VERTICAL_DATUM, _USER_DEFINED = 4097, 4098, 32767
DIRECTORY, NUMBERS, TEXTS = 34735, 34736, 34737  # TIFF's tags, and the ids of the records that hold them
# GeoTIFF 1.0 had height codes of its own, which in EPSG's register name other things. They are for
# heights above an ellipsoid, and Newlyn, NGVD29, NAVD88, Yellow Sea 1956, Baltic and Caspian.
_OLD_ELLIPSOID_CODES = range(5001, 5034)
_OLD_HEIGHT_CODES = {5101: 5701, 5102: 7968, 5103: 5703, 5104: 5736, 5105: 5705, 5106: 5611}


class GeoKeys(NamedTuple):
    """The bodies of the three records."""

    directory: bytes
    numbers: bytes
    texts: bytes

    @property
    def _entries(self) -> list[tuple[int, ...]]:
        rows = struct.iter_unpack("<4H", self.directory[8 : len(self.directory) // 8 * 8])
        return sorted(row for row in rows if row[0])

    @property
    def codes(self) -> dict[int, int]:
        return {key: value for key, place, _, value in self._entries if place == 0}

    def crs(self) -> tuple[Any, bool]:
        """A pyproj CRS or None, and whether it says in what unit the heights are."""
        flat, (upright, names_unit) = self._flat(), self._heights()
        if flat is not None and len(flat.axis_info) > 2:
            return flat, True
        if upright == "ellipsoid":
            return flat and flat.to_3d(), names_unit
        return upright if flat is None else compound(flat, upright), names_unit

    def _flat(self) -> Any:
        codes = self.codes
        # Beside a user-defined projection, the geographic key names only its datum.
        is_projected = codes.get(MODEL) not in (MODEL_GEOGRAPHIC, MODEL_GEOCENTRIC) and (
            MODEL in codes or PROJECTED in codes
        )
        code = codes.get(PROJECTED if is_projected else _GEOGRAPHIC, 0)
        flat = parse_crs(f"EPSG:{code}") if 0 < code < _USER_DEFINED else None
        is_spelt_out = flat is None and (_PROJECTION in codes or _METHOD in codes)
        if is_projected and (is_spelt_out or any(entry[0] == _SHIFT for entry in self._entries)):
            flat = self._as_gdal_reads() or flat
        if flat is None or flat.is_vertical or (codes.get(MODEL) == MODEL_GEOCENTRIC and flat.is_geographic):
            return flat if flat is not None and flat.is_compound else None
        return flat

    def _heights(self) -> tuple[Any, bool]:
        """Writers mix up the keys, so either may hold the code of a CRS or of a datum."""
        import pyproj

        if self.codes.get(VERTICAL) in _OLD_ELLIPSOID_CODES:
            return "ellipsoid", False
        cited = registered_height_datum(self._text(_VERTICAL_CITATION))
        for key, code in (
            *((key, self.codes.get(key)) for key in (VERTICAL, _VERTICAL_DATUM)),
            (None, cited),
        ):
            if not code or code == _USER_DEFINED:
                continue
            crs = parse_crs(f"EPSG:{_OLD_HEIGHT_CODES.get(code, code)}")
            if crs is not None and crs.is_vertical and not crs.is_compound:
                return crs, key == VERTICAL and code not in _OLD_HEIGHT_CODES
            if crs is not None and crs.is_geographic and len(crs.axis_info) > 2:
                return "ellipsoid", True  # as GeoTIFF 1.1 says it
            with suppress(pyproj.exceptions.CRSError):
                datum = pyproj.crs.Datum.from_epsg(code).to_json_dict()
                if "ellipsoid" in datum:
                    return "ellipsoid", False
                return vertical_crs(datum), False
        return None, False

    def _text(self, wanted: int) -> str:
        spans = (
            (start, count) for key, place, count, start in self._entries if (key, place) == (wanted, TEXTS)
        )
        start, count = next(spans, (0, 0))
        return self.texts[start : start + count].decode(errors="replace")

    def _as_gdal_reads(self) -> Any:
        """A projection that the keys spell out, from a TIFF of one pixel that carries them."""
        import rasterio

        with (
            suppress(rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError),
            warnings.catch_warnings(action="ignore"),
            rasterio.MemoryFile(self._tiff()) as file,
            file.open(driver="GTiff") as dataset,
        ):
            flat = plan_crs(dataset.crs.to_wkt(version="WKT2_2019")) if dataset.crs else None
            return flat if flat is not None and flat.is_projected else None
        return None

    def _tiff(self) -> bytes:
        entries = [entry for entry in self._entries if entry[0] < VERTICAL]
        directory = b"".join(struct.pack("<4H", *row) for row in [(1, 1, 0, len(entries)), *entries])
        short, double, text = (3, 2), (12, 8), (2, 1)  # TIFF's types, with their sizes
        # Width, height, bits, black is zero, and the place and the size of the one strip.
        tags = [
            struct.pack("<HHII", tag, 3, 1, n)
            for tag, n in ((256, 1), (257, 1), (258, 8), (262, 1), (273, 8), (279, 1))
        ]
        data = bytes(8)
        for tag, (kind, size), body in (
            (DIRECTORY, short, directory),
            (NUMBERS, double, self.numbers.ljust(8, b"\0")),
            (TEXTS, text, self.texts.replace(b"\0", b"|").ljust(8, b"|") + b"\0"),
        ):
            tags.append(struct.pack("<HHII", tag, kind, len(body) // size, 8 + len(data)))
            data += body + bytes(-len(body) % 8)
        return (
            b"II*\0"
            + struct.pack("<I", 8 + len(data))
            + data
            + struct.pack("<H", len(tags))
            + b"".join(tags)
            + bytes(4)
        )
