"""Users' own files: tables of numbers, and scenarios."""

from .scenarios import read_scenarios
from .tables import read_table

__all__ = ["read_scenarios", "read_table"]
