"""Lévy processes: their distributions, samplers, and option prices with a known error."""

from .inverse import InverseCDF
from .mixture import LogisticMixture
from .models import CGMY, NIG, Brownian, Kou, Merton, TemperedStable, VarianceGamma
from .payoffs import Asian, Call, KnockOut, LookbackCall, LookbackPut, PathPayoff, Put
from .pricing import PriceEstimate, price
from .process import CustomProcess, LevyProcess

__all__ = [
    "CGMY",
    "NIG",
    "Asian",
    "Brownian",
    "Call",
    "CustomProcess",
    "InverseCDF",
    "KnockOut",
    "Kou",
    "LevyProcess",
    "LogisticMixture",
    "LookbackCall",
    "LookbackPut",
    "Merton",
    "PathPayoff",
    "PriceEstimate",
    "Put",
    "TemperedStable",
    "VarianceGamma",
    "price",
]
