"""Markets, variable annuities, their delta hedge, and the grid solver."""

from .calibration import us_monthly_returns
from .contracts import GMMB, GMWB, DynamicLapse, StaticLapse
from .grid import GridSolution
from .hedging import HedgedAnnuity
from .levy_market import LevyMarket
from .markets import BlackScholes, Market, RegimeSwitching
from .scenarios import Scenarios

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
    "Scenarios",
    "StaticLapse",
    "us_monthly_returns",
]
