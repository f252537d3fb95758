"""What `--warp` adds to the adjustment: a warp for each body, and gaps from a sample of the overlaps."""

from dataclasses import replace
from functools import partial

import numpy as np
import shapely
from jaxtyping import Float

from pcreg.errors import listed
from pcreg.network.model import Model
from pcreg.network.terms import Spots
from pcreg.network.warp import Warps
from pcreg.survey.bending import Bending
from pcreg.survey.drift.squares import Squares
from pcreg.survey.outlines import shapes_of, spots_in
from pcreg.survey.quality.domes import domed_pairs, notes_on_domes
from pcreg.survey.quality.figures import Measurement
from pcreg.survey.quality.measure import clouds_of
from pcreg.survey.quality.rules import point_density
from pcreg.survey.run import Run
from pcreg.survey.solution import Solution

_REGIONS = 1000  # of a body's overlaps, at least, where there are more: several for each unknown
_NOT_SOUGHT = "No warp was sought: nothing that may move shares flat ground with another body or control."


def warped_bodies(run: Run, model: Model) -> Bending:
    shapes = shapes_of(run.bodies, model)
    numbers = [n for n, body in enumerate(run.bodies) if shapes[n].area and not (run.fixed[n] or body.sliver)]
    spots = spots_in({n: shapes[n] for n in numbers}, model)
    if not numbers:
        return Bending([], [], spots, lambda _: _NOT_SOUGHT)

    scale, shared = np.median(model.poses.scale[numbers]), _shared_areas(shapes, numbers)
    density = float(point_density(clouds_of(run.bodies[n] for n in numbers)) / scale**2)
    squares = Squares.of(run, model, density).sampled(float(np.quantile(shared, 0.25)) / _REGIONS)
    overhanging = [n for n, area in zip(numbers, shared, strict=True) if area < shapes[n].area / 2]
    term = Warps.of({n: shapely.get_coordinates(shapes[n]) for n in numbers})
    in_words = partial(_in_words, run, spots, overhanging)
    return Bending([term], squares.passes(), spots, in_words, tests_control=True)


def _shared_areas(shapes: list[shapely.Geometry], numbers: list[int]) -> Float[np.ndarray, " numbers"]:
    tree = shapely.STRtree(shapes)
    others = {n: shapely.union_all([shapes[m] for m in tree.query(shapes[n]) if m != n]) for n in numbers}
    return np.array([shapes[n].intersection(own).area for n, own in others.items()])


def _in_words(run: Run, spots: Spots, overhanging: list[int], model: Model | None) -> str:
    if model is None:
        return _NOT_SOUGHT
    if not model.bends:
        advice = " Control alone needs nine points or more, some of them inside." * (run.control is not None)
        return f"No warp predicted unseen ground better than one matrix did, so none was applied.{advice}"
    unit, bent = (
        run.inputs.frame.unit,
        model.move(spots) - replace(model, others=(), found_sizes=None).move(spots),
    )
    shifts = [bent[spots.body == number] for number in model.bends]
    height, plan = max(np.ptp(own[:, 2]) for own in shifts), max(np.hypot(*own.T[:2]).max() for own in shifts)
    names, in_plan = (
        [run.bodies[n].name for n in model.bends],
        f", and up to {plan:.2f} {unit} in plan" * bool(round(plan, 2)),
    )
    words = f"A warp was taken out of {listed(names)}: about {height:.2f} {unit} from low to high{in_plan}."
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
