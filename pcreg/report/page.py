"""The report of `align`."""

from pathlib import Path
from typing import Any

from pcreg.report import tables, targets, verdict, words
from pcreg.report.areas import find_areas
from pcreg.report.attention import concerns
from pcreg.report.change import change_maps
from pcreg.report.concerns import faults
from pcreg.report.differences import differences
from pcreg.report.drift import line_plots
from pcreg.report.exhibits import Evidence
from pcreg.report.histogram import histogram
from pcreg.report.network_map import network_map
from pcreg.report.recordings import path_plots, scanner_table
from pcreg.report.render import flags, write_page
from pcreg.report.section import section_plots
from pcreg.report.volumes import change_figure
from pcreg.survey.result import Survey


def write_report(survey: Survey, evidence: Evidence, path: str | Path) -> None:
    units = words.Units(survey.unit, survey.height_unit, survey.metres_per_unit, survey.crs)
    write_page("align.html", _contents(survey, evidence, units), units, path)


def _contents(survey: Survey, evidence: Evidence, units: words.Units) -> dict[str, Any]:
    areas, found = find_areas(survey, evidence), evidence.measurement
    mapped = {name for area in areas for name in area.outlines}
    return {
        "survey": survey,
        "noun": verdict.noun(survey),
        "verdict": verdict.verdict(survey),
        "concerns": concerns(survey, found, units),
        "loose_limit": verdict.loose_limit(survey),
        "used_pairs": sum(pair.status in verdict.USED for pair in survey.pairs),
        "precisions": sorted(t.sigma for t in survey.tiles if t.status != "fixed" and words.known(t.sigma)),
        "maps": [network_map(survey, evidence, area) for area in areas],
        "unmapped": [tile.name for tile in survey.tiles if tile.name not in mapped],
        "found": found,
        "differences": found and differences(found, areas, faults(found, units), units),
        "change": evidence.difference and change_figure(evidence.difference, areas, units),
        "histogram": found and histogram(found.sizes, survey.unit),
        "changes": change_maps(survey, evidence),
        "changed_pairs": sum(map(verdict.has_changed, survey.pairs)),
        "section": evidence.section,
        "section_plots": evidence.section and section_plots(evidence.section, survey.unit),
        "lines": found and line_plots(found.timelines, evidence.drifts, survey.unit),
        "path_plots": path_plots(evidence.paths, survey.unit),
        "has_paths": bool(evidence.paths),
        "scanner_table": scanner_table(survey.scanners, survey.unit),
        "tile_table": tables.tile_table(survey, units),
        "pair_table": tables.pair_table(survey, found, units),
        "target_table": targets.target_table(survey, units),
        "doubted_targets": any(map(targets.is_doubted, survey.targets)),
        "diamond": targets.DIAMOND,
        "control_table": tables.point_table(survey.control, "control", units),
        "checks": [p.after for p in survey.control if p.role == "check" and words.known(p.after)],
        "check_table": tables.point_table(survey.control, "check", units),
        "options": flags(survey.options),
    }
