"""The rider interface, the built-in guarantees, and lapse."""

from .book import Book
from .guarantees import GMMB, GMWB, Contract, ContractPath
from .index_linked import IndexLinked
from .lapse import DynamicLapse, LapseTable, StaticLapse
from .mortality import ImprovementScale, MortalityTable
from .policies import checked_policies
from .rider import Rider
from .synthetic import synthetic_policies

__all__ = [
    "GMMB",
    "GMWB",
    "Book",
    "Contract",
    "ContractPath",
    "DynamicLapse",
    "ImprovementScale",
    "IndexLinked",
    "LapseTable",
    "MortalityTable",
    "Rider",
    "StaticLapse",
    "checked_policies",
    "synthetic_policies",
]
