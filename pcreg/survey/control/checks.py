"""Surveyed points as checks on a survey that is not moved."""

import numpy as np

from pcreg.survey.control.points import describe_points, surveyed_points, why_none_lies_on_ground
from pcreg.survey.control.surface import find_surfaces
from pcreg.survey.result import ControlPoint
from pcreg.survey.run import Run


def check_points(run: Run) -> tuple[ControlPoint, ...]:
    """Every point as a check on the bodies as they came."""
    control, surveyed = surveyed_points(run)
    everyone, unmoved = list(range(len(run.bodies))), np.tile(np.eye(4), (len(run.bodies), 1, 1))
    surfaces = find_surfaces(run, surveyed, everyone, unmoved)
    absent = "no tile has smooth ground there"
    if not len(surfaces.point):
        absent += f"; {why_none_lies_on_ground(run, surveyed, everyone, unmoved)}"
    return describe_points(run, control, surfaces, absent)
