"""Models of the index, and fitting them to history."""

from .academy import AcademyGenerator
from .base import Market
from .calibration import us_monthly_returns
from .levy import LevyMarket
from .lognormal import BlackScholes, RegimeSwitching

__all__ = [
    "AcademyGenerator",
    "BlackScholes",
    "LevyMarket",
    "Market",
    "RegimeSwitching",
    "us_monthly_returns",
]
