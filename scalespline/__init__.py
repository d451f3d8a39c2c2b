"""Smoothing splines and spatial mixed models for surveys too big for memory."""

from scalespline._errors import ScalesplineError, ScalesplineWarning
from scalespline._version import __version__

__all__ = ["ScalesplineError", "ScalesplineWarning", "__version__"]
