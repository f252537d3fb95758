"""The scans of an E57 or PTX file: each has a name and a pose, and may be moved by itself."""

from collections import Counter
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pcreg.io.sources import as_source


class Scan(NamedTuple):
    name: str
    pose: Float[np.ndarray, "4 4"]  # from the scanner's frame to the file's; its shift is the station
    label: str = ""  # as the file has it, which is how the scanner's software writes it in a table


def scans_in(path: str | Path) -> list[Scan]:
    """In the order of their `part` numbers. Other formats have none."""
    kind = as_source(path).suffix.lower()
    return import_module(f"pcreg.io.formats{kind}").scans(as_source(path)) if kind in (".e57", ".ptx") else []


def distinct_names(given: Sequence[str]) -> list[str]:
    """Names that can be typed as one word of a command. A scan's number stands in for none, or for a twin."""
    tidy = [" ".join(name.replace("/", "_").replace("\\", "_").split()) for name in given]
    uses = Counter(name.casefold() for name in tidy)
    names = [
        name if name and uses[name.casefold()] == 1 else f"{name}-{number}".lstrip("-")
        for number, name in enumerate(tidy, 1)
    ]
    if len({name.casefold() for name in names}) == len(names):
        return names
    return [f"{name}-{number}" for number, name in enumerate(names, 1)]
