"""What `pcreg.align` returns."""

from dataclasses import dataclass

from pcreg.survey.findings import ControlPoint as ControlPoint
from pcreg.survey.findings import Findings
from pcreg.survey.findings import Pair as Pair
from pcreg.survey.findings import Tile as Tile
from pcreg.survey.text import as_text, remarks_on


@dataclass(frozen=True, repr=False)
class Survey(Findings):
    """An aligned survey: its `tiles`, `pairs` and `control`, and how well they fit. It prints as a table."""

    def __repr__(self) -> str:
        remarks = [remark for _, remark in remarks_on(self)] + [f"warning: {each}" for each in self.doubts]
        return "\n".join([as_text(self), *(each if each.isprintable() else ascii(each) for each in remarks)])
