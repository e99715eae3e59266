"""Lévy processes: their distributions, fits, samplers, and option prices with a known error."""

from .calibration import Calibration, calibrate
from .european import PricingModel
from .inverse import InverseCDF
from .mixture import LogisticMixture, NormalMixture
from .models import CGMY, NIG, Brownian, Kou, Merton, TemperedStable, VarianceGamma
from .payoffs import Asian, Call, KnockIn, KnockOut, LookbackCall, LookbackPut, PathPayoff, Put
from .pricing import PriceEstimate, price
from .process import CustomProcess, LevyProcess
from .volatility import implied_volatility

__all__ = [
    "CGMY",
    "NIG",
    "Asian",
    "Brownian",
    "Calibration",
    "Call",
    "CustomProcess",
    "InverseCDF",
    "KnockIn",
    "KnockOut",
    "Kou",
    "LevyProcess",
    "LogisticMixture",
    "LookbackCall",
    "LookbackPut",
    "Merton",
    "NormalMixture",
    "PathPayoff",
    "PriceEstimate",
    "PricingModel",
    "Put",
    "TemperedStable",
    "VarianceGamma",
    "calibrate",
    "implied_volatility",
    "price",
]
