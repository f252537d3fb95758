"""Register point clouds in batches. The names in `__all__` are the whole public interface."""

import sys
from contextlib import nullcontext
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pcreg.errors import PcregWarning
from pcreg.runtime.garbage import uncollected
from pcreg.status import Status
from pcreg.version import __version__

if TYPE_CHECKING:
    from pcreg import solvers
    from pcreg.fitting import Fit, fit
    from pcreg.io import Cloud, read
    from pcreg.io.applying import apply
    from pcreg.pipeline import align, check
    from pcreg.registration import Registration, register
    from pcreg.survey import Survey
    from pcreg.survey.quality.result import Quality
    from pcreg.survey.targets.api import fit_targets
    from pcreg.survey.targets.result import TargetFit
    from pcreg.transform import Transform
    from pcreg.viewer import view

__all__ = [
    "Cloud",
    "Fit",
    "PcregWarning",
    "Quality",
    "Registration",
    "Status",
    "Survey",
    "TargetFit",
    "Transform",
    "__version__",
    "align",
    "apply",
    "check",
    "fit",
    "fit_targets",
    "read",
    "register",
    "solvers",
    "view",
]

# Loaded on first use, so that `pcreg --help` does not wait for JAX or Open3D.
_HOMES = {
    "Cloud": "io",
    "Fit": "fitting",
    "Quality": "survey.quality.result",
    "Registration": "registration",
    "Survey": "survey",
    "TargetFit": "survey.targets.result",
    "Transform": "transform",
    "align": "pipeline",
    "apply": "io.applying",
    "check": "pipeline",
    "fit": "fitting",
    "fit_targets": "survey.targets.api",
    "read": "io",
    "register": "registration",
    "view": "viewer",
}


def __getattr__(name: str) -> Any:
    if name == "solvers":
        return _imported("pcreg.solvers")
    if name not in _HOMES:
        raise AttributeError(f"module 'pcreg' has no attribute {name!r}")
    return getattr(_imported(f"pcreg.{_HOMES[name]}"), name)


def _imported(name: str) -> Any:
    with nullcontext() if name in sys.modules else uncollected():
        return import_module(name)


def __dir__() -> list[str]:
    return __all__
