"""Multivariate shortfall risk: the capital that a system needs, and its allocation."""

from .allocation import allocate, allocate_runs
from .closed_form import exact_allocation
from .losses import (
    AggregateLoss,
    CustomLoss,
    ExponentialLoss,
    Loss,
    MixedLoss,
    QuadraticLoss,
    SeparableLoss,
)
from .models import CompoundPoisson, Gaussian
from .result import Allocation, AllocationRuns

__all__ = [
    "AggregateLoss",
    "Allocation",
    "AllocationRuns",
    "CompoundPoisson",
    "CustomLoss",
    "ExponentialLoss",
    "Gaussian",
    "Loss",
    "MixedLoss",
    "QuadraticLoss",
    "SeparableLoss",
    "allocate",
    "allocate_runs",
    "exact_allocation",
]
