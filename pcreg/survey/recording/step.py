"""What recordings bring to the adjustment: the term of their navigation, and how to measure their gaps."""

from functools import partial

import numpy as np

from pcreg.correction import moved
from pcreg.network.gaps import Gaps, Ties
from pcreg.network.model import Model
from pcreg.network.passes import Pass
from pcreg.network.recording.courses import Course, courses_of
from pcreg.network.recording.term import Navigation
from pcreg.network.recording.visits import Cubes, count_visits, information, measure_gaps
from pcreg.network.terms import Spots
from pcreg.runtime.devices import Engine
from pcreg.survey.bending import Bending
from pcreg.survey.recording.heights import is_on_the_ground
from pcreg.survey.recording.returns import with_loops_closed
from pcreg.survey.recording.sample import Sample, draw_sample
from pcreg.survey.recording.sketches import Sketch
from pcreg.survey.run import Run

_SMALLEST_CUBE_METRES = 0.7  # smaller ones look more precise than they are
_TRIED = (32, 23, 16, 11, 8)  # cubes across a region, to find the best size: each about √2 times the last
_ENOUGH = 0.4  # of what the size that tells most would
_FINAL_ACROSS, _SECOND_GRID = (
    16,
    0.7,
)  # the last pass has two grids, the second with this share of the divisions
# Regions shrink or grow to keep their visits between these: more would cost, and fewer blur what they see.
_VISITS, _LEAST_GROWTH = (8000, 25_000), 0.5
# The earlier passes: the cubes' size against the best, how many cross a region, and the share of the points.
_ROUGH = ((5.0, 8, 0.1), (2.0, 12, 0.25), (1.3, 15, 0.4))
_STRIDES = 2, 5  # the fewer the visits, the more partners each can afford
_SETTLED = 0.1  # of a cube: a rough pass need only bring the visits within reach of the next
_SLACK = 0.004  # of the cubes' excess over the best size
_FEWEST_UNCLOSED = 2
_FEWEST_GAPS = 30  # for a pass to be worth making
_SPOTS = 3000  # of each body


def recorded_paths(run: Run, model: Model) -> Bending:
    metre = 1 / float(run.inputs.frame.metres[0])
    sketches = {
        number: each.sketch
        for number, each in run.recordings.bodies.items()
        if not run.fixed[number] and not each.body.sliver
    }
    if not sketches:
        return Bending([], [], Spots(np.zeros(0, int), np.zeros((0, 3))), _in_words)
    tracks = [sortie.track for sortie in run.recordings.sorties]
    courses = {
        n: courses_of(n, model.correction(n).matrix, own.points, own.times, tracks, metre)
        for n, own in sketches.items()
    }
    radius = float(np.median([_range(sketches[n], own, model) for n, own in courses.items()]))
    channels = np.unique(np.concatenate([np.unique(own.channel) for own in sketches.values()])).tolist()
    term = Navigation.of(
        [each for own in courses.values() for each in own], channels, max(radius, metre), metre
    )
    sample, unclosed = draw_sample(run, set(sketches)), list[float]()
    if _may_be_lost(run, sketches, metre):
        run.runner.progress("Closing loops", 0, 1)
        engine = Engine.checked("cpu" if run.options.scheduler else run.options.device, run.options.precision)
        term, unclosed = with_loops_closed(term, sample, model, engine)
        run.runner.progress("Closing loops", 1, 1)
    passes = _passes(sample, model.with_terms([term]), metre)
    return Bending([term], passes, _spots(sketches), _in_words, doubts=_doubts(unclosed))


def _doubts(unclosed: list[float]) -> list[str]:
    """A lone piece may fail for want of anything to match on."""
    if len(unclosed) < _FEWEST_UNCLOSED:
        return []
    return [
        f"From GPS time {min(unclosed):,.0f} the path comes back on itself, but at {len(unclosed)} "
        "places the two visits could not be matched, so a loop may still be open. It may have drifted too "
        "far, or see too little there; tie it to --control, or to a --fixed survey."
    ]


def _may_be_lost(run: Run, sketches: dict[int, Sketch], metre: float) -> bool:
    """Under an open sky, satellites keep a survey within reach of the cubes."""
    return run.inputs.frame.crs is None or any(is_on_the_ground(s.offsets, metre) for s in sketches.values())


def _range(sketch: Sketch, courses: list[Course], model: Model) -> float:
    """The usual distance of the points from the sensor."""
    path = max((course.path for course in courses), key=lambda path: len(path.times))
    own = sketch[(sketch.times >= path.times[0]) & (sketch.times <= path.times[-1])].about(_SPOTS)
    rays = moved(model.correction(courses[0].body).matrix, own.points) - path.at(own.times)[:3].T
    return float(np.quantile(np.linalg.norm(rays, axis=1), 0.7)) if len(own) else 0.0


def _spots(sketches: dict[int, Sketch]) -> Spots:
    few = [(number, sketch.about(_SPOTS)) for number, sketch in sketches.items()]
    rows = [(np.full(len(own), number), own.points, own.times, own.channel) for number, own in few]
    body, points, times, channel = map(np.concatenate, zip(*rows, strict=True))
    return Spots(body, points, times, {"channel": channel})


def _passes(sample: Sample, model: Model, metre: float) -> list[Pass]:
    cube = _best_cube(sample, model, metre)
    side = _FINAL_ACROSS * cube
    visits = sum(sample.by_regions(partial(count_visits, side=side), model, side, _ROUGH[0][2]))
    growth = max(np.sqrt(visits / np.clip(visits, *_VISITS)), _LEAST_GROWTH)
    strides = int(np.clip(_STRIDES[0] * _VISITS[0] / max(visits, 1), *_STRIDES))

    def one(size: float, across: int, share: float, grids: tuple[float, ...] = (1,)) -> Pass:
        across = round(across * growth)
        divisions = tuple(round(across * grid) for grid in grids)
        cubes = Cubes(size * cube * across, divisions, _SLACK * (size - 1) * size * cube, strides)
        return Pass(partial(_measure, sample, cubes, share), size * cube, _SETTLED)

    rough, last = [one(*each) for each in _ROUGH], one(1, _FINAL_ACROSS, 1, (1, _SECOND_GRID))
    if visits < _VISITS[0] / 10:  # a small scene may have no room for large cubes
        rough = [each for each in (*rough, last) if len(each.measure(model)) >= _FEWEST_GAPS]
    return [*rough, last]


def _best_cube(sample: Sample, model: Model, metre: float) -> float:
    """The least size that tells enough, since large cubes take edges and curves for planes."""
    side = _SMALLEST_CUBE_METRES * metre * _TRIED[0]
    for _ in range(3):
        work = partial(information, cubes=Cubes(side, _TRIED))
        told = np.sum(sample.by_regions(work, model, side, most=2), 0)
        if (best := int((told >= _ENOUGH * told.max()).argmax())) < len(_TRIED) - 1 and told.any():
            return side / _TRIED[best]
        side *= _TRIED[0] / _TRIED[-2]
    return side / _TRIED[0]


def _measure(sample: Sample, cubes: Cubes, share: float, model: Model) -> Ties:
    term = navigation_of(model)
    assert term is not None
    work = partial(measure_gaps, cubes=cubes, find_sensors=term.sensors)
    return Ties.of(Gaps.joined(sample.by_regions(work, model, cubes.side, share)), model)


def navigation_of(model: Model) -> Navigation | None:
    return next((term for term in model.others if isinstance(term, Navigation)), None)


def _in_words(model: Model | None) -> str:
    if model is None or (term := navigation_of(model)) is None:
        return "No drift was sought: no recording that may move sees a flat surface twice, or shares one."
    if term.varies:
        closed = " Loops that were open by metres were first closed piece by piece." * bool(term.guide)
        return f"The path was corrected by splines with knots {term.step:g} s apart.{closed}"
    if term.values.any():
        return "No drift in time was found, so only the calibration was corrected."
    return "Neither a drift nor an error of calibration was found."
