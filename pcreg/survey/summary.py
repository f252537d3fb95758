"""Put the solution into the user's terms: a status and a reason for each tile and pair."""

from collections import defaultdict
from functools import cached_property

import numpy as np
from jaxtyping import Float

from pcreg.errors import listed
from pcreg.geometry.models import MODELS, in_words
from pcreg.status import Status
from pcreg.survey.matching.pairing import Link
from pcreg.survey.remarks import AMBIGUOUS, COPIED, notes_on_pairs
from pcreg.survey.result import Pair, Survey, Tile
from pcreg.survey.run import Run
from pcreg.survey.solution import Solution

ABUTTING = (
    "it only abuts its neighbours, so there is no overlap to match; "
    "use --by-flight-line to align the flight lines inside the tiles"
)
_TOO_FEW_TARGETS = "its targets do not place it (three must be shared with other scans), and "


def summarise(run: Run, solution: Solution) -> Survey:
    """Its tiles are the run's bodies, in their order."""
    words, frame = _Wording(run, solution), run.inputs.frame
    checks = [point.after for point in solution.control if point.role == "check" and point.after is not None]
    before, after = solution.separations.overall()
    return Survey(
        tiles=tuple(map(words.tile, range(len(run.bodies)))),
        pairs=tuple(map(words.pair, range(len(solution.links)))),
        control=solution.control,
        rms_before=known(before),
        rms_after=known(after),
        check_rmse=float(np.sqrt(np.mean(np.square(checks)))) if checks else None,
        unit=frame.unit,
        height_unit=frame.vertical_unit,
        metres_per_unit=float(frame.metres[0]),
        crs=frame.crs_name,
        datum=words.datum(),
        notes=(*run.notes, *solution.notes, *words.notes(), *notes_on_pairs(run, solution)),
        options=run.options.as_dict(),
        out=run.out,
        doubts=(*run.doubts, *solution.doubts),
    )


def known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


class _Wording:
    def __init__(self, run: Run, solution: Solution) -> None:
        self.run, self.solution = run, solution
        self.bodies, self.adjustment, self.options = run.bodies, solution.adjustment, run.options
        self._sizes = np.bincount(self.adjustment.groups)
        self._held_groups = set(self.adjustment.groups[run.fixed].tolist()) | solution.datum.keys()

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
        centre, linked = body.centre / stretch, self._sizes[group] > 1
        if status == "failed":
            return Tile(
                body.name, status, None, centre, None, None, (), message, body.count, None, None, None
            )
        everything: Float[np.ndarray, "7 u"] = np.eye(7)[:, MODELS[self.options.model]]
        degenerate = (
            everything[:, :0]
            if status == "fixed"
            else adjustment.degenerate.get(number, everything[:, : 7 * (not linked)])
        )
        q = pose.quaternion
        return Tile(
            body.name,
            status,
            self.solution.matrix(number),
            centre,
            (pose.apply(body.centre) - body.centre) / stretch,
            float(adjustment.sigmas[number]) if linked or status == "fixed" else None,
            in_words(degenerate, adjustment.network.map_metrics[number]),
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
        if self._sizes[group] == 1:
            status, message = self._alone(number)
            return status, _TOO_FEW_TARGETS * bool(self.options.targets) + message
        if self.adjustment.network.held[number]:
            return "fixed", "the others were brought into its frame; choose another with --fixed"
        remarks = []
        if group in self.solution.put_back:
            remarks.append("left as it came, because no transform made its group fit better")
        if self._held_groups and group not in self._held_groups:
            remarks.append(f"its group ({group + 1}) is not linked to a fixed tile or to control")
        if number in self.adjustment.degenerate:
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
            )
        if self.options.pairs and not any(number in link.ends for link in self.solution.links):
            return "isolated", "the table of pairs does not name it"
        if number in self.solution.abutting and self.bodies[number].selector is None:
            return "isolated", ABUTTING
        if self.bodies[number].is_line:
            return "isolated", "it shares too little ground with any other flight line"
        noun = "scan" if self.bodies[number].selector else "tile"
        return "isolated", f"it overlaps no other {noun}; if it is in a frame of its own, use --coarse"

    def pair(self, number: int) -> Pair:
        link, separations = self.solution.links[number], self.solution.separations
        match = link.match
        status, message = match.status.name.lower(), "" if match.found else match.status.message
        if link.blunder:
            status, unit = "rejected", self.run.inputs.frame.unit
            message = f"dropped, because it disagrees with its loops by {link.blunder:.3g} {unit}"
        elif match.ambiguous:
            message = AMBIGUOUS
        elif link.ends in self.solution.copied:
            message = COPIED
        elif match.status == Status.PARTIAL:
            message = f"it does not fix: {'; '.join(in_words(match.undetermined, match.metric))}"
        source, target = (self.bodies[end].name for end in link.ends)
        before, after = known(separations.before[number]), known(separations.after[number])
        return Pair(source, target, status, match.matches, before, after, message, known(match.stable_share))

    def datum(self) -> tuple[str, ...]:
        """A sentence for each group."""
        groups, sentences = self.adjustment.groups, []
        first, many = self.bodies[0], (self._sizes > 1).sum() > 1
        noun = "flight lines" if first.is_line else "scans" if first.selector else "tiles"
        for group in np.flatnonzero(self._sizes > 1).tolist():
            members = np.flatnonzero(groups == group)
            held = [self.bodies[n].name for n in members if self.adjustment.network.held[n]]
            parts = [f"{listed(held)}, held fixed"] * bool(held)
            parts += [self.solution.datum[group]] if group in self.solution.datum else []
            names = listed([self.bodies[n].name for n in members])
            subject = f"The datum of group {group + 1} ({names})" if many else "The datum"
            sentences.append(
                f"{subject} is {', and '.join(parts) or f'the least total movement of the {noun}'}."
            )
        return tuple(sentences)

    def notes(self) -> list[str]:
        notes, count = [], int((self._sizes > 1).sum())
        if count > 1:
            notes.append(
                f"The survey falls into {count} groups with no match between them, each with its own datum."
            )
        if self.solution.put_back:
            which = (
                "The survey"
                if count == 1
                else f"Group {listed([str(g + 1) for g in self.solution.put_back])}"
            )
            notes.append(f"{which} was left as it came, because no transform made it fit better.")
        if idle := [
            self.bodies[n].name
            for n in np.flatnonzero(self.run.fixed & (self._sizes[self.adjustment.groups] == 1))
        ]:
            notes.append(f"Nothing matches the fixed {listed(idle)}, so nothing was aligned to it.")
        return notes
