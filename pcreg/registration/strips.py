"""Cut a large pair into strips of ground, so that each core can bin its own.

The strips follow from the points alone, so the answer does not depend on the number of cores. A cell that a
cut passes through counts as two, which are a few cells in a hundred.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pcreg.geometry.sampling import Points, thinned
from pcreg.runtime.chunks import spans
from pcreg.runtime.cores import MOST_THREADS, side_by_side

_FEWEST_IN_STRIP = 2**16  # points of both clouds; they take several times as long as a call does
FEWEST_TO_CUT = 5 * _FEWEST_IN_STRIP  # in a pair; on two cores, the cut costs fewer what it saves them
FEWEST_TO_SHARE = 3 * _FEWEST_IN_STRIP // 2  # in a pass of such a pair
_SAMPLE = 1024  # points that place the cuts
_PIECE = 32768  # points that stay in the cache, and that BLAS takes on one thread


def strip_count(points: int) -> int:
    """A power of two, which the usual numbers of cores share evenly."""
    return min(1 << max(points // _FEWEST_IN_STRIP, 2).bit_length() - 1, MOST_THREADS)


class Strips(NamedTuple):
    bounds: Int[np.ndarray, "strips_and_one 2"]  # the rows of each cloud at which they begin and end

    @staticmethod
    def cut(
        points: Points,
        counts: Int[np.ndarray, "2"],
        along: Float[np.ndarray, "2 4"],
        out: Points,
        threads: int,
    ) -> "Strips":
        """Copy the source and then the target into `out`, each strip by strip, with equally many in each."""
        clouds, count = np.split(points[: counts.sum()], counts[:1]), strip_count(int(counts.sum()))
        samples = [thinned(cloud, max(_SAMPLE * len(cloud) // counts.sum(), 1)) for cloud in clouds]
        places = np.sort(
            np.concatenate([each @ row[:3] + row[3] for each, row in zip(samples, along, strict=True)])
        )
        cuts = places[len(places) * np.arange(1, count) // count] if len(places) else np.zeros(count - 1)
        pieces = [(which, clouds[which][span]) for which in (0, 1) for span in spans(counts[which], _PIECE)]

        def rows_by_strip(piece: tuple[int, Points]) -> list[Int[np.ndarray, " n"]]:
            which, own = piece
            with np.errstate(invalid="ignore", over="ignore"):
                place = own @ along[which, :3].astype(own.dtype)
            strip = sum((place > cut - along[which, 3]).view(np.uint8) for cut in cuts)
            return [np.flatnonzero(strip == number) for number in range(count)]

        rows = side_by_side(rows_by_strip, pieces, threads)
        sizes, sources = np.array([list(map(len, each)) for each in rows]), -(-counts[0] // _PIECE)
        ends = np.concatenate([each.T.cumsum().reshape(count, -1).T for each in np.split(sizes, [sources])])

        def copy(number: int) -> None:
            which, own = pieces[number]
            for chosen, end in zip(rows[number], ends[number] + which * counts[0], strict=True):
                own.take(chosen, 0, out[end - len(chosen) : end], "clip")

        side_by_side(copy, range(len(pieces)), threads)
        return Strips(np.pad(ends[[sources - 1, -1]].T, ((1, 0), (0, 0))))

    def spans(self, taken: Int[np.ndarray, "2"]) -> list[Int[np.ndarray, "2 2"]]:
        """Of an even sample of so many points. A small one has fewer, wider strips."""
        bounds = (
            self.bounds[:: (len(self.bounds) - 1) // strip_count(int(taken.sum()))] * taken // self.bounds[-1]
        )
        return [bounds[number : number + 2] for number in range(len(bounds) - 1)]
