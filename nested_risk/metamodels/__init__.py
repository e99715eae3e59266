"""Regressions and neural networks that stand in for the inner simulation."""

from .base import Metamodel, load_metamodel
from .deltanet import DeltaNet
from .networks import FNN, LSTM, RNN
from .regressions import MLR, QPR

__all__ = ["FNN", "LSTM", "MLR", "QPR", "RNN", "DeltaNet", "Metamodel", "load_metamodel"]
