"""The JSON that `fit` and `align` write, opened and checked for its format."""

import json
from pathlib import Path
from typing import Any

from pcreg.correction.stored import MATRIX_FORMAT, TERMS_FORMAT
from pcreg.errors import InputError
from pcreg.io.access import damage_reported
from pcreg.io.sources import Address, as_source
from pcreg.io.text import is_comment, read_text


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
    if isinstance(version, int) and version > TERMS_FORMAT:
        raise InputError(f"{path} is in format {version}, from a newer pcreg; upgrade pcreg to read it")
    is_known = version in range(MATRIX_FORMAT, TERMS_FORMAT + 1)
    entries = document.get("tiles", document.get("fits")) if is_known else None
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(
            f"{path} is not the JSON of `pcreg fit` or `pcreg align`: it lacks fits or tiles of format 1 to 3"
        )
    return document
