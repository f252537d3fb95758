"""Each scanner's calibration as it was applied, and how well the data fix it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from pcreg.correction.pose import Calibration
from pcreg.network.gaps import Ties
from pcreg.network.recording.term import BORESIGHT_KIND, Navigation
from pcreg.network.solver import Solved, factorised
from pcreg.survey.result import Scanner

_ANGLES = ("roll", "pitch", "heading")
# The fit expects angles like those that it can see. Their sigmas must not, so they get this prior instead.
_ANY_BORESIGHT = np.radians(1.0)
_SEEMING_FACTOR = 2.0  # what noise would seem to show is known only roughly, so twice that is taken off
_LOOSE_DEGREES = 0.1  # about as much as an uncalibrated scanner is out


def scanners_of(solved: Solved) -> tuple[Scanner, ...]:
    """Those whose attitude was measured. None is calibrated under a model that forbids tilts."""
    model = solved.model
    number, term = next((n, each) for n, each in enumerate(model.terms) if isinstance(each, Navigation))
    count, first = len(Calibration._fields), int(model.starts[number])
    measured = [index for index, each in enumerate(term.scanners) if each.measured]
    sizes, prior_size = model.sizes.copy(), _ANY_BORESIGHT * term.radius
    sizes[:, sum(len(each.kinds) for each in model.terms[:number]) + BORESIGHT_KIND] = prior_size
    wide = replace(model, found_sizes=sizes)
    if not measured or not wide.free[first]:
        return ()

    columns, equations = first + np.arange(count * len(measured)), factorised(wide, solved.equations.evidence)
    probes = np.zeros((model.width, len(columns)))
    probes[columns, np.arange(len(columns))] = 1
    # What the narrower prior held back is part of the error of the value that was applied.
    withheld = equations.step(solved.residuals, model.values)[columns]
    covariances = equations.solve(probes)
    variances = covariances[columns].diagonal()
    real = 1 - _SEEMING_FACTOR * ((_from_noise(solved) @ covariances) ** 2).sum(0) / (variances + 1e-300)
    variances = np.minimum(variances / np.maximum(real, 1e-9), np.maximum(variances, prior_size**2))
    sigmas = np.sqrt(variances + withheld**2).reshape(-1, count) / term.units
    return tuple(
        _scanner(
            term.scanners[index].channel, Calibration(*term.calibrations[index]), Calibration(*sigmas[index])
        )
        for index in measured
    )


def _from_noise(solved: Solved) -> sparse.csr_array:
    """Rows like the errors of the gaps' directions, by which a level field seems to show a sideways shift."""
    ties = solved.observations[0]
    assert isinstance(ties, Ties)
    gaps = ties.gaps
    errors = np.cross(gaps.direction, np.random.default_rng(0).normal(size=gaps.direction.shape))
    return replace(ties, gaps=replace(gaps, direction=errors * gaps.fields["tilt"][:, :1])).design(
        solved.model
    )


def _scanner(channel: int, values: Calibration, sigmas: Calibration) -> Scanner:
    angles, spreads = np.degrees(values[:3]), np.degrees(sigmas[:3])
    loose = tuple(name for name, sigma in zip(_ANGLES, spreads, strict=True) if sigma > _LOOSE_DEGREES)
    if not any(values[3:]):
        return Scanner(channel, angles, spreads, loose)
    return Scanner(
        channel,
        angles,
        spreads,
        loose,
        lever_arm=np.array([values.forward, values.right]),
        lever_arm_sigma=np.array([sigmas.forward, sigmas.right]),
        range_offset=float(values.range_offset),
        range_offset_sigma=float(sigmas.range_offset),
        angle_scale=float(values.angle_scale),
        angle_scale_sigma=float(sigmas.angle_scale),
    )


_REMEDIES = {
    "roll": "follow one line in both directions",
    "pitch": "follow one line in both directions, over roofs or slopes",
    "heading": "follow two lines side by side, over roofs or slopes",
}


def notes_on(scanners: tuple[Scanner, ...]) -> Iterator[str]:
    for scanner in scanners:
        if loose := scanner.undetermined:
            whose = f"scanner {scanner.channel}" if len(scanners) > 1 else "the scanner"
            yield (
                f"This path and this ground cannot fix the {' or '.join(loose)} of {whose}'s boresight, so "
                f"do not take it for a calibration. To fix it, {_REMEDIES[loose[-1]]}."
            )
