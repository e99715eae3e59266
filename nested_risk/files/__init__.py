"""Users' own files: tables of numbers, market histories, scenarios, policies and mortality."""

from .history import read_history
from .mortality import read_improvement, read_mortality
from .policies import read_policies
from .scenarios import read_scenarios
from .tables import read_table

__all__ = [
    "read_history",
    "read_improvement",
    "read_mortality",
    "read_policies",
    "read_scenarios",
    "read_table",
]
