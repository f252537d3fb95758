"""Clouds with no known pairs."""

from pcreg.registration.api import register
from pcreg.registration.result import Registration

__all__ = ["Registration", "register"]
