"""The things that move as one: files, the scans of a file, or flight lines across the files."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath

import numpy as np
from jaxtyping import Float

from pcreg.errors import InputError
from pcreg.io.formats.scans import Scan
from pcreg.io.lines import Selector, Span
from pcreg.survey.reading.pieces import Piece

_NAMES_SHOWN = 8


@dataclass(frozen=True, eq=False)
class Body:
    name: str
    pieces: list[Piece]
    selector: Selector | None = None  # which points of its files it holds; None for all
    aliases: tuple[str, ...] = ()  # other names that users may call it, perhaps with its siblings
    sliver: bool = False  # too small to align

    @property
    def reference(self) -> bool:
        return self.pieces[0].file.reference

    @property
    def scan(self) -> Scan | None:
        return self.pieces[0].scan

    @property
    def is_line(self) -> bool:
        return self.selector is not None and self.selector.part is None

    @cached_property
    def span(self) -> Span | None:
        """The GPS time of its first point and of its last, to the second, leaving out strays."""
        spans = [piece.span for piece in self.pieces if piece.span and piece.is_timed]
        return (min(first for first, _ in spans), max(last for _, last in spans)) if spans else None

    @property
    def timed_pieces(self) -> list[Piece]:
        return [piece for piece in self.pieces if piece.kept and piece.is_timed]

    @property
    def count(self) -> int:
        return sum(piece.count for piece in self.pieces)

    @cached_property
    def _shares(self) -> Float[np.ndarray, " pieces"]:
        counts = np.array([piece.count if piece.kept else 1e-9 for piece in self.pieces], float)
        return counts / counts.sum()

    @cached_property
    def centre(self) -> Float[np.ndarray, "3"]:
        return self._shares @ np.array([piece.mean for piece in self.pieces])

    @cached_property
    def metric(self) -> Float[np.ndarray, "7 7"]:
        from pcreg.geometry.models import motion_metric  # it brings JAX, which `check` does without

        spreads = [p.spread + np.outer(p.mean - self.centre, p.mean - self.centre) for p in self.pieces]
        variances, axes = np.linalg.eigh(np.tensordot(self._shares, spreads, 1))
        # Six points with the same spread as the whole body.
        arms = (axes * np.sqrt(3 * np.maximum(variances, 1e-12))).T
        return motion_metric(np.vstack([arms, -arms]))


def files_and_scans(pieces: list[Piece]) -> list[Body]:
    groups = defaultdict(list)
    for piece in pieces:
        groups[piece.file.name, piece.part].append(piece)
    bodies = []
    for (name, part), own in groups.items():
        scan = own[0].scan
        spellings = tuple(filter(None, dict.fromkeys((scan.name, scan.label)))) if scan else ()
        if part is None or scan is None:
            bodies.append(Body(name, own, aliases=spellings))
        else:
            aliases = name, *spellings, *(f"{name}:{label}" for label in spellings[1:])
            bodies.append(Body(f"{name}:{scan.name}", own, Selector(part=part), aliases))
    return bodies


class Names:
    """Finds bodies by name or alias. A path, another letter case or no extension will do, if one fits."""

    def __init__(self, names: Sequence[tuple[str, ...]]) -> None:
        """Each body's own name, and then its aliases."""
        self._own = [own for own, *_ in names]
        self._exact: dict[str, list[int]] = defaultdict(list)
        for number, (_, *aliases) in enumerate(names):
            for alias in aliases:
                self._exact[alias].append(number)
        self._exact |= {name: [number] for number, name in enumerate(self._own)}
        self._loose = defaultdict(set)
        for name in self._exact:
            path = PurePosixPath(name)
            for form in (name, path.name) + (path.stem, name.removesuffix(path.suffix)) * (":" not in name):
                self._loose[form.casefold()].add(name)

    def find(self, given: str, where: str) -> list[int]:
        endings = [*_endings(given), *_endings(str(Path(given).absolute()))]
        if exact := next((ending for ending in endings if ending in self._exact), None):
            return self._exact[exact]
        fits = next(filter(None, (self._loose.get(ending.casefold()) for ending in endings)), set())
        if len(fits) == 1:
            return self._exact[next(iter(fits))]
        choices = sorted(fits) or self._own
        known = ", ".join(choices[:_NAMES_SHOWN]) + ", …" * (len(choices) > _NAMES_SHOWN)
        raise InputError(f"{where} names {given!r}, which is not one of: {known}")


def _endings(path: str) -> list[str]:
    """The path, and then with ever fewer of its folders."""
    parts = path.replace("\\", "/").split("/")
    return [path, *("/".join(parts[first:]) for first in range(len(parts)))]
