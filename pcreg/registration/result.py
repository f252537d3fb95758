"""What `register` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from pcreg.errors import InputError
from pcreg.geometry.models import in_words
from pcreg.geometry.motion import displacements, parameter_covariance, propagate
from pcreg.registration.change import ChangeMap
from pcreg.registration.match import Match, OnDevice
from pcreg.runtime.batches import Chosen, OneOrMany
from pcreg.status import Status
from pcreg.transform import Transform

_MOST_TOLD = 5  # failures of a batch
# How a batch holds its pairs' fields.
_ARRAYS = "status", "matches", "rms_before", "rms_after", "stable_share", "_centre", "_covariance"
_TUPLES = "undetermined", "reason", "_changes"


@dataclass(frozen=True, eq=False, repr=False)
class Registration(OneOrMany):
    """One pair's result, or a batch's with a leading axis. A failed pair has NaN for its floats.

    A batch has a length, and its elements are the pairs' own results.
    """

    transform: Transform
    status: Any
    undetermined: tuple[Any, ...]  # in words, one entry a direction; for a batch, one tuple a pair
    matches: Any  # the cells that the clouds share
    rms_before: Any  # along the normal, on smooth surfaces
    rms_after: Any
    stable_share: Any  # 0 to 1: how much of the overlap stood still
    reason: Any  # "" for OK; else which test failed, and what to try. For a batch, a tuple of them
    _centre: Float[np.ndarray, "*batch 3"] = field()
    _covariance: Float[np.ndarray, "*batch 7 7"] = field()
    _changes: tuple[ChangeMap | OnDevice, ...] = field()  # one a pair

    @property
    def covariance(self) -> Float[np.ndarray, "*batch 7 7"]:
        """Of tx ty tz, rx ry rz (radians, a small turn after R) and s. Nil in undetermined directions."""
        return parameter_covariance(self._covariance, self._centre, self.transform)

    def covariance_at(self, points: Float[Any, "... 3"]) -> Float[np.ndarray, "... 3 3"]:
        """The covariance of these source points once moved, from the parameters alone."""
        offsets = self.transform.apply(np.atleast_2d(points)) - self._centre[..., None, :]
        covariances = propagate(displacements(offsets), self._covariance[..., None, :, :])
        return covariances[..., 0, :, :] if np.ndim(points) == 1 else covariances

    def changed_at(self, points: Float[Any, "... 3"]) -> Bool[np.ndarray, "..."]:
        """Whether the ground was judged to have moved at these source points. False outside the overlap."""
        points = np.asarray(points, np.float64)
        if points.shape[-1:] != (3,):
            raise InputError(f"points must have shape (M, 3); got {points.shape}")
        with np.errstate(invalid="ignore", over="ignore"):
            moved = self.transform.apply(np.atleast_2d(points))
        maps = (each if isinstance(each, ChangeMap) else each.fetch()[1] for each in self._changes)
        each_pair = zip(
            maps,
            moved.reshape(len(self._changes), moved.size // max(3 * len(self._changes), 1), 3),
            strict=True,
        )
        changed = np.reshape([change.changed_at(own) for change, own in each_pair], moved.shape[:-1])
        return changed[..., 0] if points.ndim == 1 else changed

    def _picked(self, chosen: Chosen) -> "Registration":
        parts = {name: getattr(self, name)[chosen] for name in ("transform", *_ARRAYS)}
        if not isinstance(chosen, int):
            parts |= {name: tuple(getattr(self, name)[n] for n in chosen) for name in _TUPLES}
            return Registration(**parts)
        undetermined, reason, change = (getattr(self, name)[chosen] for name in _TUPLES)
        parts |= {"status": Status(parts["status"]), "matches": int(parts["matches"])}
        return Registration(**parts, undetermined=undetermined, reason=reason, _changes=(change,))

    def __repr__(self) -> str:
        if np.ndim(self.status):
            codes, counts = np.unique(self.status, return_counts=True)
            tally = ", ".join(f"{n} {Status(int(code)).name}" for code, n in zip(codes, counts, strict=True))
            failed = np.flatnonzero(self.status > Status.PARTIAL)
            lines = [f"Registration of {len(self.status)} pairs: {tally}"]
            lines += [
                f"  pair {n}: {Status(self.status[n]).name}, {self.reason[n]}" for n in failed[:_MOST_TOLD]
            ]
            return "\n".join(
                lines + [f"  … and {len(failed) - _MOST_TOLD} more"] * (len(failed) > _MOST_TOLD)
            )
        lines = [f"Registration: {self.status.name} ({self.reason or self.status.message})"]
        if self.matches:
            shift = self._centre - self.transform.inverse().apply(self._centre)
            turn = np.degrees(2 * np.arccos(min(self.transform.quaternion[0], 1)))
            lines += [
                "  shift at the overlap  {:+.4f} {:+.4f} {:+.4f}".format(*shift)
                + f"  ± {np.sqrt(np.trace(self._covariance[:3, :3])):.2g}",
                f"  turn, scale           {turn:.5f}°, {self.transform.scale:.7f}",
                f"  separation            {self.rms_before:.4f} before, {self.rms_after:.4f} after",
                f"  matched cells         {self.matches}",
                f"  stood still           {self.stable_share:.0%} of the overlap",
            ]
        if self.undetermined:
            lines.append(f"  undetermined          {'; '.join(self.undetermined)}")
        return "\n".join(lines)


def summarise(found: Match) -> Registration:
    return Registration(
        found.transform,
        found.status,
        in_words(found.undetermined, found.metric),
        found.matches,
        found.rms_before,
        found.rms_after,
        found.stable_share,
        found.reason,
        found.centre,
        found.covariance,
        (found.on_device or found.change,),
    )


def stack(results: list[Registration]) -> Registration:
    transform = Transform(*map(np.array, zip(*(r.transform.tree_flatten()[0] for r in results), strict=True)))
    return Registration(
        transform,
        undetermined=tuple(result.undetermined for result in results),
        reason=tuple(result.reason for result in results),
        _changes=tuple(result._changes[0] for result in results),
        **{name: np.array([getattr(result, name) for result in results]) for name in _ARRAYS},
    )
