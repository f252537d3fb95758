"""Tell when what is left between two bodies is a dome or a bowl, as a wrong lens model makes."""

import numpy as np
from jaxtyping import Float

from pcreg.errors import listed
from pcreg.survey.quality.figures import Measurement

_FEWEST_PATCHES, _MOST_PATCHES = 30, 3000
_ROUNDS = 12
_LEFT = 0.5  # of the misfit that a plane leaves, at most; a pit or a pile is not half explained by a bowl
_LEAST_METRES = 0.03  # of sag; no surveyor would unbend less


def sag(patches: Float[np.ndarray, "n 3"]) -> float:
    """How far the middle of these (x, y, difference) stands above their rim; 0 unless they lie on a curve."""
    if len(patches) < _FEWEST_PATCHES:
        return 0.0
    x, y, differences = patches[:: 1 + len(patches) // _MOST_PATCHES].T
    x, y = np.array([x - x.mean(), y - y.mean()]) / max(x.std(), y.std())
    terms = np.c_[np.ones(len(x)), x, y, x * x, x * y, y * y]
    flat, curved = (_fitted(terms[:, :count], differences) for count in (3, 6))
    before, after = (np.quantile(np.abs(differences - each), (0.5, 0.75)) for each in (flat, curved))
    if (after >= _LEFT * before).any():
        return 0.0
    bend = curved - terms[:, :3] @ np.linalg.lstsq(terms[:, :3], curved)[0]
    return float(np.copysign(np.ptp(bend), -bend @ (x * x + y * y)))


def _fitted(terms: Float[np.ndarray, "n k"], values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Under Cauchy's loss, so that what really changed has no say."""
    fitted = np.full(len(values), np.median(values))
    for _ in range(_ROUNDS):
        misses = np.abs(values - fitted)
        roots = 1 / np.hypot(2 * np.median(misses) + 1e-9, misses)
        fitted = terms @ np.linalg.lstsq(terms * roots[:, None], values * roots)[0]
    return fitted


def domed_pairs(found: Measurement | None, metres_per_unit: float) -> dict[tuple[str, str], float]:
    """By their names, the deepest first."""
    sags = sorted(found.sags.items() if found else (), key=lambda each: -abs(each[1]))
    return {names: size for names, size in sags if abs(size) * metres_per_unit > _LEAST_METRES}


def notes_on_domes(domed: dict[tuple[str, str], float], unit: str) -> list[str]:
    if not domed:
        return []
    ((source, target), size), *others = domed.items()
    also = f" So are {listed([' and '.join(names) for names, _ in others])}." if others else ""
    return [
        f"{source} is bent against {target}, in a {'dome' if size > 0 else 'bowl'} of {abs(size):.2f} {unit} "
        f"from middle to rim.{also} That is usual in photogrammetry, and no change of the ground; "
        "align --warp takes it out."
    ]
