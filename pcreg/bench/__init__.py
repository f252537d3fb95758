"""Measure `fit` and `register` on this machine, beside what a user would otherwise run."""

from pcreg.bench.rows import Measurements, Row
from pcreg.bench.suite import measure

__all__ = ["Measurements", "Row", "measure"]
