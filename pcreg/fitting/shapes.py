"""The few shapes that the kernels which read points are compiled for, and the choice among them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from pcreg.runtime.chunks import PROBLEMS_PER_ROUND, round_size
from pcreg.runtime.devices import Engine

# Pairs in a segment: whole vectors of 4. From 16 up, each length is at most a quarter above the last.
LENGTHS = np.array([4, 8, 12, *(steps << bits for bits in range(2, 12) for steps in (4, 5, 6, 7)), 16_384])
# A small batch takes longer to compile for than to read, so it has fewer choices: length and segments.
_SMALL_CALLS = {16: 256, 256: 16, 2048: 16}
_MOST_SMALL_CALLS = 4
# A call's window must fit within the array, or the points are copied. The longer ones save calls.
_PAIRS_PER_CALL = (262_144, 524_288, 1_048_576, 2_097_152)
# A call costs as much as 3,000 small problems, but its results are cleared in full, used or not.
_SEGMENTS_PER_CALL = (16_384, 32_768)
_PAIRS_PER_ROUND = 32_768  # a call's last round is padded to this
_SEGMENT_COST = 12  # pairs that take as long as starting and ending one segment's sums
_MERGE_COST = 100  # pairs that take as long as merging one segment into its problem, on the host
_SAMPLE = 251  # problems that the choice looks at


class Shape(NamedTuple):
    length: int  # pairs in a segment
    per_call: int  # segments
    per_round: int
    is_large: bool


def segment_counts(
    sizes: Int[np.ndarray, "..."], length: int | Int[np.ndarray, "..."]
) -> Int[np.ndarray, "..."]:
    """An empty problem has one empty segment."""
    return np.maximum((sizes + (length - 1)) // length, 1)


def shape_for(sizes: Int[np.ndarray, " problems"], engine: Engine) -> Shape:
    usual, devices = sizes.sum() / max(len(sizes), 1), len(engine.devices)
    length = 16 if usual <= 128 else 256 if usual < 8192 else 2048
    per_call = _SMALL_CALLS[length]
    most = _MOST_SMALL_CALLS * per_call
    is_large = len(sizes) > most or bool(segment_counts(sizes, length).sum() > most)
    if is_large:
        length = _cheapest_length(sizes)
        (shortest, *longer), total, (few, many) = _PAIRS_PER_CALL, sizes.sum(), _SEGMENTS_PER_CALL
        pairs = max([shortest, *(each for each in longer if total > each + shortest)])
        per_call = min(pairs // length, many if len(sizes) > many else few)
    per_call = -(-per_call // devices) * devices
    per_round = round_size(per_call, min(_PAIRS_PER_ROUND // length, PROBLEMS_PER_ROUND), engine)
    return Shape(length, per_call, per_round, is_large)


def _cheapest_length(sizes: Int[np.ndarray, " problems"]) -> int:
    """Judged on a sample, and on the largest problem, since one that is split brings the host's merging."""
    sample, largest = sizes[:: -(-len(sizes) // _SAMPLE)], sizes.max()
    segments = segment_counts(sample, LENGTHS[:, None]).mean(1)
    segments = np.maximum(segments, sizes.mean() / LENGTHS)
    return int(LENGTHS[np.argmin(segments * (LENGTHS + _SEGMENT_COST + _MERGE_COST * (largest > LENGTHS)))])
