"""Models of indices and interest rates, and fitting them to history."""

from .academy import AcademyGenerator
from .base import Market
from .calibration import us_monthly_returns
from .economy import Economy
from .heston import Heston
from .levy import LevyMarket
from .lognormal import BlackScholes, RegimeSwitching
from .rates import BondFund, HullWhite

__all__ = [
    "AcademyGenerator",
    "BlackScholes",
    "BondFund",
    "Economy",
    "Heston",
    "HullWhite",
    "LevyMarket",
    "Market",
    "RegimeSwitching",
    "us_monthly_returns",
]
