"""Fill a template and write it: one file, with nothing to fetch."""

import base64
import hashlib
import shlex
from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from pcreg.io import atomic_write
from pcreg.report import words
from pcreg.report.scales import UNMEASURED
from pcreg.survey.quality.overlaps import STEEPEST_DEGREES
from pcreg.version import __version__


def write_page(template: str, contents: dict[str, Any], units: words.Units, path: str | Path) -> None:
    made = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
    page = _environment(units).get_template(template).render(contents, units=units, made=made)
    with atomic_write(path) as temporary:
        temporary.write_text(words.printable(page), encoding="utf-8", newline="\n")


def flags(options: dict[str, Any]) -> list[str]:
    """The options that were in force, as they would be typed."""
    typed = []
    for name, value in options.items():
        flag = f"--{name.replace('_', '-')}"
        if value is True:
            typed.append(flag)
        elif value:
            values = value if isinstance(value, list | tuple) else [value]
            typed += [f"{flag} {shlex.quote(str(each))}" for each in values]
    return typed


def _environment(units: words.Units) -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pcreg.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        distance=lambda value: words.length(value, units.unit),
        side=lambda value: f"{value:g}\N{NO-BREAK SPACE}{units.unit}",
        area=lambda value: f"{words.area(value)}\N{NO-BREAK SPACE}{units.unit}²",
        counted=words.counted,
        listed=words.listed,
        sentence=words.sentence,
    )
    folder = files("pcreg.report") / "templates"
    style, script = ((folder / name).read_text(encoding="utf-8") for name in ("report.css", "sort.js"))
    # The page's policy allows this one script, so no file name could ever run as another.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    environment.globals.update(zip=zip, style=style, script=script, digest=digest, version=__version__)
    environment.globals.update(unmeasured=UNMEASURED, steepest=STEEPEST_DEGREES)
    return environment
