"""Cut a large pair into strips of ground, so that each core can bin its own.

The strips follow from the points alone, so the answer does not depend on the number of cores. A cell that a
cut passes through counts as two, which are a few cells in a hundred.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pcreg.geometry.sampling import Points, thinned
from pcreg.runtime.chunks import shared_spans
from pcreg.runtime.cores import MOST_THREADS, side_by_side

_FEWEST_IN_STRIP = 2**17  # points of both clouds; they take ten times as long as a call does
FEWEST_TO_CUT = 2**19  # in a pair; with fewer, two cores save less than the cut costs
FEWEST_TO_SHARE = 100_000  # in a pass of such a pair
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
        """Copy the source and then the target into `out`, each strip by strip. All hold about as many."""
        total = int(counts.sum())
        clouds, outs = (np.split(each[:total], counts[:1]) for each in (points, out))
        samples = (thinned(cloud, 1 + _SAMPLE * len(cloud) // total) for cloud in clouds)
        places = np.sort(np.concatenate(list(map(_places, samples, along))))
        count = strip_count(total)
        cuts = places[len(places) * np.arange(1, count) // count] if len(places) else np.zeros(count - 1)
        return Strips(
            np.transpose([_sorted(*each, cuts, threads) for each in zip(clouds, outs, along, strict=True)])
        )

    def spans(self, taken: Int[np.ndarray, "2"]) -> list[Int[np.ndarray, "2 2"]]:
        """Of an even sample of so many points. A small one has fewer, wider strips."""
        joined = (len(self.bounds) - 1) // strip_count(int(taken.sum()))
        bounds = self.bounds[::joined] * taken // self.bounds[-1]
        return [bounds[number : number + 2] for number in range(len(bounds) - 1)]


def _places(points: Points, along: Float[np.ndarray, "4"]) -> Float[np.ndarray, " n"]:
    with np.errstate(invalid="ignore", over="ignore"):
        places = points @ along[:3].astype(points.dtype)
        return np.add(places, along[3], out=places)


def _sorted(
    cloud: Points, out: Points, along: Float[np.ndarray, "4"], cuts: Float[np.ndarray, " cuts"], threads: int
) -> Int[np.ndarray, " strips_and_one"]:
    """Fill `out`, and give the strips' bounds in it."""
    pieces = [cloud[span] for span in shared_spans(len(cloud), _PIECE, threads)]

    def rows_by_strip(piece: Points) -> list[Int[np.ndarray, " n"]]:
        places, strips = _places(piece, along), np.zeros(len(piece), np.uint8)
        for cut in cuts:
            strips += (places > cut).view(np.uint8)
        rows = strips.argsort(kind="stable")
        return np.split(rows, strips.searchsorted(np.arange(1, len(cuts) + 1, dtype=np.uint8), sorter=rows))

    rows = side_by_side(rows_by_strip, pieces, threads)
    sizes = np.array([list(map(len, each)) for each in rows])
    ends = sizes.T.cumsum().reshape(-1, len(pieces)).T  # of each piece's rows of each strip

    def copy(number: int) -> None:
        for chosen, end in zip(rows[number], ends[number], strict=True):
            pieces[number].take(chosen, 0, out[end - len(chosen) : end], "clip")

    side_by_side(copy, range(len(pieces)), threads)
    return np.append(0, ends[-1])
