"""The JSON that `fit` and `align` write, opened and checked for its format."""

import json
from pathlib import Path
from typing import Any

from pcreg.errors import InputError
from pcreg.io.access import damage_reported
from pcreg.io.sources import Address, as_source
from pcreg.io.text import is_comment, read_text

# A reader of the first would take a line's matrix for all of its correction, so drift has its own number.
MATRIX_FORMAT, DRIFT_FORMAT = 1, 2


def document_path(path: str | Path) -> Path:
    path = as_source(path)
    # A web server need not admit that a folder is there.
    is_folder = (isinstance(path, Address) and not path.exists() and not path.suffix) or path.is_dir()
    return path / "transforms.json" if is_folder else path


def read_uncommented(path: Path) -> str:
    return "\n".join("" if is_comment(line) else line for line in read_text(path)[0].split("\n"))


def load_json(path: str | Path) -> dict[str, Any]:
    """The JSON of `fit` or `align`, from its file or from the output folder of `align`."""
    return parse_document(document_path(path), read_uncommented(document_path(path)))


def parse_document(path: Path, content: str) -> dict[str, Any]:
    with damage_reported(path, ValueError, RecursionError):
        document = json.loads(content)
    version = document.get("format") if isinstance(document, dict) else None
    if isinstance(version, int) and version > DRIFT_FORMAT:
        raise InputError(f"{path} is in format {version}, from a newer pcreg; upgrade pcreg to read it")
    entries = (
        document.get("tiles", document.get("fits")) if version in (MATRIX_FORMAT, DRIFT_FORMAT) else None
    )
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(
            f"{path} is not the JSON of `pcreg fit` or `pcreg align`: it lacks fits or tiles of format 1 or 2"
        )
    return document
