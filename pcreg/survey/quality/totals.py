"""Add the sheets' records up, one at a time, into the survey's measurement."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from pcreg.survey.quality.domes import sag
from pcreg.survey.quality.figures import Measurement, PairFigures, Pixels, Place
from pcreg.survey.quality.overlaps import SHEET
from pcreg.survey.quality.sheets import Member, Sheet
from pcreg.survey.quality.tally import PATCH, PLACES_APART, Tally, worst_apart
from pcreg.survey.quality.timelines import timeline
from pcreg.survey.running.workspace import Record

WORST_OF_SURVEY, WORST_OF_PAIR = 10, 3
_LEAST_CELLS_OF_PAIR = 4  # two tiles that abut share a cell here and there, by chance


class Totals:
    def __init__(
        self, names: list[str], members: dict[int, Member], side: float, cells_per_pixel: int
    ) -> None:
        self._names, self._members, self._side, self._step = names, members, side, cells_per_pixel
        self._tallies: dict[tuple[int, int], Tally] = {}
        self._places: dict[tuple[int, int], list[list[float]]] = defaultdict(list)
        self._patches: dict[tuple[int, int], list[np.ndarray]] = defaultdict(list)
        self._stretches: dict[int, np.ndarray] = {}
        self._mapped_sizes: list[np.ndarray] = []
        self._coverage = np.zeros(2, int)  # the cells that were measured, and those of the overlap
        self._centres: list[np.ndarray] = []
        self._means: list[np.ndarray] = []
        self._sheets: dict[tuple[int, int], str] = {}

    def add(self, sheet: Sheet, record: Record) -> None:
        if not len(record["ends"]):
            return
        self._sheets[sheet.place] = sheet.key
        for number, (first, second) in enumerate(record["ends"].tolist()):
            tally = Tally(*(record[name][number] for name in ("counts", "sums", "sizes")))
            so_far = self._tallies.get((first, second))
            self._tallies[first, second] = tally if so_far is None else so_far + tally
            patches = record["patches"]
            self._patches[first, second].append(patches[(patches[:, 3:] == (first, second)).all(1), :3])
        for place in record["places"].tolist():
            self._places[int(place[3]), int(place[4])].append(place)
        for body, sums in zip(record["lines"].tolist(), record["stretches"], strict=True):
            self._stretches[body] = self._stretches.get(body, 0) + sums
        self._mapped_sizes = [sum(self._mapped_sizes, record["mapped_sizes"])]
        self._coverage += record["coverage"]
        in_sheet = (np.array(np.divmod(record["pixel"], SHEET))[::-1].T + 0.5) * self._step
        self._centres.append((np.array(sheet.place) * SHEET + in_sheet) * self._side)
        self._means.append(record["pixel_means"])

    def measurement(self) -> Measurement | None:
        ends = sorted(
            pair for pair, tally in self._tallies.items() if tally.counts[0] >= _LEAST_CELLS_OF_PAIR
        )
        if not ends:
            return None
        states = len(self._means[0])
        # Copies that were moved apart and put back together have proved something.
        copies = {pair for pair in ends if states == 1 and self._tallies[pair].is_copy}
        counted = [pair for pair in ends if pair not in copies]
        whole = sum((self._tallies[pair] for pair in counted), Tally.empty(states))
        overall = whole.figures(self._side, self._worst(counted, WORST_OF_SURVEY))
        area, overlap_area = (
            self._coverage * self._side**2
        ).tolist()  # ground under three bodies counts once
        limits = [member.roughest for member in self._members.values()]
        lines = [
            timeline(self._names[body], course, sums)
            for body, sums in sorted(self._stretches.items())
            if (course := self._members[body].course)
        ]
        return Measurement(
            cell=self._side,
            roughest=(min(limits), max(limits)),
            overall=replace(overall, area=area, overlap_area=overlap_area),
            pairs=tuple(self._pair(pair, pair in copies) for pair in ends),
            sizes=whole.sizes,
            mapped_sizes=self._mapped_sizes[0],
            pixels=Pixels(np.concatenate(self._centres), np.hstack(self._means), self._step * self._side),
            timelines=tuple(filter(None, lines)),
            sheets=self._sheets,
            sags={
                (self._names[a], self._names[b]): sag(np.concatenate(self._patches[a, b])) for a, b in ends
            },
        )

    def _pair(self, ends: tuple[int, int], is_copy: bool) -> PairFigures:
        figures = self._tallies[ends].figures(self._side, self._worst([ends], WORST_OF_PAIR))
        return PairFigures(
            **vars(figures), source=self._names[ends[0]], target=self._names[ends[1]], copy=is_copy
        )

    def _worst(self, pairs: list[tuple[int, int]], most: int) -> tuple[Place, ...]:
        places: Float[np.ndarray, "n 5"] = np.reshape(
            [p for pair in pairs for p in self._places[pair]], (-1, 5)
        )
        chosen = places[worst_apart(places[:, :3], PLACES_APART * PATCH * self._side, most)].tolist()
        return tuple(Place(x, y, dz, self._names[int(a)], self._names[int(b)]) for x, y, dz, a, b in chosen)
