"""Why a pair has no pose, or only part of one, and what to try."""

from pcreg.solvers.cells.verdict import Failure

REASONS = {
    Failure.OVERLAP: "the clouds share no surface: they lie apart, only abut, or were seen from opposite "
    "sides; if they are in different frames, use the coarse search",
    Failure.PEAK: "no pose brings the surfaces close; check that the clouds show the same place, and if they "
    "start far apart, use the coarse search",
    Failure.SUPPORT: "too little of the overlap agrees to tell this pose from a displaced one; check that "
    "the clouds show the same place, leave out what has changed, or use the coarse search",
    Failure.SCALE: "the scale would change by over a quarter; check the units, or use the coarse search",
    Failure.RIVAL: "two parts of the ground each call for their own pose; leave out the part that moved",
    Failure.SETTLING: "the iteration did not settle; give a better start, or use the coarse search",
}
PLANAR = (
    "the clouds are lines in one plane, as a 2-D scanner gives; such scans are matched only if they are "
    "level, start nearly in place, and the model is rigid, level or shift"
)


def other_scale(ratio: float) -> str:
    size = f"{100 * abs(1 / ratio - 1):.2g}% {'larger' if ratio < 1 else 'smaller'}"
    return f"the source is {size} in scale than the target, which only the model similarity corrects"
