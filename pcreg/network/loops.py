"""The network as a graph: its groups, a first pose for each body, and what its loops contradict."""

from collections import defaultdict
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from pcreg.geometry.motion import as_motion
from pcreg.network.blunders import Tests, snoop
from pcreg.network.edges import Edges
from pcreg.network.model import Model
from pcreg.network.placement import lengths
from pcreg.network.points import Sightings, TargetLinks
from pcreg.network.solver import solve
from pcreg.network.targets.screening import stand_out, worst_apart
from pcreg.transform import Transform

_CHI_SQUARED = 25.0  # for each degree of freedom, in units of the other edges' own
_LEAST_BLUNDER = 0.03  # in cell sides; less than this is drift or calibration, and is shared out
_GROSS = 4.0  # in cell sides; this much is too far to linearise
_ALIKE = 0.02  # tests that differ by a smaller share do not tell two edges apart
# In a network of more bodies than this, far-apart edges with this share of the worst test go in one round.
_LARGE, _NEARLY_AS_BAD = 100, 0.25
_MOST_ROUNDS, _MOST_ON_TRIAL, _STEPS = 30, 3, 12
# An edge has more ways to be wrong than a sighting has, so it always explains a strain a little better.
_EXPLAINS_AS_WELL = 0.85


def groups(
    roots: Int[np.ndarray, " bodies"], sources: Int[np.ndarray, " m"], targets: Int[np.ndarray, " m"]
) -> Int[np.ndarray, " bodies"]:
    """A number for each set of bodies that these pairs and their roots link, the largest first."""
    ends = np.r_[sources, np.arange(len(roots))], np.r_[targets, roots]
    graph = sparse.coo_array((np.ones(len(ends[0])), ends), (len(roots), len(roots)))
    labels = csgraph.connected_components(graph, directed=False)[1]
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


def spanning_poses(
    count: int,
    edges: Edges,
    occupancy_cosine: Float[np.ndarray, " m"],
    order: Int[np.ndarray, " r"],
    targets: TargetLinks,
) -> tuple[Transform, Bool[np.ndarray, " m"]]:
    """Poses along the targets and the best-supported edges, and the edges that grossly disagree with them.

    Each group's first body in `order` stays where it is.
    """
    merit = _closed_triangles(edges) + np.clip(occupancy_cosine, 0, 1) / 2
    tied = np.flatnonzero(targets.roots != np.arange(count))
    between = targets.roots[edges.source] != targets.roots[edges.target]
    ends = np.r_[edges.source[between], tied], np.r_[edges.target[between], targets.roots[tied]]
    costs = sparse.coo_array(
        (np.r_[1 / (1 + merit[between]), np.full(len(tied), 1e-9)], ends), (count, count)
    )
    tree, measured = (
        csgraph.minimum_spanning_tree(costs),
        _both_ways(edges.source, edges.target, edges.measured),
    )
    measured |= _both_ways(tied, targets.roots[tied], targets.poses[tied])
    matrices, placed = np.tile(np.eye(4), (count, 1, 1)), np.zeros(count, bool)
    for root in order.tolist():
        if not placed[root]:
            reached, parents = csgraph.breadth_first_order(tree, root, directed=False)
            placed[reached] = True
            for body in reached[1:].tolist():
                matrices[body] = matrices[parents[body]] @ measured[body, parents[body]]
    poses = Transform.from_matrix(matrices)
    return poses, ~_is_near(edges.misfits(poses), edges)


def came_near(edges: Edges) -> Bool[np.ndarray, " m"]:
    """Whether each pair came in one frame."""
    return _is_near(as_motion(edges.measured, edges.centre), edges)


def _is_near(misfits: Float[np.ndarray, "m 7"], edges: Edges) -> Bool[np.ndarray, " m"]:
    return lengths(misfits, edges.metric) < _GROSS * edges.side


def _both_ways(
    source: Int[np.ndarray, " m"], target: Int[np.ndarray, " m"], measured: Transform
) -> dict[tuple[int, int], Float[np.ndarray, "4 4"]]:
    ends = np.r_[np.c_[source, target], np.c_[target, source]].tolist()
    matrices = np.concatenate([measured.matrix, measured.inverse().matrix])
    return {(a, b): matrix for (a, b), matrix in zip(ends, matrices, strict=True)}


def _closed_triangles(edges: Edges) -> Int[np.ndarray, " m"]:
    measured, beside = _both_ways(edges.source, edges.target, edges.measured), defaultdict(list)
    for a, b in measured:
        beside[a].append(b)
    number = {frozenset(ends): n for n, ends in enumerate(np.c_[edges.source, edges.target].tolist())}
    found, detours = [], []
    for via, others in beside.items():
        for ends in combinations(others, 2):
            if (edge := number.get(frozenset(ends))) is not None:
                found.append(edge)
                detours.append(measured[via, edges.target[edge]] @ measured[edges.source[edge], via])
    tested = edges[np.array(found, int)]
    closures = Transform.from_matrix(np.reshape(detours, (-1, 4, 4))) @ tested.measured.inverse()
    closed = _is_near(as_motion(closures, tested.centre), tested)
    return np.bincount(np.array(found, int)[closed], minlength=len(edges))


class Contradicted(NamedTuple):
    blunders: Float[np.ndarray, " m"]  # how far each edge to drop disagrees with its loops; 0 for the others
    sightings: Bool[np.ndarray, " k"]
    misfit: float  # how much more the other edges disagree than they claim to, as a variance


def contradicted(model: Model, edges: Edges, sightings: Sightings) -> Contradicted:
    """Baarda's data snooping, where targets and clouds check each other.

    Blunders can hide each other, so a few suspects are also set aside on trial, and stay out if that makes
    another stand out. The model must have no datum, so that only the loops can strain it.
    """
    count = len(model.held)
    loops = len(edges) - count + groups(np.arange(count), edges.source, edges.target).max() + 1
    loops += int((sightings.witnesses() > 1).sum()) * bool(len(edges))
    aside, convicted, wrong, misfit = list[int](), 0, np.zeros(len(sightings), bool), 1.0
    for _ in range(_MOST_ROUNDS if loops else 0):
        kept = np.delete(np.arange(len(edges)), aside)
        own, seen = edges[kept], sightings[~wrong]
        solved = solve(model, [own, seen], steps=_STEPS)
        model, residuals = solved.model, solved.residuals
        shares = solved.equations.redundancies([each.shape for each in residuals])
        of_edges, squares = snoop(residuals[0], shares[0], own.sigmas > 0), [(r**2).sum() for r in residuals]
        if len(aside) == convicted:
            misfit = max(1.0, squares[0] / max(of_edges.redundancy, 1))
        if (
            len(seen)
            and (found := _misled(seen, snoop(residuals[1], shares[1]), own, of_edges, sum(squares))).any()
        ):
            wrong[~wrong] = found
            continue
        tests, stands_out = _suspects(own, of_edges, squares[0])
        if stands_out.any():
            aside += kept[_worst_apart(tests * stands_out, own, count)].tolist()
            convicted = len(aside)
        elif tests.any() and len(aside) < min(convicted + _MOST_ON_TRIAL, loops // 4):
            aside.append(kept[tests.argmax()])
        else:
            break
    is_dropped = np.isin(np.arange(len(edges)), aside[:convicted])
    return Contradicted(lengths(edges.misfits(model.poses), edges.metric) * is_dropped, wrong, misfit)


def _misled(
    sightings: Sightings, tests: Tests, edges: Edges, rivals: Tests, squares: float
) -> Bool[np.ndarray, " k"]:
    """The sightings that stand out, unless a wrong edge at their body would explain the strain better."""
    ends = np.r_[edges.source, edges.target]
    by_body, by_target = np.zeros(np.r_[ends, sightings.body].max() + 1), np.zeros(sightings.target.max() + 1)
    np.maximum.at(by_body, ends, np.tile(rivals.savings, 2))
    np.maximum.at(by_target, sightings.target, by_body[sightings.body])
    wrong = stand_out(tests._replace(redundancy=tests.redundancy + rivals.redundancy), squares, 1.0)
    wrong &= tests.savings > _EXPLAINS_AS_WELL * by_target[sightings.target]
    return worst_apart(tests.savings * wrong, sightings)


def _suspects(
    edges: Edges, snooped: Tests, squares: float
) -> tuple[Float[np.ndarray, " m"], Bool[np.ndarray, " m"]]:
    """The χ² that dropping each edge would save, or 0 if it is no suspect, and whether that stands out."""
    tests, checked, blunders, redundancy = snooped
    freedoms, sizes = np.maximum(checked, 1), np.linalg.norm(blunders * edges.sigmas, axis=1)
    # In a small network one blunder strains every edge, so the median is no yardstick there.
    others = (squares - tests) / np.maximum(redundancy - freedoms, 1)
    usual = np.median((tests / freedoms)[checked > 0]) if checked.any() else 1
    tests = tests * ((tests > _CHI_SQUARED * freedoms) & (sizes > _LEAST_BLUNDER * edges.side))
    return tests, (tests > 0) & (tests > _CHI_SQUARED * freedoms * np.minimum(others, usual))


def _worst_apart(tests: Float[np.ndarray, " m"], edges: Edges, count: int) -> list[int]:
    """The worst edges that are too far apart to be the signs of one blunder."""
    # The edges of a lone loop test alike, and the least precise of them is then the likeliest culprit.
    doubt = np.argsort(np.argsort(edges.sigmas.max(1))) / len(edges)
    ranked = np.argsort(-tests * (1 + _ALIKE * doubt), kind="stable")
    near, chosen = np.zeros(count, bool), list[int]()
    for edge in ranked[tests[ranked] > _NEARLY_AS_BAD * tests.max()].tolist():
        ends = [edges.source[edge], edges.target[edge]]
        if not near[ends].any() and (not chosen or count > _LARGE):
            chosen.append(edge)
            near[ends] = True
        touching = np.isin(edges.source, ends) | np.isin(edges.target, ends)
        near[edges.source[touching]] = near[edges.target[touching]] = True
    return chosen
