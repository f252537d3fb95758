"""When each body saw each of its targets, so that a sighting moves as the points around it do."""

from dataclasses import replace
from functools import partial

from pcreg.geometry.sampling import Points
from pcreg.network.points import Sightings
from pcreg.survey.reading.catalogue import Piece, load_sample, restore_copies
from pcreg.survey.reading.moving import MOMENTS, moments_of, no_moments
from pcreg.survey.run import Run
from pcreg.survey.running.workspace import Workspace, digest

_MOST_POINTS = 1_000_000


def with_moments(run: Run, sightings: Sightings) -> Sightings:
    runner, moments, asked = run.runner, no_moments(len(sightings)), {}
    for number, body in enumerate(run.bodies):
        pieces, rows = [p for p in body.pieces if p.is_timed and p.kept], sightings.body == number
        if pieces and rows.any():
            asked[digest("moments", [piece.key for piece in pieces], sightings.position[rows])] = pieces, rows
    waiting = {key: each for key, each in asked.items() if not runner.is_done(key)}
    restore_copies([piece for pieces, _ in waiting.values() for piece in pieces], runner)
    tasks = [
        partial(_find, runner.workspace, key, pieces, sightings.position[rows])
        for key, (pieces, rows) in waiting.items()
    ]
    runner.run("Timing the targets", tasks)
    for key, (_, rows) in asked.items():
        moments[rows] = runner.workspace.finished(key)["moments"]
    return replace(sightings, moments=moments)


def _find(workspace: Workspace, key: str, pieces: list[Piece], places: Points) -> None:
    from scipy.spatial import KDTree

    sample = load_sample(pieces, workspace, most=_MOST_POINTS)
    nearest = KDTree(sample.points, 256, balanced_tree=False, compact_nodes=False).query(places, MOMENTS)[1]
    workspace.save(key, {"moments": moments_of(sample, nearest % len(sample.points))})
