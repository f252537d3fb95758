"""A 4×4 matrix as text."""

import re
from pathlib import Path

import numpy as np

from pcreg.errors import InputError
from pcreg.io import text
from pcreg.io.motion import Matrix, require_affine

_SHAPES = ([4, 4, 4, 4], [4, 4, 4], [16], [12])


def parse_matrix(path: Path, content: str) -> Matrix:
    """Four rows of four numbers, or the first three rows, or all in one line, under any title."""
    lines = [
        line
        for line in re.sub(r"[\[\]\"]", " ", content).split("\n")[:1000]
        if re.search(r"\d", line) and not text.is_comment(line)
    ]
    # A comma is first taken to part the numbers, and then as their decimal mark.
    for separators in (r"[\s,;|]+", r"[\s;|]+"):
        rows = [[text.number_in(cell) for cell in re.split(separators, line) if cell] for line in lines]
        while rows and None in rows[0]:
            del rows[0]
        values = [number[0] for row in rows for number in row if number]
        if list(map(len, rows)) in _SHAPES and len(values) == sum(map(len, rows)):
            matrix = np.array([*values, 0, 0, 0, 1][:16]).reshape(4, 4)
            require_affine(matrix, f"the matrix in {path}")
            return matrix
    raise InputError(
        f"{path} is neither a matrix of four rows of four numbers, nor the JSON of `pcreg fit` or `pcreg align`"
    )
