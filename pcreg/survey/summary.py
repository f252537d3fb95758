"""Put the solution into the user's terms: a status and a reason for each tile and pair."""

from collections import defaultdict
from functools import cached_property

import numpy as np
from jaxtyping import Float

from pcreg.errors import listed
from pcreg.geometry.models import MODELS, in_words
from pcreg.status import Status
from pcreg.survey.control.ground import describe_control
from pcreg.survey.harm import doubts_about_moves, doubts_about_passes
from pcreg.survey.matching.pairing import Link
from pcreg.survey.recording.calibration import notes_on, scanners_of
from pcreg.survey.remarks import AMBIGUOUS, COPIED, notes_on_pairs
from pcreg.survey.result import Pair, Survey, Tile
from pcreg.survey.run import Run
from pcreg.survey.solution import Solution

ABUTTING = (
    "it only abuts its neighbours, so there is no overlap to match; "
    "use --by-flight-line to align the flight lines inside the tiles"
)
_SAGS_SQUARED = 20  # over about the variance of a paraboloid's heights, on a square
_TOO_FEW_TARGETS = "its targets do not place it (three must be shared with other scans), and "


def summarise(run: Run, solution: Solution) -> Survey:
    """Its tiles are the run's bodies, in their order."""
    words, frame = _Wording(run, solution), run.inputs.frame
    control, notes, doubts = describe_control(run, solution)
    checks = [point.after for point in control if point.role == "check" and point.after is not None]
    before, after = solution.separations.overall()
    scanners = scanners_of(solution.bending) if run.options.trajectory and solution.bending else ()
    return Survey(
        tiles=tuple(map(words.tile, range(len(run.bodies)))),
        pairs=tuple(map(words.pair, range(len(solution.links)))),
        control=control,
        rms_before=known(before),
        rms_after=known(after),
        check_rmse=float(np.sqrt(np.mean(np.square(checks)))) if checks else None,
        unit=frame.unit,
        height_unit=frame.vertical_unit,
        metres_per_unit=float(frame.metres[0]),
        crs=frame.crs_name,
        datum=words.datum(),
        notes=(
            *run.notes,
            *solution.notes,
            *notes_on(scanners),
            *notes,
            *words.notes(),
            *notes_on_pairs(run, solution),
        ),
        options=run.options.as_dict(),
        out=run.out,
        scanners=scanners,
        recordings=tuple(each.body.name for each in run.recordings.bodies.values()),
        doubts=(
            *run.doubts,
            *solution.doubts,
            *doubts,
            *doubts_about_passes(run, solution),
            *doubts_about_moves(run, solution),
        ),
    )


def sigmas_of(run: Run, solution: Solution) -> Float[np.ndarray, " bodies"]:
    """A line that no term bends keeps whatever misfit its overlaps still show, and as much in plan."""
    ends, count = np.array([link.ends for link in solution.links], int).reshape(-1, 2), len(run.bodies)
    weights, left = solution.separations.counts, np.nan_to_num(solution.separations.misfits[1])
    squares, totals = (np.bincount(ends.ravel(), (weights * v).repeat(2), count) for v in (left**2, 1))
    bends = solution.adjustment.model.bends
    is_stiff = np.array([body.is_line and n not in bends for n, body in enumerate(run.bodies)]) & ~run.fixed
    # Three axes, and each of a pair's two lines has half of the misfit.
    variances = solution.adjustment.sigmas**2 + is_stiff * 1.5 * squares / np.maximum(totals, 1)
    variances[list(solution.put_back)] += np.square(list(solution.put_back.values()))
    variances[list(solution.sags)] += np.square(list(solution.sags.values())) / _SAGS_SQUARED
    return np.sqrt(variances)


def known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


class _Wording:
    def __init__(self, run: Run, solution: Solution) -> None:
        self.run, self.solution = run, solution
        self.bodies, self.adjustment, self.options = run.bodies, solution.adjustment, run.options
        self.network, self._placed, self._sigmas = solution.network, solution.placed, sigmas_of(run, solution)
        self._groups = np.unique(self.network.groups[self._placed]).tolist()
        self._abutting = {end for pair in solution.abutting for end in pair}
        has_datum = run.fixed | self.network.on_control | self.network.on_targets
        self._held_groups = set(self.network.groups[has_datum].tolist())

    @cached_property
    def _mismatched(self) -> dict[int, dict[str, Link]]:
        """For each body, those that it overlaps and does not match."""
        others: dict[int, dict[str, Link]] = defaultdict(dict)
        for link in self.solution.links:
            if not link.used and link.match.status != Status.NO_OVERLAP:
                for own, other in (link.ends, link.ends[::-1]):
                    others[own][self.bodies[other].name] = link
        return others

    def tile(self, number: int) -> Tile:
        body, adjustment, stretch = self.bodies[number], self.adjustment, self.run.inputs.stretch
        (status, message), pose, group = (
            self._status(number),
            adjustment.poses[number],
            int(adjustment.groups[number]),
        )
        centre, linked = body.centre / stretch, self._placed[number]
        if status == "failed":
            return Tile(
                body.name, status, None, centre, None, None, (), message, body.count, None, None, None
            )
        everything: Float[np.ndarray, "7 u"] = np.eye(7)[:, MODELS[self.options.model]]
        degenerate = (
            everything[:, :0]
            if status == "fixed"
            else self.network.degenerate.get(number, everything[:, : 7 * (not linked)])
        )
        q = pose.quaternion
        return Tile(
            body.name,
            status,
            self.solution.matrix(number),
            centre,
            (pose.apply(body.centre) - body.centre) / stretch,
            float(self._sigmas[number]) if linked or status == "fixed" else None,
            in_words(degenerate, adjustment.model.rigid.map_metrics[number]),
            message,
            body.count,
            np.degrees(2 * q[1:] / np.sinc(np.arccos(min(q[0], 1)) / np.pi)),
            float(pose.scale),
            group + 1 if linked else None,
        )

    def _status(self, number: int) -> tuple[str, str]:
        body, group = self.bodies[number], int(self.adjustment.groups[number])
        if self.run.fixed[number]:
            return "fixed", ""
        if body.sliver:
            return "partial", f"a sliver of {body.count} points is too small to align, so it was left unmoved"
        if not self._placed[number]:
            status, message = self._alone(number)
            return status, _TOO_FEW_TARGETS * bool(self.options.targets) + message
        if self.network.keeps_frame[number]:
            return "fixed", "the others were brought into its frame; choose another with --fixed"
        remarks = []
        if number in self.solution.put_back and not self.network.on_control[number]:
            remarks.append("left as it came, because no transform made its group fit better")
        if self._held_groups and group not in self._held_groups:
            remarks.append(f"its group ({group + 1}) is not linked to a fixed tile or to control")
        if number in self.network.degenerate:
            return "partial", "; ".join(["its overlaps fix only some directions", *remarks])
        return "aligned", "; ".join(remarks)

    def _alone(self, number: int) -> tuple[str, str]:
        if not any(piece.kept for piece in self.bodies[number].pieces):
            return "isolated", "it has nothing to match: its points are all water, noise or in excluded areas"
        if mismatched := self._mismatched.get(number):
            if torn := [name for name, link in mismatched.items() if link.match.ambiguous]:
                return "failed", f"against {listed(torn)}, {AMBIGUOUS}"
            others = list(mismatched)
            if self.options.coarse:
                return (
                    "failed",
                    f"no pose makes it match {listed(others)}; check that they show the same place",
                )
            return "failed", (
                f"it does not match {listed(others)}; check that they show the same place, "
                "or use --coarse if it is more than a few metres out"
                + ", or --warp if it may be bent"
                * (not (self.options.warp or self.options.by_flight_line))
            )
        if self.options.pairs and not any(number in link.ends for link in self.solution.links):
            return "isolated", "the table of pairs does not name it"
        if number in self._abutting and self.bodies[number].selector is None:
            return "isolated", ABUTTING
        if len(self.bodies) == 1 and self.options.control:
            return "isolated", "every surveyed point is a check, so nothing places it"
        if number in self.run.recordings.bodies:
            return "isolated", "it sees too little flat surface twice, and shares too little with any other"
        if self.bodies[number].is_line:
            return "isolated", "it shares too little ground with any other flight line"
        noun = "scan" if self.bodies[number].selector else "tile"
        return "isolated", f"it overlaps no other {noun}; if it is in a frame of its own, use --coarse"

    def pair(self, number: int) -> Pair:
        link, separations = self.solution.links[number], self.solution.separations
        match = link.match
        status, message = match.status.name.lower(), "" if match.found else match.reason
        if link.agreed and not match.found:
            status, message = "ok", "no one matrix fits the two, but they agree once they may bend"
        elif link.blunder:
            status, unit = "rejected", self.run.inputs.frame.unit
            message = f"dropped, because it disagrees with its loops by {link.blunder:.3g} {unit}"
        elif match.ambiguous:
            message = AMBIGUOUS
        elif link.ends in self.solution.copied:
            message = COPIED
        elif match.status == Status.PARTIAL:
            message = f"it does not fix: {'; '.join(in_words(match.undetermined, match.metric))}"
        if match.caution and link.used:
            message = "; ".join(filter(None, [message, match.caution]))
        source, target = (self.bodies[end].name for end in link.ends)
        before, after = known(separations.before[number]), known(separations.after[number])
        return Pair(
            source,
            target,
            status,
            match.matches or link.agreed,
            before,
            after,
            message,
            known(match.stable_share),
        )

    def datum(self) -> tuple[str, ...]:
        """A sentence for each group."""
        groups, sentences = self.adjustment.groups, []
        first, many = self.bodies[0], len(self._groups) > 1
        noun = "flight lines" if first.is_line else "scans" if first.selector else "tiles"
        noun = "recordings" if self.run.recordings else noun
        for group in self._groups:
            members = np.flatnonzero(groups == group)
            held = [self.bodies[n].name for n in members if self.network.keeps_frame[n]]
            parts = [f"{listed(held)}, held fixed"] * bool(held)
            if self.network.on_targets[members[0]]:
                parts.append(self._surveyed_targets())
            if self.solution.control and group in self.solution.control.datum:
                parts.append(self.solution.control.datum[group])
            names = listed([self.bodies[n].name for n in members])
            subject = f"The datum of group {group + 1} ({names})" if many else "The datum"
            sentences.append(
                f"{subject} is {', and '.join(parts) or f'the least total movement of the {noun}'}."
            )
        return tuple(sentences)

    def _surveyed_targets(self) -> str:
        used = self.network.sightings
        count = int(((used.body == len(self.bodies)) & (used.witnesses() > 1)).sum())
        return f"{count} surveyed target{'s' * (count != 1)}"

    def notes(self) -> list[str]:
        notes, count = [], len(self._groups)
        if count > 1:
            notes.append(
                f"The survey falls into {count} groups with no match between them, each with its own datum."
            )
        came = np.isin(np.arange(len(self.bodies)), list(self.solution.put_back))
        for own, fate in (
            (came & ~self.network.on_control, "left as it came, because no transform made it fit better"),
            (came & self.network.on_control, "moved to its control as one, because its parts already agree"),
        ):
            if own.any():
                numbers = listed([str(group + 1) for group in np.unique(self.network.groups[own])])
                notes.append(f"{'The survey' if count == 1 else f'Group {numbers}'} was {fate}.")
        if (self.network.as_one & ~came).any():
            notes.append("Tiles that only abut were moved as one, so that no seam opens between them.")
        if idle := [self.bodies[n].name for n in np.flatnonzero(self.run.fixed & ~self._placed)]:
            notes.append(f"Nothing matches the fixed {listed(idle)}, so nothing was aligned to it.")
        return notes
