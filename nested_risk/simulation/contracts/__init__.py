"""The rider interface, the built-in guarantees, and lapse."""

from .guarantees import GMMB, GMWB, Contract, ContractPath
from .lapse import DynamicLapse, StaticLapse
from .rider import Rider

__all__ = ["GMMB", "GMWB", "Contract", "ContractPath", "DynamicLapse", "Rider", "StaticLapse"]
