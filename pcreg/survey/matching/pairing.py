"""Choose the pairs of bodies that overlap, and match them in batches."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations

import numpy as np
from jaxtyping import Float

from pcreg.errors import InputError
from pcreg.geometry.models import matching_model
from pcreg.network.sliding import information_without_slides
from pcreg.registration.coarse import search
from pcreg.registration.driver import Job, points_at_once, run, takes_batches
from pcreg.registration.fine import Surface, match
from pcreg.registration.match import Match, SmoothCells
from pcreg.runtime.devices import Engine
from pcreg.status import Status
from pcreg.survey.matching.records import as_record, from_record, stored_cells
from pcreg.survey.options import Options
from pcreg.survey.reading.bodies import Body
from pcreg.survey.reading.catalogue import MOST_POINTS, Piece, load_sample, restore_copies
from pcreg.survey.reading.footprints import contact, neighbours
from pcreg.survey.running.execution import Runner
from pcreg.survey.running.workspace import Workspace, digest
from pcreg.transform import Transform

MOST_COARSE_BODIES = 50
_PAIRS_PER_TASK, _POINTS_PER_TASK = 4, 2 * MOST_POINTS
_TASKS_AT_ONCE = 4  # threads, which share the devices
_FEWEST_PLACES = 12  # along a flight line that is too long to match whole


@dataclass(frozen=True, eq=False)
class Candidate:
    """Two bodies, by number, and those of their pieces that overlap."""

    source: int
    target: int
    pieces: tuple[list[Piece], list[Piece]]
    model: str
    coarse: bool
    start: Transform

    @cached_property
    def key(self) -> str:
        names = [[(piece.file.key, piece.rows) for piece in side] for side in self.pieces]
        return digest("pair", names, self.model, self.coarse, self.start.matrix)


@dataclass(frozen=True, eq=False)
class Link:
    candidate: Candidate
    match: Match  # without its cells, which stay in the workspace until they are wanted
    key: str
    blunder: float = 0.0  # how far it disagrees with its loops, if it was dropped for that
    agreed: int = 0  # the regions in which the two agree once they may bend, whatever one matrix made of them

    @property
    def ends(self) -> tuple[int, int]:
        return self.candidate.source, self.candidate.target

    @property
    def used(self) -> bool:
        return bool(self.agreed) or (self.match.found and not self.blunder)


def find_candidates(
    bodies: list[Body], named: list[tuple[int, int]] | None, options: Options
) -> tuple[list[Candidate], set[tuple[int, int]]]:
    """The pairs to match, and those that only abut."""
    owners = [
        (number, piece)
        for number, b in enumerate(bodies)
        if not b.sliver
        for piece in b.pieces
        if piece.footprint
    ]
    places, abutting = defaultdict(list), set()
    for i, j in neighbours([_bounds([piece]) for _, piece in owners]):
        (a, one), (b, other) = owners[i], owners[j]
        assert one.footprint and other.footprint
        kind = "apart" if a == b or options.coarse else contact(one.footprint, other.footprint)
        if kind == "overlap":
            places[a, b].append((one, other))
        abutting |= {(a, b)} if kind == "abut" else set()

    if named is None and options.coarse:
        if len(bodies) > MOST_COARSE_BODIES:
            raise InputError(
                f"--coarse searches every pair, so past {MOST_COARSE_BODIES} scans it needs --pairs"
            )
        named = list(combinations(sorted({number for number, _ in owners}), 2))
    # A link measures all six directions, so that the network can fit any narrower model to it.
    model = matching_model(options.model)
    candidates = []
    for a, b in sorted(places if named is None else {(min(pair), max(pair)) for pair in named}):
        whole = bodies[a].pieces, bodies[b].pieces
        pieces = _spread_out(places[a, b]) if (a, b) in places else whole
        candidates.append(Candidate(a, b, pieces, model, options.coarse, Transform.identity()))
    return candidates, abutting


def _spread_out(places: list[tuple[Piece, Piece]]) -> tuple[list[Piece], list[Piece]]:
    """Of two long lines, some places at full density tell more than all of them thinned."""
    means = np.array([place[0].mean for place in places])
    order = np.argsort(means[:, np.ptp(means, axis=0).argmax()], kind="stable")
    largest = max(sum(piece.kept for piece in set(side)) for side in zip(*places, strict=True))
    count = min(len(places), max(_FEWEST_PLACES, len(places) * MOST_POINTS // largest))
    chosen = [places[number] for number in order[np.linspace(0, len(places) - 1, count).round().astype(int)]]
    source, target = (list(dict.fromkeys(side)) for side in zip(*chosen, strict=True))
    return source, target


def _bounds(pieces: list[Piece]) -> Float[np.ndarray, "2 2"]:
    corners = np.concatenate(
        [piece.footprint.bounds for piece in pieces if piece.footprint] or [np.zeros((1, 2))]
    )
    return np.array([corners.min(0), corners.max(0)])


def match_all(candidates: list[Candidate], runner: Runner, options: Options, stage: str) -> list[Link]:
    keys = [digest(candidate.key, options.precision) for candidate in candidates]
    waiting = [(key, c) for key, c in zip(keys, candidates, strict=True) if not runner.is_done(key)]
    restore_copies([piece for _, c in waiting for side in c.pieces for piece in side], runner)
    batches = _batches(waiting, options)
    has_every_core = len(batches) == 1 and not (options.workers or options.scheduler)
    task = partial(_match_batch, runner.workspace, options.device, options.precision, has_every_core)
    runner.run(stage, [partial(task, batch) for batch in batches])
    found = (from_record(runner.workspace.finished(key, without="cells")) for key in keys)
    return [Link(*link) for link in zip(candidates, found, keys, strict=True)]


def _batches(waiting: list[tuple[str, Candidate]], options: Options) -> list[list[tuple[str, Candidate]]]:
    """For a GPU, as many pairs as its memory takes. A cluster's devices are not known here."""
    most_pairs, most_points = _PAIRS_PER_TASK, _POINTS_PER_TASK
    if (
        waiting
        and options.scheduler is None
        and takes_batches(engine := Engine.checked(options.device, options.precision))
    ):
        most_pairs, most_points = (
            -(-len(waiting) // (options.workers or 1)),
            points_at_once(engine) // (options.workers or _TASKS_AT_ONCE),
        )
    batches: list[list[tuple[str, Candidate]]] = []
    points = np.inf
    for key, candidate in waiting:
        size = sum(min(sum(piece.kept for piece in side), MOST_POINTS) for side in candidate.pieces)
        if points + size > most_points or len(batches[-1]) >= (1 if candidate.coarse else most_pairs):
            batches.append([])
            points = 0
        batches[-1].append((key, candidate))
        points += size
    return batches


def _match_batch(
    workspace: Workspace, device: str, precision: str, threads: bool, batch: list[tuple[str, Candidate]]
) -> None:
    engine = Engine.checked(device, precision)

    def job(key: str, pair: Candidate) -> Job[None]:
        windows = (None, None) if pair.coarse else _windows(pair)
        samples = (
            load_sample(side, workspace, window) for side, window in zip(pair.pieces, windows, strict=True)
        )
        source, target = (Surface(sample.points, sample.ground) for sample in samples)
        if pair.coarse:
            found = yield from search(source, target, pair.start, pair.model, engine, thorough=True)
        else:
            found = yield from match(source, target, pair.start, pair.model, thorough=True)
        if found.status == Status.TOO_FEW_POINTS and not pair.coarse:
            found = Match(Status.NO_OVERLAP)
        found = found.fetched()
        workspace.save(key, as_record(replace(found, information=information_without_slides(found))))

    run((job(*entry) for entry in batch), engine, threads)


def _windows(pair: Candidate) -> tuple[Float[np.ndarray, "2 2"] | None, Float[np.ndarray, "2 2"] | None]:
    """The part of each body that the other can reach. A body in another frame is loaded whole."""
    (source, target), middle = map(_bounds, pair.pieces), pair.pieces[0][0].mean
    margin = 0.08 * min(np.ptp(source, axis=0).max(), np.ptp(target, axis=0).max())
    if (
        np.abs(pair.start.rotation - np.eye(3)).max() > 0.02
        or np.abs(pair.start.apply(middle) - middle).max() > margin / 2
    ):
        return None, None
    widening = np.array([[-margin], [margin]])
    return target + widening, source + widening


def cells_of(link: Link, workspace: Workspace) -> SmoothCells:
    return stored_cells(workspace.finished(link.key), link.match)
