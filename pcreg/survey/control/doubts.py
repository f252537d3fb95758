"""Control that the survey was tied to, and that should not have been believed."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float

from pcreg.io.units import FOOT
from pcreg.survey.control.points import AXES_HINT
from pcreg.survey.result import ControlPoint
from pcreg.survey.run import Run

_WIDE_MISS, _MOST_MISS, _MOST_CHECK_MISS = 3.0, 10.0, 50.0  # in the points' own sigmas, RMS
_FAR_METRES = 2.0  # heights that differ by less say nothing of their unit
_NEAR_RATIO = 0.03


def notes_on_control(
    points: Sequence[ControlPoint], used: Bool[np.ndarray, " n"], sigma: Float[np.ndarray, " n"]
) -> Iterator[str]:
    after = np.array([point.after for point in points], float)
    if used.any() and _WIDE_MISS < (times := _rms((after / sigma)[used])) <= _MOST_MISS:
        yield (
            f"The control points miss the surface by {times:.1f} times their sigma, RMS. They are less "
            "accurate than that, or the survey is bent, or several are wrong."
        )


def _rms(values: Float[np.ndarray, " n"]) -> float:
    return float(np.sqrt(np.mean(values**2)))


def doubts_about_control(
    run: Run, points: Sequence[ControlPoint], used: Bool[np.ndarray, " n"], sigma: Float[np.ndarray, " n"]
) -> Iterator[str]:
    if not used.any():
        return
    before, after = np.array([(point.before, point.after) for point in points], float).T
    checks, unit = np.array([p.role == "check" for p in points]) & np.isfinite(after), run.inputs.frame.unit
    for noun, chosen, most in (("control", used, _MOST_MISS), ("check", checks, _MOST_CHECK_MISS)):
        if chosen.any() and _rms((after / sigma)[chosen]) > most:
            worst = np.flatnonzero(chosen)[np.abs(after[chosen]).argmax()]
            cause = "a fixed tile cannot move to them; also " * bool(run.fixed.any()) + AXES_HINT
            yield (
                f"After the fit, the {noun} points still miss the surface by "
                f"{_rms(after[chosen]):.3g} {unit} RMS, and {points[worst].id} by "
                f"{abs(after[worst]):.3g}; {cause}. "
                "If they are only that accurate, give a sigma."
            )

    surveyed = np.array([point.position[2] for point in points])[used] * run.inputs.stretch[2]
    scanned = surveyed + before[used]
    if np.median(np.abs(before[used])) * run.inputs.frame.metres[0] > _FAR_METRES:
        for factor, theirs in ((FOOT.metres, "ft"), (1 / FOOT.metres, "m")):
            if np.median(np.abs(surveyed * factor - scanned)) < _NEAR_RATIO * np.median(np.abs(before[used])):
                yield (
                    f"The control's heights are {1 / factor:.3g} times the tiles', as if one were in feet "
                    f"and the other in metres; if so, head that column `z ({theirs})`."
                )
