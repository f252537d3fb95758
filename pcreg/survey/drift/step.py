"""The two steps of `align --drift`: link the lines that no one matrix could, and then remove the drift."""

from dataclasses import replace

from pcreg.network.drift.smoothness import Fit
from pcreg.registration.match import separation
from pcreg.survey.drift.adjusting import adjust_in_time
from pcreg.survey.drift.control import with_control_after
from pcreg.survey.drift.pairs import overlaps, restated
from pcreg.survey.matching.rounds import adjust_links
from pcreg.survey.run import Run
from pcreg.survey.separations import Separations, measure
from pcreg.survey.solution import Solution


def link_drifting_lines(run: Run, solution: Solution) -> Solution:
    """A line that wobbles may match nothing rigidly. It joins the network if it agrees once it may bend."""
    links, groups = list(solution.links), solution.adjustment.groups
    lost = [n for n, link in enumerate(links) if groups[link.ends[0]] != groups[link.ends[1]]]
    lost = [n for n in lost if not any(run.bodies[end].sliver for end in links[n].ends)]
    adjusted = adjust_in_time(run, solution, [links[number].ends for number in lost])
    if adjusted is None:
        return solution
    found, metre = overlaps(links, adjusted, solution.poses), 1 / float(run.inputs.frame.metres[0])
    agreed = [number for number in lost if number in found and found[number].agrees(metre)]
    if not agreed:
        return solution
    for number in agreed:
        links[number] = restated(links[number], found[number], adjusted, run.runner)
    adjustment, blunders = adjust_links(run.bodies, links, run.fixed, run.options, run.runner)
    links = [replace(link, blunder=size) for link, size in zip(links, blunders.tolist(), strict=True)]
    separations = measure(links, adjustment.poses, run.runner.workspace)
    return replace(solution, links=links, adjustment=adjustment, separations=separations)


def remove_drift(run: Run, solution: Solution) -> Solution:
    """Adjust the linked lines again, with corrections that vary in time where held-out cells call for it."""
    links, rigid = list(solution.links), solution.adjustment
    pairs = [link.ends for link in links if rigid.groups[link.ends[0]] == rigid.groups[link.ends[1]]]
    adjusted = adjust_in_time(run, solution, pairs)
    if adjusted is None:
        return replace(solution, notes=(*solution.notes, _NOTHING_TO_MEASURE))

    fit, members, old = adjusted.settled.fit, adjusted.members, solution.separations
    before, after, counts = old.before.copy(), old.after.copy(), old.counts.copy()
    for number, overlap in overlaps(links, adjusted, solution.poses).items():
        if overlap.agrees(1 / float(run.inputs.frame.metres[0])):
            links[number] = restated(links[number], overlap, adjusted, run.runner)
        if links[number].used:
            before[number], after[number] = separation(overlap.before), separation(overlap.after)
            counts[number] = len(overlap.after)
    final = replace(
        solution,
        links=links,
        separations=Separations(before, after, counts),
        notes=(*solution.notes, _in_words(fit)),
    )
    if not fit.values.any():
        return final

    sigmas = rigid.sigmas.copy()
    sigmas[members] = adjusted.settled.sigmas
    final = replace(
        final,
        adjustment=replace(rigid, poses=adjusted.poses, sigmas=sigmas),
        drifts={members[n]: each for n, each in fit.model.drifts(fit.values).items()},
        put_back=[group for group in solution.put_back if group not in rigid.groups[members]],
    )
    return with_control_after(run, solution, final, adjusted.grid.margin)


_NOTHING_TO_MEASURE = "No drift was sought: no line that may move shares flat ground with another."


def _in_words(fit: Fit) -> str:
    held_out = "The separations after are from cells that the fit did not use."
    if fit.varies:
        return f"Drift was removed, by splines with knots {fit.model.step:g} s apart. {held_out}"
    if fit.model.drifts(fit.values):
        return f"No drift in time was found, but the swaths were mended by constant terms. {held_out}"
    return "No drift was found, so each line moves by one matrix."
