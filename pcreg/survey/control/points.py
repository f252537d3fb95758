"""The surveyed points in the survey's units, and how far the scanned surface is from each."""

import numpy as np
from jaxtyping import Float

from pcreg import io
from pcreg.survey.control.surface import Matrices, Surfaces, find_surfaces
from pcreg.survey.result import ControlPoint
from pcreg.survey.run import Run

AXES_HINT = "check that x is easting and y northing, in the tiles' own CRS and unit"


def surveyed_points(run: Run) -> tuple[io.Control, Float[np.ndarray, "n 3"]]:
    """The control in the files' own units, and its positions in the working coordinates."""
    assert run.control is not None
    control = run.control.converted(run.inputs.frame.metres)
    return control, control.points * run.inputs.stretch


def unit_notes(run: Run) -> list[str]:
    assert run.control is not None
    return run.control.units.notes(str(run.options.control), run.inputs.frame.metres)


def why_none_lies_on_ground(
    run: Run, surveyed: Float[np.ndarray, "n 3"], bodies: list[int], poses: Matrices
) -> str:
    swapped = len(set(find_surfaces(run, surveyed[:, [1, 0, 2]], bodies, poses).point.tolist()))
    if not swapped:
        return AXES_HINT
    return (
        f"with x and y swapped, {swapped} of the {len(surveyed)} points do lie on the tiles, so the northing "
        "seems to come first; head those columns northing and easting, or swap them"
    )


def describe_points(
    run: Run,
    control: io.Control,
    surfaces: Surfaces,
    absent: str,
    after: Float[np.ndarray, " k"] | None = None,
) -> tuple[ControlPoint, ...]:
    """Without each surface's height `after`, nothing has moved and every point is a check."""
    surveyed, all_checks = control.points * run.inputs.stretch, after is None
    before = surfaces.above(surveyed, surfaces.position, np.tile(np.eye(4), (len(run.bodies), 1, 1)))
    after = before if after is None else after
    order = np.argsort(surfaces.point, kind="stable")
    under = np.split(order, np.bincount(surfaces.point, minlength=len(surveyed)).cumsum()[:-1])
    return tuple(
        ControlPoint(
            name,
            "check" if is_check or all_checks else "control",
            position,
            float(before[own].mean()) if len(own) else None,
            float(after[own].mean()) if len(own) else None,
            tuple(dict.fromkeys(run.bodies[body].name for body in surfaces.body[own])),
            "" if len(own) else absent,
        )
        for name, is_check, position, own in zip(
            control.ids, control.is_check, control.points, under, strict=True
        )
    )
