"""What `--warp` adds to the adjustment: a warp for each body, and gaps from a sample of the overlaps."""

from dataclasses import replace
from functools import partial

import numpy as np
import shapely
from jaxtyping import Float

from pcreg.correction import Vectors
from pcreg.errors import listed
from pcreg.network.model import Model
from pcreg.network.terms import Spots
from pcreg.network.warp import Warps
from pcreg.survey.bending import Bending
from pcreg.survey.drift.squares import Squares
from pcreg.survey.quality.domes import domed_pairs, notes_on_domes
from pcreg.survey.quality.figures import Measurement
from pcreg.survey.quality.measure import Subject, clouds_of
from pcreg.survey.quality.rules import point_density
from pcreg.survey.run import Run
from pcreg.survey.solution import Solution

_REGIONS = 1000  # of a body's overlaps, at least, where there are more: several for each unknown
_SPOTS_ACROSS = 16
_NOT_SOUGHT = "No warp was sought: nothing that may move shares flat ground with another body or control."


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
    shared = _shared_areas(shapes, numbers)
    squares = Squares.of(run, model, float(density)).sampled(float(np.quantile(shared, 0.25)) / _REGIONS)
    overhanging = [n for n, area in zip(numbers, shared, strict=True) if area < shapes[n].area / 2]
    term, in_words = Warps.of({n: outlines[n] for n in numbers}), partial(_in_words, run, places, overhanging)
    return Bending([term], squares.passes(), spots, in_words, tests_control=True)


def _places_in(shape: shapely.Polygon, height: float) -> Vectors:
    """Spread evenly over it, and its corners."""
    x, y = np.reshape(np.meshgrid(*np.linspace(shape.bounds[:2], shape.bounds[2:], _SPOTS_ACROSS).T), (2, -1))
    flat = np.r_[np.c_[x, y][shapely.contains_xy(shape, x, y)], shapely.get_coordinates(shape)]
    return np.c_[flat, np.full(len(flat), height)]


def _shared_areas(shapes: list[shapely.Geometry], numbers: list[int]) -> Float[np.ndarray, " numbers"]:
    tree = shapely.STRtree(shapes)
    others = {n: shapely.union_all([shapes[m] for m in tree.query(shapes[n]) if m != n]) for n in numbers}
    return np.array([shapes[n].intersection(own).area for n, own in others.items()])


def _in_words(run: Run, places: dict[int, Vectors], overhanging: list[int], model: Model | None) -> str:
    if model is None:
        return _NOT_SOUGHT
    if not model.bends:
        advice = " Control alone needs nine points or more, some of them inside." * (run.control is not None)
        return f"No warp predicted unseen ground better than one matrix did, so none was applied.{advice}"
    shifts, unit = (
        [warp.shifts(places[n], None, {}) for n, (warp,) in model.bends.items()],
        run.inputs.frame.unit,
    )
    height, plan = max(np.ptp(own[:, 2]) for own in shifts), max(np.hypot(*own.T[:2]).max() for own in shifts)
    names, in_plan = (
        [run.bodies[n].name for n in model.bends],
        f", and up to {plan:.3f} {unit} in plan" * bool(plan),
    )
    words = f"A warp was taken out of {listed(names)}: {height:.3f} {unit} from low to high{in_plan}."
    if run.control is None and (guessed := [run.bodies[n].name for n in overhanging if n in model.bends]):
        words += (
            f" Most of {listed(guessed)} overlaps nothing, and may still be bent; control there would tell."
        )
    return words


def with_domes_named(run: Run, solution: Solution, found: Measurement | None) -> Solution:
    """A matrix takes most of a dome for ground that moved, so such a pair's stable share means nothing."""
    frame, number_of = run.inputs.frame, {body.name: n for n, body in enumerate(run.bodies)}
    if run.options.warp or not (domed := domed_pairs(found, float(frame.metres[0]))):
        return solution
    sags = {frozenset(number_of.get(name) for name in names): abs(size) for names, size in domed.items()}
    links = [
        replace(link, match=replace(link.match, stable_share=np.nan))
        if frozenset(link.ends) in sags
        else link
        for link in solution.links
    ]
    deepest = {
        n: size for ends, size in reversed(sags.items()) for n in ends if n is not None and not run.fixed[n]
    }
    notes = (*solution.notes, *notes_on_domes(domed, frame.unit))
    return replace(solution, links=links, sags=deepest, notes=notes)
