"""What `align --drift` adds to the adjustment: the lines' splines, and the gaps of their overlaps."""

import numpy as np

from pcreg.network.drift.lines import Line
from pcreg.network.drift.term import Drifts
from pcreg.network.model import Model
from pcreg.network.terms import Spots
from pcreg.survey.bending import Bending
from pcreg.survey.drift.flights import sample_flights
from pcreg.survey.drift.squares import Squares
from pcreg.survey.run import Run


def drifting_lines(run: Run, model: Model) -> Bending:
    numbers = [
        number
        for number, body in enumerate(run.bodies)
        if not (run.fixed[number] or body.sliver) and any(p.kept and p.is_timed for p in body.pieces)
    ]
    if not numbers:
        return Bending([], [], Spots(np.zeros(0, int), np.zeros((0, 3))), _in_words)
    flights = dict(zip(numbers, sample_flights([run.bodies[n] for n in numbers], run.runner), strict=True))
    lines = {n: Line.of(model.poses[n].apply(own.points), own.times) for n, own in flights.items()}
    spots = Spots(
        np.repeat(numbers, [len(line.times) for line in lines.values()]),
        np.concatenate([model.poses[n].inverse().apply(line.points) for n, line in lines.items()]),
        np.concatenate([line.times for line in lines.values()]),
    )
    squares = Squares.of(run, model, float(np.median([own.density for own in flights.values()])))
    term = Drifts.of(lines, 1 / float(run.inputs.frame.metres[0]))
    return Bending([term], squares.passes(), spots, _in_words)


def _in_words(model: Model | None) -> str:
    if model is None:
        return "No drift was sought: no line that may move shares flat ground with another."
    term = next(each for each in model.others if isinstance(each, Drifts))
    if term.varies:
        return f"Drift was removed, by splines with knots {term.step:g} s apart."
    if term.values.any():
        return "No drift in time was found, but the swaths were mended by constant terms."
    return "No drift was found that is worth removing, so each line moves by one matrix."
