"""The network of a survey: its bodies, what was observed of them, and its datum; and its adjustment."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from pcreg.geometry.models import MODELS, matching_model, nearest_in_model
from pcreg.network.blocks import Observations
from pcreg.network.edges import Edges
from pcreg.network.freedom import Degenerate, core_of, undetermined
from pcreg.network.gaps import Ties
from pcreg.network.loops import contradicted, groups, spanning_poses
from pcreg.network.model import Model
from pcreg.network.placement import lengths, unmoved
from pcreg.network.points import ControlPlanes, Sightings, TargetLinks
from pcreg.network.rigid import Rigid
from pcreg.network.sigmas import sigmas
from pcreg.network.solver import Solved, solve
from pcreg.network.targets.starts import TOLERANCES, starting_poses
from pcreg.transform import Transform

# How far out data come, until the survey itself shows otherwise: a decimetre, within these shares of a cell.
_USUAL_METRES, _USUAL_SIDES = 0.1, (0.02, 0.05)
_ANYWHERE = 30.0  # in cell sides: the standard deviation of a move that nothing is known of
_SIDE_METRES = 2.0  # of a cell, where nothing was matched
_GROSS = 8.0  # a miss of so many sigmas, and so many times the usual error, is no noise
_AS_ONE = 1e6  # the weight of a body's prior, when it must keep its place among the others

Mask = Bool[np.ndarray, " bodies"]


@dataclass(frozen=True)
class Bodies:
    centres: Float[np.ndarray, "bodies 3"]  # these two are in each body's own frame
    metrics: Float[np.ndarray, "bodies 7 7"]
    shares: Float[np.ndarray, " bodies"]  # what each counts for, where the datum is the least movement
    fixed: Mask
    metre: float = 1.0  # in the survey's unit


@dataclass(frozen=True)
class Network:
    """Where an array has one entry more than there are bodies, that is the map's, which targets may link."""

    bodies: Bodies
    motions: list[int]  # those of a motion's unknowns that `--model` frees
    start: Transform
    edges: Edges
    sightings: Sightings
    linked: Int[np.ndarray, " bodies+1"]  # the same number for all that hang together
    anchors: Mask  # of groups that came in any frames: each such group is brought into the frame of one
    as_one: Mask  # these keep their places among each other, so only control can move them
    in_any_frames: bool = False
    control: ControlPlanes = field(default_factory=ControlPlanes.none)
    # By group with control: projects on the motions that it leaves to the least movement.
    left_by_control: Mapping[int, Float[np.ndarray, "7 7"]] = field(default_factory=dict)
    degenerate: Degenerate = field(default_factory=dict)

    @property
    def groups(self) -> Int[np.ndarray, " bodies"]:
        return self.linked[:-1]

    @property
    def observations(self) -> tuple[Edges, ControlPlanes, Sightings]:
        return self.edges, self.control, self.sightings.within(self.linked)

    @cached_property
    def side(self) -> float:
        return float(np.median(self.edges.side)) if len(self.edges) else _SIDE_METRES * self.bodies.metre

    @property
    def on_targets(self) -> Mask:
        """Placed by surveyed targets."""
        return self.groups == self.linked[-1]

    @property
    def on_control(self) -> Mask:
        return np.isin(self.groups, self.groups[self.control.body])

    @cached_property
    def keeps_frame(self) -> Mask:
        """The bodies that are the datum of their group."""
        return self.bodies.fixed | (self.anchors & ~self.on_control)

    def joined(self, pairs: Int[np.ndarray, "k 2"]) -> "Network":
        """With these pairs in one group too. It must have no control yet."""
        firsts = np.unique(self.linked, return_index=True)[1][self.linked]
        linked = groups(firsts, *pairs.reshape(-1, 2).T)
        order = np.lexsort([~self.anchors, ~self.bodies.fixed])
        leads = np.isin(np.arange(len(order)), order[np.unique(linked[order], return_index=True)[1]])
        return replace(self, linked=linked, anchors=self.anchors & leads & (linked[:-1] != linked[-1]))

    def model(self) -> Model:
        """With every body at its start, and its prior about there."""
        bodies, groups, count = self.bodies, self.groups, self.groups.max() + 1
        has_datum = np.isin(groups, groups[self.keeps_frame]) | self.on_targets
        loose = np.tile(np.eye(7), (count, 1, 1))
        for group, motions in self.left_by_control.items():
            loose[group] = motions
        loose[groups[has_datum]] = 0
        is_free = self.on_control & ~has_datum
        is_alone = (np.bincount(self.linked)[groups] == 1) & ~is_free
        rigid = replace(
            self._rigid(self.in_any_frames).grouped(groups, loose),
            shares=np.where(self.as_one, _AS_ONE, bodies.shares),
            controlled=tuple(self.left_by_control),
            still=self.keeps_frame | is_alone | (self.as_one & ~is_free),
        )
        degenerate = {body: own for body, own in self.degenerate.items() if not self.as_one[body]}
        return Model(rigid.unseen_in(degenerate), bodies.fixed, self.motions, self.observations[2].terms)

    def unheld(self, motions: list[int]) -> Model:
        """With no datum and no prior, so that only the observations can strain it."""
        held = np.zeros_like(self.anchors)
        return Model(replace(self._rigid(True), draws=False), held, motions, self.observations[2].terms)

    def _rigid(self, anywhere: bool) -> Rigid:
        # A large network has softer ways to bend, which even so weak a prior must not stiffen.
        room = _ANYWHERE * self.side * max(1, np.sqrt(len(self.groups)) / 5)
        usual = float(np.clip(_USUAL_METRES * self.bodies.metre, *np.multiply(_USUAL_SIDES, self.side)))
        rigid = Rigid.of(self.bodies.centres, self.bodies.metrics, usual, self.start)
        return replace(rigid, room=room * anywhere)

    def with_freedom(self, roots: Int[np.ndarray, " bodies+1"], ties: Ties | None = None) -> "Network":
        """With what is undetermined found. Bodies with one root are known to be rigid among themselves."""
        complete, held = self.edges[self.edges.complete], np.r_[self.keeps_frame, True]
        core = core_of(self.linked, groups(roots, complete.source, complete.target), held)[:-1]
        model = replace(
            self.unheld(self.motions), held=held[:-1] | (np.bincount(self.linked)[self.groups] == 1)
        )
        observations: list[Observations] = [
            self.edges,
            self.observations[2],
            *([] if ties is None else [ties]),
        ]
        return replace(self, degenerate=undetermined(model, observations, core, self.side))


@dataclass(frozen=True)
class Adjustment:
    network: Network
    solved: Solved
    sigmas: Float[np.ndarray, " bodies"]

    @property
    def model(self) -> Model:
        return self.solved.model

    @property
    def poses(self) -> Transform:
        return self.model.poses

    @property
    def groups(self) -> Int[np.ndarray, " bodies"]:
        return self.network.groups


@dataclass(frozen=True)
class Screened:
    network: Network  # of the observations that were kept
    blunders: Float[np.ndarray, " m"]  # how far each dropped edge disagreed with its loops; 0 if it was kept
    wrong_sightings: Bool[np.ndarray, " k"]


def screened_network(
    bodies: Bodies,
    edges: Edges,
    model: str,
    occupancy_cosine: Float[np.ndarray, " m"] | None = None,
    sightings: Sightings | None = None,
) -> Screened:
    """With the edges' `occupancy_cosine`, or with `sightings`, the bodies may have come in any frames."""
    merits = np.zeros(len(edges)) if occupancy_cosine is None and sightings is not None else occupancy_cosine
    sightings, count = sightings or Sightings.none(), len(bodies.fixed)
    network, _, blunders = _started(bodies, edges, model, merits, sightings)
    unheld = network.unheld(MODELS[matching_model(model)])
    found = contradicted(unheld, network.edges, network.observations[2])
    blunders[blunders == 0] = found.blunders

    kept = blunders == 0
    believed = edges.less_sure(found.misfit)[kept], model, None if merits is None else merits[kept]
    network, roots, blunders[kept] = _started(bodies, *believed, sightings[~found.sightings])
    if network.in_any_frames:
        matrices = [nearest_in_model(network.start[n], bodies.centres[n], model).matrix for n in range(count)]
        start = np.where(network.keeps_frame[:, None, None], np.eye(4), matrices)
        network = replace(network, start=Transform.from_matrix(start))
    return Screened(network.with_freedom(roots), blunders, found.sightings)


def _started(
    bodies: Bodies, edges: Edges, model: str, merits: Float[np.ndarray, " m"] | None, sightings: Sightings
) -> tuple[Network, Int[np.ndarray, " bodies+1"], Float[np.ndarray, " m"]]:
    """The network, the sets that targets alone make rigid, and the misfits of the edges left out."""
    fixed, count = np.r_[bodies.fixed, True], len(bodies.fixed) + 1
    links, start, gross = TargetLinks.none(count), unmoved(count), np.zeros(len(edges))
    if len(sightings):
        passes = [(MODELS["shift" if model == "vertical" else model], share) for share in TOLERANCES]
        links = starting_poses(sightings, np.zeros(count, bool), passes)
    if merits is not None:
        order = _by_claim_to_stay(fixed, edges, by_links=not len(sightings))
        start, far = spanning_poses(count, edges, merits, order, links)
        gross[far] = lengths(edges.misfits(start), edges.metric)[far]
    edges, anchors = edges[gross == 0], np.zeros(count, bool)
    linked = groups(links.roots, edges.source, edges.target)
    if merits is not None:
        anchors[order[np.unique(linked[order], return_index=True)[1]]] = True
        anchors &= ~fixed & (np.bincount(linked)[linked] > 1)
    none = np.zeros(count - 1, bool)
    network = Network(
        bodies, MODELS[model], start[:-1], edges, sightings, linked, anchors[:-1], none, merits is not None
    )
    return network, links.roots, gross


def _by_claim_to_stay(fixed: Mask, edges: Edges, by_links: bool) -> Int[np.ndarray, " bodies"]:
    """The fixed bodies first, then those in one frame with others, then the well linked or else the first."""
    ends = np.r_[edges.source, edges.target]
    in_place = lengths(edges.misfits(unmoved(len(fixed))), edges.metric) < edges.side
    links, close = (
        np.bincount(chosen, minlength=len(fixed)) for chosen in (ends, ends[np.tile(in_place, 2)])
    )
    return np.lexsort([-links, -close, ~fixed] if by_links else [close == 0, ~fixed])


def _solved(network: Network) -> Solved:
    """A weak match that is very sure of a large offset is believed, though the priors start too narrow."""
    model, edges = network.model(), network.edges
    solved, rigid = solve(model, network.observations), model.rigid
    misses = np.abs(left := solved.residuals[0]) * edges.sigmas
    is_gross = (np.abs(left) > _GROSS) & (misses > _GROSS * rigid.usual)
    if not is_gross.any():
        return solved
    strained = edges[is_gross.any(1)]
    unseen = rigid.unseen & ~np.isin(np.arange(len(model.held)), [strained.source, strained.target])[:, None]
    model = replace(model, rigid=replace(rigid, unseen=unseen))
    wide = np.minimum(np.maximum(model.sizes, misses.max()), model.largest)
    again = solve(replace(model, found_sizes=wide), network.observations)
    return again if (again.residuals[0] ** 2).sum() < (left**2).sum() - _GROSS**2 / 2 else solved


def adjust(network: Network) -> Adjustment:
    """By matrices alone. The sigmas grow with a group's misfit, but never shrink with it."""
    solved, edges = _solved(network), network.edges
    still, linked = solved.model.rigid.still, network.linked
    # Two fixed bodies that disagree say nothing of the others' precision.
    counted = (
        (edges.source, (edges.sigmas > 0) & ~(still[edges.source] & still[edges.target])[:, None]),
        (network.control.body, ~still[network.control.body, None]),
        (network.sightings.body, np.True_),
    )
    residuals, (misfit, redundancy) = solved.residuals, np.zeros((2, linked.max() + 1))
    redundancies = solved.equations.redundancies([each.shape for each in residuals])
    for left, shares, (owners, rows) in zip(residuals, redundancies, counted, strict=True):
        np.add.at(misfit, linked[owners], (rows * left**2).sum(1))
        np.add.at(redundancy, linked[owners], (rows * np.einsum("nii->ni", shares)).sum(1))
    factors = np.maximum(misfit / np.maximum(redundancy, 1), 1)[network.groups]
    return Adjustment(network, solved, sigmas(solved, misfit=factors))
