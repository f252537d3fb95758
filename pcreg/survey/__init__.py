"""Whole surveys: files, to footprints, to matched pairs, to one network, to moved files."""

from pcreg.survey.result import Survey

__all__ = ["Survey"]
