"""The stations and targets of a scanning job, among the points."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, UInt8

from pcreg.io.access import damage_reported
from pcreg.io.alignment import Alignment
from pcreg.io.units import METRE, unit_named
from pcreg.report.scales import rgb

COLOURS = {"station": "#1c2430", "target": "#00d68f", "target left out": "#ff2d2d"}
_BALL_POINTS = 600


@dataclass(frozen=True)
class Mark:
    name: str
    kind: str  # a key of `COLOURS`
    positions: Float[np.ndarray, "2 3"]  # before and after; a target has only the place where it ended


def stored_marks(alignment: Alignment) -> list[Mark]:
    document, marks = alignment.document, []
    with damage_reported(alignment.path, ValueError, TypeError, KeyError, AttributeError, OverflowError):
        across, up = (unit_named(name) or METRE for name in (alignment.unit, document.get("height_unit", "")))
        stretch = [1, 1, up.metres / across.metres if "height_unit" in document else 1]
        for body, entry in zip(alignment.bodies, document["tiles"], strict=True):
            if entry.get("station") is not None and body.correction is not None:
                station = np.array(entry["station"], float).reshape(1, 3)
                marks.append(
                    Mark(body.name, "station", np.r_[station, body.correction.move(station)] * stretch)
                )
        for target in document.get("targets", []):
            if target["position"] is not None:
                is_doubted = any(sighting["role"] == "blunder" for sighting in target["sightings"])
                positions = np.tile(np.array(target["position"], float).reshape(3), (2, 1)) * stretch
                marks.append(
                    Mark(str(target["id"]), "target left out" if is_doubted else "target", positions)
                )
    return marks


def as_balls(
    marks: tuple[Mark, ...], radius: float
) -> tuple[Float[np.ndarray, "2 n 3"], UInt8[np.ndarray, "n 3"]]:
    """Points and their colours, so that in the window a mark switches state with the cloud."""
    ball = np.random.default_rng(0).normal(size=(_BALL_POINTS, 3))
    ball *= radius / np.linalg.norm(ball, axis=1, keepdims=True)
    centres = np.stack([mark.positions for mark in marks], 1)
    colours = rgb(tuple(COLOURS[mark.kind] for mark in marks))
    return (centres[:, :, None] + ball).reshape(2, -1, 3), np.repeat(colours, _BALL_POINTS, 0)
