"""Cut a recording where it turns back, so that its passes can be measured against each other as lines are."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from pcreg.io.lines import Selector, Span
from pcreg.survey.reading.bodies import Body
from pcreg.survey.reading.footprints import Footprint, outline
from pcreg.survey.reading.pieces import Piece
from pcreg.survey.recording.sketches import Sketch

# A path whose directions stay within less than half a turn cannot come back to where it has been.
_WIDEST_TURN = np.radians(120)
_STRIDE = 0.7  # times the points' usual distance from the path: shorter steps follow the sensor's sway
_SHORTEST_SECONDS = 6  # a scanner that looks fore and aft can seem to turn back sooner


def turning_points(sketch: Sketch) -> list[float]:
    """The whole seconds at which a new pass begins."""
    times, places = sketch.middle.times, sketch.middle.poses[0] + 1j * sketch.middle.poses[1]
    stride, cuts = _STRIDE * float(np.median(sketch.offsets)), [float(np.floor(times[0]))]
    since, here, headings = times[0], places[0], list[float]()
    for time, place in zip(times.tolist(), places.tolist(), strict=True):
        if abs(place - here) > stride:
            heading = float(np.angle(place - here))
            headings.append(float(np.unwrap([*headings[-1:], heading])[-1]))
            has_room = min(since - cuts[-1], times[-1] - since) >= _SHORTEST_SECONDS
            if max(headings) - min(headings) > _WIDEST_TURN and has_room:
                cuts.append(float(round(since)))
                headings = [heading]
            since, here = time, place
    return cuts[1:]


def passes_of(body: Body, sketch: Sketch) -> list[Body]:
    """They are named 1.1, 1.2 and so on after the recording 1. One that never turns back is its own pass."""
    if not (cuts := turning_points(sketch)) or body.span is None or body.selector is None:
        return [body]
    spans = list(pairwise([body.span[0], *cuts, body.span[1]]))
    parts = [(span, pieces) for span in spans if (pieces := _pieces_during(sketch, span))]
    return [
        Body(f"{body.name}.{n}", pieces, Selector(body.selector.source_id, span), (body.name, *body.aliases))
        for n, (span, pieces) in enumerate(parts, 1)
    ]


def _pieces_during(sketch: Sketch, span: Span) -> list[Piece]:
    sketch, pieces = sketch[slice(*sketch.times.searchsorted(span))], []
    for number in np.unique(sketch.piece).tolist():
        tally, points = sketch.tallies[number], sketch.points[sketch.piece == number]
        whole, (first, last) = tally.piece, np.subtract(span, tally.seconds[0])
        if not (kept := int(tally.counts[max(int(first), 0) : max(int(last), 0)].sum())):
            continue
        pieces.append(
            replace(
                whole,
                count=round(whole.count * kept / whole.kept),
                span=(max(span[0], tally.seconds[0]), min(span[1], tally.seconds[-1] + 1)),
                rows=(whole.rows[0], whole.rows[0] + kept),
                mean=points.mean(0),
                spread=np.cov(points.T, bias=True),
                footprint=Footprint.of(points),
                outline=outline(points[:, :2]),
                segments=whole.segments[(tally.segments[:, 0] < last) & (tally.segments[:, 1] >= first)],
                is_cut=True,
            )
        )
    return pieces


@dataclass(frozen=True, eq=False)
class Recording:
    body: Body
    sketch: Sketch

    @cached_property
    def passes(self) -> list[Body]:
        return passes_of(self.body, self.sketch)
