"""Ground control: tie the network to surveyed points, and report how far the surface is from each."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from pcreg import io
from pcreg.errors import InputError, listed
from pcreg.network.adjustment import Network, adjust
from pcreg.network.points import moved
from pcreg.status import Status
from pcreg.survey.control.blunders import Screening
from pcreg.survey.control.contacts import Contacts, Grounding, screened
from pcreg.survey.control.datum import Group
from pcreg.survey.control.doubts import doubts_about_control, notes_on_control
from pcreg.survey.control.points import describe_points, surveyed_points, unit_notes, why_none_lies_on_ground
from pcreg.survey.control.surface import Surfaces, find_surfaces
from pcreg.survey.result import ControlPoint
from pcreg.survey.run import Run
from pcreg.survey.separations import measure
from pcreg.survey.solution import Solution

_DEFAULT_SIGMA_METRES = 0.02
_NO_GROUND = "no aligned tile has smooth ground there"
_LEFT_OUT = "left out, because it disagrees with the other control points"


def tie_to_control(run: Run, solution: Solution) -> Solution:
    """Screen each group's points, and adjust the network again with the rest, for what they can fix."""
    if run.control is None:
        return solution
    (control, surveyed), free, lone = surveyed_points(run), solution.adjustment, _lone_bodies(run, solution)
    usual = _DEFAULT_SIGMA_METRES / float(run.inputs.frame.metres[0])
    sigma = np.full(len(surveyed), usual) if control.sigma is None else control.sigma
    surfaces = _surfaces_under(
        run, control, surveyed, np.flatnonzero(solution.placed | lone).tolist(), solution
    )
    contacts = Contacts.of(surfaces, surveyed, sigma, free.poses).only(~control.is_check[surfaces.point])
    network = _with_seams_closed(free.network, solution.abutting, lone, contacts.body)

    verdicts, words, left = Screening(*np.zeros((3, len(surveyed)), bool)), {}, {}
    group_of, (kept, sloping) = network.groups[contacts.body], np.zeros((2, len(contacts.body)), bool)
    for number in np.unique(group_of).tolist():
        group, own = Group(free, np.flatnonzero(network.groups == number)), group_of == number
        tested, screening = screened(contacts.only(own), group, run.options.warp)
        for whole, part in zip(verdicts, screening, strict=True):
            whole[tested] |= part
        own &= ~np.isin(contacts.point, tested[screening.left_out])
        reach = contacts.only(own).reach(group)
        kept[own], sloping[own] = True, reach.placed
        words[number], left[number] = reach.in_words(int((~screening.left_out).sum())), reach.left

    used = np.isin(np.arange(len(surveyed)), contacts.point) & ~verdicts.left_out
    solution = replace(solution, control=Grounding(surfaces, sigma, used, verdicts, words))
    if not kept.any():
        return solution
    final = adjust(replace(network, control=contacts.only(kept).planes(sloping[kept]), left_by_control=left))
    return replace(solution, adjustment=final, separations=measure(solution.links, final.model, run.runner))


def _lone_bodies(run: Run, solution: Solution) -> Bool[np.ndarray, " bodies"]:
    """Those that overlap no other, and came on the map. One that failed to match is not to be trusted."""
    lone = ~solution.placed & ~run.fixed & ~np.array([body.sliver for body in run.bodies])
    lone[[end for link in solution.links if link.match.status != Status.NO_OVERLAP for end in link.ends]] = (
        False
    )
    return lone


def _with_seams_closed(
    network: Network,
    abutting: set[tuple[int, int]],
    lone: Bool[np.ndarray, " bodies"],
    on: Int[np.ndarray, " k"],
) -> Network:
    """Tiles that only abut were cut from one cloud, so they go to their control as one."""
    seams = np.array(sorted(abutting), int).reshape(-1, 2)
    seams = seams[lone[seams].all(1)]
    whole = network.joined(seams).groups
    seams = seams[np.isin(whole[seams[:, 0]], whole[on])]
    return replace(network.joined(seams), as_one=network.as_one | np.isin(np.arange(len(lone)), seams))


def _surfaces_under(
    run: Run, control: io.Control, surveyed: np.ndarray, bodies: list[int], solution: Solution
) -> Surfaces:
    poses = solution.poses.matrix
    surfaces = find_surfaces(run, surveyed, bodies, poses)
    if bodies and not control.is_check.all() and control.is_check[surfaces.point].all():
        cause = why_none_lies_on_ground(run, surveyed, bodies, poses)
        raise InputError(f"{run.options.control}: no control point lies on smooth scanned ground; {cause}")
    return surfaces


def describe_control(run: Run, solution: Solution) -> tuple[tuple[ControlPoint, ...], list[str], list[str]]:
    """The surveyed points against the surfaces as they are written; and notes, and doubts."""
    if solution.control is None:
        return (), [], []
    (control, surveyed), (surfaces, sigma, used, verdicts, _) = surveyed_points(run), solution.control
    positions = moved(solution.adjustment.model, surfaces.body, surfaces.position, surfaces.moments)
    after = surfaces.above(surveyed, positions, solution.poses.matrix)
    points = tuple(
        replace(point, message=_LEFT_OUT) if bad else point
        for point, bad in zip(
            describe_points(run, control, surfaces, _NO_GROUND, after), verdicts.left_out, strict=True
        )
    )
    notes, doubts = _remarks(control, verdicts)
    notes = [*unit_notes(run), *notes, *notes_on_control(points, used, sigma)]
    return points, notes, [*doubts, *doubts_about_control(run, points, used, sigma)]


def _remarks(control: io.Control, verdicts: Screening) -> tuple[list[str], list[str]]:
    """Notes, and doubts."""
    unchecked, suspects = (
        listed(np.array(control.ids)[chosen].tolist(), 6) for chosen in (verdicts.unchecked, verdicts.suspect)
    )
    note = f"No other control checks {unchecked}, so an error there would move the survey unseen."
    doubt = f"The control points {suspects} disagree, and are too few to tell which is wrong; add another."
    return [note] * bool(unchecked), [doubt] * bool(suspects)
