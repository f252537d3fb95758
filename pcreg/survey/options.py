"""The options of `align`, checked."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Integral
from pathlib import Path
from typing import Any

from pcreg import io
from pcreg.errors import InputError, checked_classes, require_choice
from pcreg.io.sources import Address, as_source

_SWITCHES = ("coarse", "by_flight_line", "no_write", "drift", "same_crs", "warp")
_FILES = {"pairs": "a table", "control": "a table", "targets": "a table", "exclude": "a GeoJSON file"}


@dataclass(frozen=True)
class Options:
    fixed: tuple[str, ...] = ()
    model: str = "rigid"
    pairs: str | None = None
    coarse: bool = False
    by_flight_line: bool = False
    control: str | None = None
    classes: tuple[int, ...] | None = None
    unit: str | None = None
    workers: int | None = None
    scheduler: str | None = None
    no_write: bool = False
    device: str = "auto"
    precision: str = "float64"
    exclude: str | None = None
    drift: bool = False
    targets: str | None = None
    same_crs: bool = False
    trajectory: tuple[str, ...] = ()
    warp: bool = False

    @staticmethod
    def checked(*, fixed: Any = None, classes: Any = None, **given: Any) -> "Options":
        for name in _SWITCHES:
            given[name] = bool(given.get(name))
        if wrong := [path for path in as_list(given.get("trajectory")) if not io.is_path(path)]:
            raise InputError(
                f"trajectory must be the paths of files or folders; got {type(wrong[0]).__name__}"
            )
        given["trajectory"] = tuple(map(_word, as_list(given.get("trajectory"))))
        given["drift"] |= bool(given["trajectory"])
        given["by_flight_line"] |= given["drift"]
        for name, kind in _FILES.items():
            if not isinstance(path := given.get(name), str | os.PathLike | None):
                raise InputError(f"{name} must be the path of {kind}; got {type(path).__name__}")
            given[name] = None if path is None else _word(path)
        options = Options(fixed=tuple(map(_word, as_list(fixed))), classes=checked_classes(classes), **given)

        if options.warp and options.drift:
            raise InputError(
                "--warp bends a body in space, and --drift or --trajectory in time, so "
                "each would take the other's error for its own; give one of them"
            )
        if options.unit is not None:
            io.parse_unit(options.unit)
        workers = options.workers
        if workers is not None and (not isinstance(workers, Integral) or not 1 <= int(workers) <= 1024):
            raise InputError(f"workers must be a whole number from 1 to 1024; got {workers!r}")
        if workers is not None and options.scheduler is not None:
            raise InputError("give workers to start a cluster, or a scheduler to join one, but not both")
        return options

    @staticmethod
    def among(arguments: Mapping[str, Any]) -> "Options":
        """Those of a function's arguments that are options, checked."""
        return Options.checked(**{f.name: arguments[f.name] for f in fields(Options) if f.name in arguments})

    def require_engine(self) -> None:
        """Check the options of the matching. That loads JAX, so a run that matches nothing skips it."""
        from pcreg.geometry.models import MODELS
        from pcreg.runtime.devices import DEVICES, PRECISIONS, Engine

        require_choice("model", self.model, MODELS)
        require_choice("device", self.device, DEVICES)
        require_choice("precision", self.precision, PRECISIONS)
        if self.scheduler is None:
            Engine.checked(self.device, self.precision)

    @property
    def side_files(self) -> list[Path]:
        """The inputs that are not clouds."""
        return [
            as_source(path) for path in (*(getattr(self, name) for name in _FILES), *self.trajectory) if path
        ]

    def as_dict(self) -> dict[str, Any]:
        return {name: list(v) if isinstance(v, tuple) else v for name, v in asdict(self).items()}


def _word(value: Any) -> str:
    """A URL becomes an address, which reads as the same word but for its secrets."""
    if not io.is_path(value):
        return str(value)
    source = as_source(value)
    return source if isinstance(source, Address) else os.fspath(source if "://" in str(value) else value)


def as_list(values: Any) -> list[Any]:
    """One value or many, as a list."""
    if values is None:
        return []
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
