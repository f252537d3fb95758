"""The result of `fit`."""

from collections import Counter
from dataclasses import replace
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from pcreg.errors import InputError
from pcreg.fitting import weighted
from pcreg.fitting.batch import Batch
from pcreg.fitting.solutions import Errors, Extras, Solutions, Uncertainty
from pcreg.geometry.motion import displacements, parameter_covariance, propagate
from pcreg.runtime.batches import Chosen, OneOrMany
from pcreg.runtime.devices import Engine
from pcreg.status import Status
from pcreg.transform import Transform, cross_matrix


class Fit(OneOrMany):
    """The solution of one problem, or of a batch along a leading axis. A failed problem's figures are NaN.

    Values for each pair are laid out as the points were: an array, or a list of arrays.
    Errors and covariances are computed when first read. A batch has a length, and its elements are fits.
    """

    def __init__(
        self, model: str, batch: Batch, solutions: Solutions, extras: Extras | None, borrowed: bool
    ) -> None:
        self._batch, self._solutions, self._extras, self._borrowed = batch, solutions, extras, borrowed
        self._single = batch.problems.arrangement == "single"
        # An element takes its errors from its batch, which finds them for all at once.
        self._origin: tuple[Fit, Int[np.ndarray, " chosen"]] | None = None
        self.model = model
        self.method: str = batch.how.method
        self.transform: Transform = self._unbatched(solutions.transform)
        self.status: Any = Status(solutions.status[0]) if self._single else solutions.status
        self.sigma0: Any = self._unbatched(solutions.sigma0)  # the standard deviation of unit weight
        self.iterations: Any = self._unbatched(solutions.iterations)  # 0 for the closed forms
        self.mirrored: Any = self._unbatched(solutions.mirrored)  # a mirror would fit clearly better
        self.weak: Any = self._unbatched(solutions.weak)  # the pairs lie nearly in a line

    @cached_property
    def inliers(self) -> Any:
        """True for the pairs that took part: those of weight above 0 that a robust fit kept."""
        return self._batch.problems.as_given(self._used)

    @property
    def source_errors(self) -> Any:
        """Observed less adjusted source coordinates. NaN for a pair that took no part."""
        return self._batch.problems.as_given(self._errors.source)

    @property
    def target_errors(self) -> Any:
        """Observed less adjusted target coordinates. NaN for a pair that took no part."""
        return self._batch.problems.as_given(self._errors.target)

    @cached_property
    def covariance(self) -> Float[np.ndarray, "*batch 7 7"]:
        """Of tx, ty, tz, then rx, ry, rz (a small turn after R, in radians), then s."""
        centre, covariance = map(self._unbatched, self._uncertainty)
        return parameter_covariance(covariance, centre, self.transform)

    @property
    def covariance_gibbs(self) -> Float[np.ndarray, "*batch 4 4"]:
        """Of the scale and the Gibbs vector (s, a, b, c), as Zeng et al. give it."""
        v = self.transform.gibbs
        jacobian = np.zeros((*v.shape[:-1], 4, 4))
        jacobian[..., 0, 3] = 1
        with np.errstate(invalid="ignore", over="ignore"):
            jacobian[..., 1:, :3] = (np.eye(3) - cross_matrix(v) + v[..., :, None] * v[..., None, :]) / 2
            return propagate(jacobian, self.covariance[..., 3:, 3:])

    def covariance_at(self, points: Float[Any, "... m 3"]) -> Float[np.ndarray, "*batch m 3 3"]:
        """Of these source points once transformed, from the uncertainty of the parameters alone."""
        x, batch = np.asarray(points, np.float64), np.shape(self.sigma0)
        if x.ndim < 2 or x.shape[-1] != 3 or x.shape[:-2] not in ((), batch):
            also = f" or ({batch[0]}, M, 3)" if batch else ""
            raise InputError(f"points must have shape (M, 3){also}; got {x.shape}")
        centre, covariance = map(self._unbatched, self._uncertainty)
        offsets = self.transform.apply(x) - centre[..., None, :]
        return propagate(displacements(offsets), covariance[..., None, :, :])

    @cached_property
    def _used(self) -> Bool[np.ndarray, " pairs"]:
        if self._origin is not None:
            whole, numbers = self._origin
            return whole._used[whole._batch.problems.rows(numbers)]
        if self._batch.problems.weights is not None:
            self._require_same_input()
        return self._batch.problems.used

    @cached_property
    def _errors(self) -> Errors:
        if self._origin is not None:
            whole, numbers = self._origin
            return Errors._make(each[whole._batch.problems.rows(numbers)] for each in whole._errors)
        if self._extras is not None:
            return self._extras.errors
        self._require_same_input()
        return weighted.errors(self._batch.problems, self._batch.how, self._solutions)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        if self._origin is not None:
            whole, numbers = self._origin
            return Uncertainty._make(each[numbers] for each in whole._uncertainty)
        if self._extras is not None:
            return self._extras.uncertainty
        self._require_same_input()
        batch = self._batch
        return weighted.uncertainty(batch.problems, batch.how, self._solutions, Engine.checked(batch.device))

    def _require_same_input(self) -> None:
        """Copying a large input would take as long as fitting it. So fit it again, and compare."""
        if not self._borrowed:
            return
        again, _ = self._batch.solve()
        for now, then in (
            (again.translation, self._solutions.translation),
            (again.sigma0, self._solutions.sigma0),
        ):
            if not np.allclose(now, then, rtol=1e-12, atol=0, equal_nan=True):
                raise InputError(
                    "the arrays given to fit have changed since: "
                    "read errors and covariances before changing them, or give fit a copy"
                )

    def _picked(self, chosen: Chosen) -> "Fit":
        numbers, whole = np.atleast_1d(chosen), self._batch.problems
        problems = whole.subset(numbers, "single" if isinstance(chosen, int) else whole.arrangement)
        solutions = Solutions._make(field[numbers] for field in self._solutions)
        part = Fit(self.model, replace(self._batch, problems=problems), solutions, None, borrowed=False)
        part._origin = self, numbers
        return part

    def _unbatched(self, values: Any) -> Any:
        return values[0] if self._single else values

    def _summary(self) -> dict[str, str]:
        if not self._single:
            counts = Counter(self.status.tolist())
            statuses = ", ".join(f"{counts[code]} {Status(code).name}" for code in sorted(counts))
            solved = self.sigma0[self.status == Status.OK]
            sigma0 = {"median sigma0": f"{np.median(solved):.4g}"} if solved.size else {}
            return {"problems": str(len(self.status)), "status": statuses or "none", **sigma0}
        if self.status != Status.OK:
            return {"status": f"{self.status.name}: {self.status.message}"}
        w, *axis = self.transform.quaternion
        used = self._batch.problems.used
        doubts = {"the frames look mirrored": self.mirrored, "a rotation is weak": self.weak}
        return {
            "status": ", but ".join(["OK", *(doubt for doubt, applies in doubts.items() if applies)]),
            "model": self.model,
            "pairs": f"{used.sum()} of {len(used)}",
            "scale": f"{self.transform.scale:.10g}",
            "rotation": f"{np.degrees(2 * np.arctan2(np.linalg.norm(axis), w)):.6g}°",
            "translation": "  ".join(f"{value:.4f}" for value in self.transform.translation),
            "sigma0": f"{self.sigma0:.4g}",
        }

    def __repr__(self) -> str:
        rows = (f"  {name:<14}{value}" for name, value in self._summary().items())
        return "\n".join([f"Fit by {self.method}", *rows])

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{name}</th><td>{escape(value)}</td></tr>" for name, value in self._summary().items()
        )
        return f"<table><caption>Fit by {self.method}</caption>{rows}</table>"
