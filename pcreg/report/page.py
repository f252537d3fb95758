"""Write `report.html`: one file, with nothing to fetch."""

import base64
import hashlib
import shlex
from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from pcreg.io import atomic_write
from pcreg.report import tables, verdict, words
from pcreg.report.areas import find_areas
from pcreg.report.attention import concerns
from pcreg.report.differences import Gaps, differences
from pcreg.report.drift import drift_plots, find_drifts
from pcreg.report.histogram import histogram
from pcreg.report.network_map import network_map
from pcreg.report.section import section_plots
from pcreg.survey.result import Evidence, Survey
from pcreg.version import __version__


def write_report(survey: Survey, evidence: Evidence, path: str | Path) -> None:
    page = words.printable(_template(survey).render(_contents(survey, evidence)))
    with atomic_write(Path(path)) as temporary:
        temporary.write_text(page, encoding="utf-8", newline="\n")


def _contents(survey: Survey, evidence: Evidence) -> dict[str, Any]:
    areas, gaps = find_areas(survey, evidence), Gaps.gather(evidence)
    drifts = find_drifts(survey, evidence) if survey.options.get("by_flight_line") else []
    mapped = {name for area in areas for name in area.outlines}
    return {
        "survey": survey,
        "noun": verdict.noun(survey),
        "verdict": verdict.verdict(survey),
        "concerns": concerns(survey, drifts),
        "loose_limit": verdict.loose_limit(survey),
        "used_pairs": sum(pair.status in verdict.USED for pair in survey.pairs),
        "precisions": sorted(t.sigma for t in survey.tiles if t.status != "fixed" and words.known(t.sigma)),
        "maps": [network_map(survey, evidence, area) for area in areas],
        "unmapped": [tile.name for tile in survey.tiles if tile.name not in mapped],
        "differences": differences(survey, gaps, areas),
        "histogram": gaps and histogram(gaps, survey.unit),
        "section": evidence.section,
        "section_plots": evidence.section and section_plots(evidence.section, survey.unit),
        "drifts": drifts,
        "drift_plots": drift_plots(drifts, survey.unit),
        "tile_table": tables.tile_table(survey),
        "pair_table": tables.pair_table(survey),
        "control_table": tables.point_table(survey, "control"),
        "checks": [p.after for p in survey.control if p.role == "check" and words.known(p.after)],
        "check_table": tables.point_table(survey, "check"),
        "options": _flags(survey.options),
        "version": __version__,
        "made": datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
    }


def _flags(options: dict[str, Any]) -> list[str]:
    """The options that were in force, as they would be typed."""
    flags = []
    for name, value in options.items():
        flag = f"--{name.replace('_', '-')}"
        if value is True:
            flags.append(flag)
        elif value:
            values = value if isinstance(value, list | tuple) else [value]
            flags += [f"{flag} {shlex.quote(str(each))}" for each in values]
    return flags


def _template(survey: Survey) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pcreg.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        distance=lambda value: words.length(value, survey.unit),
        counted=words.counted,
        listed=words.listed,
        sentence=words.sentence,
    )
    folder = files("pcreg.report") / "templates"
    style, script = ((folder / name).read_text(encoding="utf-8") for name in ("report.css", "sort.js"))
    # The page's policy allows this one script, so no file name could ever run as another.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    environment.globals.update(zip=zip, style=style, script=script, digest=digest)
    return environment.get_template("report.html")
