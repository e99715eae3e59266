"""Users' own files: tables of numbers, market histories, and scenarios."""

from .history import read_history
from .scenarios import read_scenarios
from .tables import read_table

__all__ = ["read_history", "read_scenarios", "read_table"]
