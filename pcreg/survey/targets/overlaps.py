"""The pairs of clouds worth matching, once the targets have said where each scan stood."""

import numpy as np
from jaxtyping import Float, Int

from pcreg.geometry.models import matching_model
from pcreg.network.placement import each_moved
from pcreg.survey.matching.pairing import Candidate, find_candidates
from pcreg.survey.reading.bodies import Body
from pcreg.survey.reading.footprints import neighbours
from pcreg.survey.run import Run
from pcreg.transform import Transform

_NEAREST = 6  # a scan reaches far, so on a small site each would be matched with every other


def candidates_from(
    run: Run, poses: Transform, roots: Int[np.ndarray, " bodies"]
) -> tuple[list[Candidate], set[tuple[int, int]]]:
    """Bodies with one root start from their poses. Other pairs are found, and start, as they came."""
    plain, abutting = find_candidates(run.bodies, run.named_pairs, run.options)
    pairs = (
        {(c.source, c.target) for c in plain}
        if run.named_pairs is not None
        else _near(run.bodies, poses, roots)
    )
    model, sizes, candidates = matching_model(run.options.model), np.bincount(roots)[roots], {}
    for a, b in pairs:
        whole, start = (run.bodies[a].pieces, run.bodies[b].pieces), poses[b].inverse() @ poses[a]
        if roots[a] == roots[b] or (max(sizes[a], sizes[b]) > 1 and not run.options.coarse):
            candidates[a, b] = Candidate(a, b, whole, model, False, start)
    for candidate in plain:
        # Scans that came each in its own frame all lie at the origin, so only the nearest are tried.
        ends = candidate.source, candidate.target
        is_tried = run.options.coarse or ends in pairs or max(sizes[list(ends)]) == 1
        if roots[candidate.source] != roots[candidate.target] and is_tried:
            candidates[candidate.source, candidate.target] = candidate
    return [candidates[pair] for pair in sorted(candidates)], abutting


def _near(bodies: list[Body], poses: Transform, roots: Int[np.ndarray, " bodies"]) -> set[tuple[int, int]]:
    """The pairs whose moved outlines meet, where one body is among the other's nearest."""
    usable = [n for n, b in enumerate(bodies) if not b.sliver and any(p.footprint for p in b.pieces)]
    meeting = list(neighbours([_moved_bounds(bodies[n], poses[n]) for n in usable]))
    pairs = np.array(usable, int)[np.array(meeting, int).reshape(-1, 2)]
    centres = each_moved(poses, np.array([body.centre for body in bodies]))
    own, other = np.r_[pairs, pairs[:, ::-1]].T
    # The body's own set comes first, since the others' places are only a guess.
    order = np.lexsort(
        [np.linalg.norm(centres[own] - centres[other], axis=1), roots[own] != roots[other], own]
    )
    ranks = np.arange(len(own)) - np.searchsorted(own[order], own[order])
    return {(a, b) for a, b in pairs[order[ranks < _NEAREST] % max(len(pairs), 1)].tolist()}


def _moved_bounds(body: Body, pose: Transform) -> Float[np.ndarray, "2 2"]:
    corners = np.concatenate([piece.outline for piece in body.pieces])
    moved = pose.apply(np.c_[corners, np.full(len(corners), body.centre[2])])[:, :2]
    return np.array([moved.min(0), moved.max(0)])
