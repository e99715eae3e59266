"""Markets, variable annuities, their delta hedge, and the grid solver."""

from .contracts import GMMB, GMWB, DynamicLapse, Rider, StaticLapse
from .grid import GridSolution
from .hedging import HedgedAnnuity
from .markets import BlackScholes, LevyMarket, Market, RegimeSwitching, us_monthly_returns
from .scenarios import Scenarios
from .valuation import Valuation

__all__ = [
    "GMMB",
    "GMWB",
    "BlackScholes",
    "DynamicLapse",
    "GridSolution",
    "HedgedAnnuity",
    "LevyMarket",
    "Market",
    "RegimeSwitching",
    "Rider",
    "Scenarios",
    "StaticLapse",
    "Valuation",
    "us_monthly_returns",
]
