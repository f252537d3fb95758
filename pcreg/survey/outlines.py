"""The bodies' outlines on the map, and places spread evenly within them."""

from collections.abc import Mapping

import numpy as np
import shapely

from pcreg.correction import Vectors
from pcreg.network.model import Model
from pcreg.network.terms import Spots
from pcreg.survey.quality.measure import Subject
from pcreg.survey.reading.bodies import Body

_SPOTS_ACROSS = 16


def shapes_of(bodies: list[Body], model: Model) -> list[shapely.Geometry]:
    outlines = (Subject(body, model.correction(number)).outline() for number, body in enumerate(bodies))
    return [shapely.MultiPoint(corners).convex_hull for corners in outlines]


def spots_in(shapes: Mapping[int, shapely.Geometry], model: Model) -> Spots:
    """By body, at its mean height and in its own frame. A shape with no area gets none."""
    places = {n: _places_in(shape, model.rigid.places[n, 2]) for n, shape in shapes.items() if shape.area}
    return Spots(
        np.repeat(np.array(list(places), int), [len(own) for own in places.values()]),
        np.concatenate(
            [np.zeros((0, 3)), *(model.poses[n].inverse().apply(own) for n, own in places.items())]
        ),
    )


def _places_in(shape: shapely.Geometry, height: float) -> Vectors:
    x, y = np.reshape(np.meshgrid(*np.linspace(shape.bounds[:2], shape.bounds[2:], _SPOTS_ACROSS).T), (2, -1))
    flat = np.r_[
        np.c_[x, y][shapely.contains_xy(shape, x, y)], shapely.get_coordinates(shape.point_on_surface())
    ]
    return np.c_[flat, np.full(len(flat), height)]
