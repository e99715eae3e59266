"""Tail risk by Monte Carlo."""

from importlib.metadata import version

from ._core.display import AccuracyWarning
from ._core.parallel import limit_threads

__version__ = version("nested_risk")
__all__ = ["AccuracyWarning", "limit_threads"]
