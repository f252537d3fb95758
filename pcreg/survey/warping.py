"""What `--warp` adds to the adjustment: a warp for each body, and gaps from a sample of the overlaps."""

from functools import partial

import numpy as np
import shapely
from jaxtyping import Float

from pcreg.correction import Vectors
from pcreg.correction.warp import Warp
from pcreg.errors import listed
from pcreg.network.model import Model
from pcreg.network.terms import Spots
from pcreg.network.warp import Warps
from pcreg.survey.bending import Bending
from pcreg.survey.drift.squares import Squares
from pcreg.survey.quality.measure import Subject, clouds_of
from pcreg.survey.quality.rules import point_density
from pcreg.survey.run import Run

_REGIONS = 1000  # of a body's overlaps, at least, where there are more: some twenty for each free unknown
_SPOTS_ACROSS = 16


def warped_bodies(run: Run, model: Model) -> Bending:
    outlines = [Subject(body, model.correction(n)).outline() for n, body in enumerate(run.bodies)]
    shapes = [shapely.MultiPoint(corners).convex_hull for corners in outlines]
    numbers = [n for n, body in enumerate(run.bodies) if shapes[n].area and not (run.fixed[n] or body.sliver)]
    if not numbers:
        return Bending([], [], Spots(np.zeros(0, int), np.zeros((0, 3))), lambda _: _NOT_SOUGHT)

    places = {n: _places_in(shapes[n], model.rigid.places[n, 2]) for n in numbers}
    spots = Spots(
        np.repeat(numbers, [len(own) for own in places.values()]),
        np.concatenate([model.poses[n].inverse().apply(own) for n, own in places.items()]),
    )
    density = (
        point_density(clouds_of(run.bodies[n] for n in numbers)) / np.median(model.poses.scale[numbers]) ** 2
    )
    squares = Squares.of(run, model, float(density)).sampled(_usual_overlap(shapes, numbers) / _REGIONS)
    term = Warps.of({n: outlines[n] for n in numbers})
    return Bending([term], squares.passes(), spots, partial(_in_words, run, places), tests_control=True)


def _places_in(shape: shapely.Polygon, height: float) -> Vectors:
    """Spread evenly over it, and its corners."""
    x, y = np.reshape(np.meshgrid(*np.linspace(shape.bounds[:2], shape.bounds[2:], _SPOTS_ACROSS).T), (2, -1))
    flat = np.r_[np.c_[x, y][shapely.contains_xy(shape, x, y)], shapely.get_coordinates(shape)]
    return np.c_[flat, np.full(len(flat), height)]


def _usual_overlap(shapes: list[shapely.Geometry], numbers: list[int]) -> float:
    """The area that one of these shares with the others."""
    tree = shapely.STRtree(shapes)
    others = ([shapes[m] for m in tree.query(shapes[n]) if m != n] for n in numbers)
    shared = [
        shapes[n].intersection(shapely.union_all(own)).area for n, own in zip(numbers, others, strict=True)
    ]
    return float(np.quantile(shared, 0.25))


_NOT_SOUGHT = "No warp was sought: nothing that may move shares flat ground with another body or control."


def _in_words(run: Run, places: dict[int, Vectors], model: Model | None) -> str:
    if model is None:
        return _NOT_SOUGHT
    shifts: dict[str, Float[np.ndarray, "n 3"]] = {
        run.bodies[number].name: bend.shifts(places[number])
        for number, bends in model.bends.items()
        for bend in bends
        if isinstance(bend, Warp)
    }
    if not shifts:
        return "No warp predicted unseen ground better than one matrix did, so none was applied."
    height = max(np.ptp(own[:, 2]) for own in shifts.values())
    plan = max(np.hypot(*own.T[:2]).max() for own in shifts.values())
    unit = run.inputs.frame.unit
    in_plan = f", and up to {plan:.3f} {unit} in plan" if plan else ""
    return f"A warp was taken out of {listed(list(shifts))}: {height:.3f} {unit} from low to high{in_plan}."
