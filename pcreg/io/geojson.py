"""Reading the polygons of a GeoJSON file into the tiles' coordinates."""

import json
from collections.abc import Iterator
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from pcreg.errors import InputError, listed
from pcreg.io.access import require_file
from pcreg.io.areas import Areas
from pcreg.io.crs import crs_label, parse_crs, plan_crs
from pcreg.io.frames import Description
from pcreg.io.polygons import Ring, are_tangled, mended, polygon_of
from pcreg.io.text import read_text, tidy
from pcreg.io.units import FARTHEST

# An edge that is straight in one CRS bends in another. Cut this short, it strays by about a millimetre.
_EDGE_METRES, _EDGE_DEGREES = 200, 0.002
_MOST_CUTS, _ALL_CUTS = 2000, 1_000_000  # of one area and of all, so that whole countries stay cheap
_WITHOUT_AREA = ("Point", "MultiPoint", "LineString", "MultiLineString")
_OTHER_FORMATS = (".shp", ".gpkg", ".kml", ".kmz", ".dxf", ".dwg", ".gml", ".zip")


def read_areas(path: str | Path, frame: Description) -> Areas:
    """One area for each feature that has a polygon, in the CRS and the unit of `frame`."""
    import shapely

    path = require_file(path)
    document = _document(path)
    outlines, passed_over = {}, []
    for name, geometry in _features(path, document):
        try:
            outlines[name] = list(_polygons(geometry))
        except (TypeError, ValueError, KeyError, OverflowError, RecursionError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise InputError(f"{path}: {name} is not a GeoJSON polygon: {cause}") from None
    if (rings := [ring for own in outlines.values() for part in own for ring in part]) and are_tangled(rings):
        raise InputError(
            f"{path}: its outlines cross thousands of times; list the corners of each ring in their order "
            "around it"
        )
    names, shapes = [], []
    for name, own in outlines.items():
        if parts := [polygon for polygon in starmap(polygon_of, own) if polygon.area]:
            names.append(name)
            shapes.append(parts[0] if len(parts) == 1 else shapely.union_all(parts))
        else:
            passed_over.append(name)
    if not shapes:
        raise InputError(f"{path} holds no polygon; points and lines have no area, so buffer them first")
    placed, reading = _placed(path, np.array(shapes), _named_crs(path, document), frame)
    notes = [f"{path.name}: no polygon is in {listed(passed_over)}, so nothing is excluded there"]
    return Areas(path, tuple(names), tuple(shapely.to_wkb(placed)), reading, tuple(notes * bool(passed_over)))


def _document(path: Path) -> dict[str, Any]:
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"{path} is not GeoJSON; convert it with `ogr2ogr areas.geojson {path.name}`")
    content = read_text(path)[0]
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not GeoJSON, or is cut short: {str(error).partition(';')[0]}") from None
    if not isinstance(document, dict) or "type" not in document:
        raise InputError(f"{path} is JSON but not GeoJSON: it names no type, such as FeatureCollection")
    return document


def _features(path: Path, document: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each geometry, with the name by which its maker would know it."""
    features = document.get("features") if document["type"] == "FeatureCollection" else [document]
    if not isinstance(features, list) or not all(isinstance(feature, dict) for feature in features):
        raise InputError(f"{path} is not GeoJSON: its features are not a list of objects")
    for number, feature in enumerate(features, 1):
        properties = feature["properties"] if isinstance(feature.get("properties"), dict) else {}
        label = next((value for key, value in properties.items() if key.lower() == "name"), None)
        name = f"area {number}" + (f" ({tidy(str(label)[:40])})" if label else "")
        yield name, feature.get("geometry") if feature.get("type") == "Feature" else feature


def _polygons(geometry: Any) -> Iterator[list[Ring]]:
    """The shell of each, and then its holes."""
    kind = None if geometry is None else geometry["type"]
    if kind == "GeometryCollection":
        for member in geometry["geometries"]:
            yield from _polygons(member)
    elif kind in ("Polygon", "MultiPolygon"):
        polygons = [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
        yield from (list(map(_ring, rings)) for rings in polygons if rings)
    elif kind is not None and kind not in _WITHOUT_AREA:
        raise ValueError(f"its type is {kind!r:.40}")


def _ring(ring: Any) -> Ring:
    """One drawn by hand may be left open."""
    try:
        corners = np.array([(x, y) for x, y, *_ in ring], np.float64)
    except (TypeError, ValueError):
        corners = None
    if corners is None or corners.ndim > 2:
        raise ValueError("its coordinates must be a list of rings, each a list of [x, y]")
    if len(corners) < 3 or not (np.abs(corners) < FARTHEST).all():
        raise ValueError(f"a ring needs three corners or more, all finite and below {FARTHEST:g}")
    return np.r_[corners, corners[:1]]


def _named_crs(path: Path, document: dict[str, Any]) -> Any:
    """The `crs` member of GeoJSON's first edition, which GDAL and QGIS still write."""
    if (member := document.get("crs")) is None:
        return None
    match member:
        case {"properties": {"name": str(name)}} | str(name):
            crs = parse_crs(name)
        case {"properties": {"code": code}}:
            crs = parse_crs(f"EPSG:{code}")
        case _:
            crs = None
    if (flat := crs and plan_crs(crs.to_wkt())) is None:
        raise InputError(f"{path} names a CRS that PROJ does not know: {json.dumps(member)[:200]}")
    return flat


def _placed(path: Path, shapes: np.ndarray, named: Any, frame: Description) -> tuple[np.ndarray, str]:
    """The shapes in the tiles' coordinates, and how theirs were taken."""
    import pyproj
    import shapely

    if frame.geocentric:
        raise InputError(f"{path} cannot be laid over geocentric tiles; project the tiles first")
    target = plan_crs(frame.crs)
    on_the_globe = bool((np.abs(shapely.total_bounds(shapes)) <= [360, 90, 360, 90]).all())
    if named is not None and named.is_geographic and not on_the_globe:
        raise InputError(f"{path} names {crs_label(named)}, but does not hold longitudes and then latitudes")
    if named is not None and not (named.is_geographic or named.is_projected):
        return (
            shapes,
            f"the file names {named.name}, which is no map's, so it was taken to be in the tiles' CRS",
        )
    if target is None or not target.is_projected:
        if named is not None and named.is_geographic:
            raise InputError(
                f"{path} is in longitude and latitude, and the tiles record no CRS to project it to; "
                "save the areas in the tiles' own coordinates"
            )
        return shapes, "the tiles record no CRS to project to, so the areas must be in their coordinates"
    if named is None and not on_the_globe:
        return shapes, "the file names no CRS and is not in degrees, so it was taken to be in the tiles'"
    source = named or parse_crs("OGC:CRS84")
    order = "longitude and then latitude" if source.is_geographic else "easting and then northing"
    try:
        return _projected(shapes, source, target), f"the file was read as {order}, in {source.name}"
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"{path}: PROJ finds no way from {source.name} to {target.name}; save it in the tiles' CRS"
        ) from None


def _projected(shapes: np.ndarray, source: Any, target: Any) -> np.ndarray:
    import pyproj
    import shapely

    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)

    def project(corners: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n 2"]:
        return np.column_stack(transformer.transform(*corners.T))

    if source != target:
        edge = _EDGE_DEGREES if source.is_geographic else _EDGE_METRES
        lengths = shapely.length(shapes)
        shapes = shapely.segmentize(shapes, (lengths / _MOST_CUTS).clip(max(edge, lengths.sum() / _ALL_CUTS)))
    # An area beyond the projection's reach comes back infinite. It touches no tile, and is told so.
    return np.array(
        [
            mended(shape) if np.isfinite(shapely.get_coordinates(shape)).all() else shapely.Polygon()
            for shape in shapely.transform(shapes, project)
        ]
    )
