"""Show a result: the HTML report that `align` writes, and the viewer."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pcreg.report.job import align
    from pcreg.report.viewer import view, view_ties

__all__ = ["align", "view", "view_ties"]

# Loaded on first use: viewing needs no solver, and aligning needs no viewer.
_HOMES = {"align": "job", "view": "viewer", "view_ties": "viewer"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pcreg.report' has no attribute {name!r}")
    return getattr(import_module(f"pcreg.report.{_HOMES[name]}"), name)
