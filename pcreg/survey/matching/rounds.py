"""Match the overlaps and adjust them; match afresh where that puts a pair somewhere new, and adjust again."""

from dataclasses import replace

import numpy as np

from pcreg.geometry.motion import as_motion
from pcreg.network.adjustment import Adjustment, Bodies, Screened, adjust, screened_network
from pcreg.network.edges import Edges
from pcreg.network.loops import came_near
from pcreg.network.placement import lengths
from pcreg.network.points import Sightings
from pcreg.registration.cpu_kernel import drop_spare_tables
from pcreg.runtime.memory import return_freed_memory
from pcreg.status import Status
from pcreg.survey.matching.pairing import Candidate, Link, find_candidates, match_all
from pcreg.survey.run import Run
from pcreg.survey.separations import measure
from pcreg.survey.solution import Solution

_FRESH_ROUNDS = 2
_NEW_PLACE = 0.1  # in cell sides


def match_overlaps(run: Run) -> Solution:
    """Match every pair of bodies that overlaps, and adjust them all as one network."""
    candidates, abutting = find_candidates(run.bodies, run.named_pairs, run.options)
    if run.options.coarse and run.options.model == "similarity":
        # A pair is matched in its target's unit, and only a fixed body is sure to have a real one.
        candidates = [
            replace(each, source=each.target, target=each.source, pieces=(each.pieces[1], each.pieces[0]))
            if run.fixed[each.source]
            else each
            for each in candidates
        ]
    return match_and_adjust(run, candidates, abutting)[0]


def match_and_adjust(
    run: Run, candidates: list[Candidate], abutting: set[tuple[int, int]], sightings: Sightings | None = None
) -> tuple[Solution, Screened]:
    links = match_all(candidates, run.runner, run.options, "Matching")
    screened, adjustment = _adjusted(run, links, sightings)
    for _ in range(_FRESH_ROUNDS):
        again = {n: fresh for n, link in enumerate(links) if (fresh := _afresh(run, link, adjustment))}
        fresh_links = match_all(list(again.values()), run.runner, run.options, "Matching again")
        for number, link in zip(again, fresh_links, strict=True):
            old, caution = links[number], link.match.caution or links[number].match.caution
            link = replace(link, match=replace(link.match, caution=caution))
            links[number] = link if link.match.found else replace(old, candidate=link.candidate)
        if not any(link.match.found for link in fresh_links):
            break
        screened, adjustment = _adjusted(run, links, sightings)
    drop_spare_tables()
    return_freed_memory()

    blunders = iter(screened.blunders.tolist())
    links = [replace(link, blunder=next(blunders)) if link.match.found else link for link in links]
    if run.named_pairs is None:
        links = [link for link in links if _is_news(link, adjustment, run.options.coarse)]
    separations = measure(links, adjustment.model, run.runner)
    return Solution(links, adjustment, separations, run.inputs.stretch, abutting), screened


def _adjusted(run: Run, links: list[Link], sightings: Sightings | None) -> tuple[Screened, Adjustment]:
    run.runner.progress("Adjusting", 0, 1)
    found, by_line = [link for link in links if link.match.found], run.options.by_flight_line
    edges = Edges.of([link.ends for link in found], [link.match for link in found])
    # Tiles count alike, but a flight line that only clips a corner should not move the long ones.
    shares = np.array([body.count if by_line and body.is_line else 0 for body in run.bodies], float)
    bodies = Bodies(
        np.array([body.centre for body in run.bodies]),
        np.array([body.metric for body in run.bodies]),
        np.where(shares > 0, np.sqrt(shares / max(shares.max(), 1)), 1),
        run.fixed,
        1 / float(run.inputs.frame.metres[0]),
    )
    in_any_frames = run.options.coarse and not (by_line and came_near(edges).all())
    cosines = np.array([link.match.occupancy_cosine for link in found]) if in_any_frames else None
    screened = screened_network(bodies, edges, run.options.model, cosines, sightings)
    adjustment = adjust(screened.network)
    run.runner.progress("Adjusting", 1, 1)
    return screened, adjustment


def _is_news(link: Link, adjustment: Adjustment, coarse: bool) -> bool:
    """A pair that was only tried in case it overlapped is not worth listing when it does not."""
    if coarse and not link.match.found:
        return bool(adjustment.groups[link.ends[0]] != adjustment.groups[link.ends[1]])
    return link.match.status != Status.NO_OVERLAP


def _afresh(run: Run, link: Link, adjustment: Adjustment) -> Candidate | None:
    """The pair as the network places it, unless its match has already been there."""
    (source, target), match = link.ends, link.match
    if adjustment.groups[source] != adjustment.groups[target]:
        return None
    # A narrower model leaves every pair a misfit, which is no news about where it belongs.
    if match.status == Status.OK and run.options.model not in ("rigid", "similarity"):
        return None
    placed, body = adjustment.poses[target].inverse() @ adjustment.poses[source], run.bodies[target]
    centre, metric = (match.centre, match.metric) if match.found else (body.centre, body.metric)
    tried = [link.candidate.start, match.transform] if match.found else [link.candidate.start]
    motions = np.array([as_motion(placed @ pose.inverse(), centre) for pose in tried])
    distance = lengths(motions, np.broadcast_to(metric, (len(tried), 7, 7))).min()
    if distance < _NEW_PLACE * adjustment.network.side:
        return None
    return replace(link.candidate, coarse=False, start=placed)
