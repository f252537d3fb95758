"""Keep a match from buying off a misfit in height with a slide in plan.

Where slopes are gentle, a slide of metres mimics a drift or a dome of centimetres, and a rigid match takes
it with great confidence. A true offset leaves no misfit. So where one is left, all that the slide removed may
be more of the same, and the match is that much less sure. Roofs and banks still fix the position, since no
smooth misfit follows them.
"""

import numpy as np
from jaxtyping import Float

from pcreg.geometry.motion import as_motion, displacements
from pcreg.registration.match import Match
from pcreg.solvers.cells.evidence import KEPT_CELLS

_IN_PLAN, _UPWARD = [0, 1, 5, 6], [2, 3, 4]  # among a motion's unknowns
_FEWEST_CELLS, _MOST_CELLS = 100, 4000
_WAVES = 24  # that make up a smooth misfit
_BY_CHANCE = 2.0  # times what noise puts into those waves on average
_HIDDEN = 12.0  # a slide that removes more than this many times what it leaves is less and less a mimic
_LARGEST = 0.05  # in cell sides: no drift or dome that a slide could hide is larger
_MIMICKING = 0.7  # of a slide's effect is smooth; on farmland nearly all is, and in a town a quarter
_OUTLIER = 5.0  # times the median gap


def information_without_slides(match: Match) -> Float[np.ndarray, "7 7"]:
    """The match's own, unless its cells show a smooth misfit that no matrix explains."""
    if len(match.cells.gaps) < _FEWEST_CELLS:
        return match.information
    positions, normals, gaps = (each[:: 1 + len(each) // _MOST_CELLS] for each in match.cells)
    offsets, most = positions - match.centre, _OUTLIER * np.median(np.abs(gaps))
    gaps, waves = gaps.clip(-most, most), np.linalg.qr(_waves(offsets[:, :2]) * normals[:, 2:])[0]
    smooth = ((gaps @ waves) ** 2).sum()
    if (left := smooth - _BY_CHANCE * _WAVES * (gaps @ gaps - smooth) / (len(gaps) - _WAVES)) <= 0:
        return match.information

    # Each slide, with the lift and tilt that hide it best, scaled to move the points alike.
    rows, units = (normals[:, None] @ displacements(offsets))[:, 0], np.sqrt(np.diag(match.metric))
    slides = np.eye(7)[:, _IN_PLAN] * (np.diag(match.information) > 0)[:, None]
    slides[_UPWARD] = -np.linalg.lstsq(rows[:, _UPWARD], rows @ slides)[0]
    slides /= units[_IN_PLAN]
    effects = rows @ slides
    made = (as_motion(match.transform, match.centre) * units)[_IN_PLAN]
    removed = ((waves.T @ effects @ made) ** 2).sum()
    # What the match knows beyond these smooth cells, from trees and walls, holds a slide back as well.
    own, share = effects.T @ effects, min(1, KEPT_CELLS / match.matches)
    beyond, axes = np.linalg.eigh(share * gaps.var() * slides.T @ match.information @ slides - own)
    normal = own + axes * np.maximum(beyond, 0) @ axes.T
    mimics = slides @ np.linalg.lstsq(normal, effects.T @ waves)[0]
    # A slide whose effect is mostly not smooth mimics nothing.
    smooth_share = np.linalg.eigvals(
        np.linalg.lstsq(normal, effects.T @ waves @ waves.T @ effects)[0]
    ).real.max()
    mimics *= min(1, smooth_share / _MIMICKING) ** 4
    hidden = (left + removed) * min(1, _HIDDEN**2 * left / (left + removed)) ** 2
    doubt = min(hidden, len(gaps) * (_LARGEST * match.side) ** 2) * mimics @ mimics.T
    information = np.linalg.solve(np.eye(7) + match.information @ doubt, match.information)
    return (information + information.T) / 2


def _waves(flat: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n waves"]:
    """The slowest cosines over the overlap."""
    flat = flat @ np.linalg.eigh(np.cov(flat.T))[1]
    extents, orders = np.ptp(flat, axis=0) + 1e-30, np.indices((_WAVES, _WAVES)).reshape(2, -1).T
    slowest = orders[np.argsort(np.linalg.norm(orders / extents, axis=1), kind="stable")[:_WAVES]]
    return np.cos(np.pi * ((flat - flat.min(0)) / extents)[:, None] * slowest).prod(2)
