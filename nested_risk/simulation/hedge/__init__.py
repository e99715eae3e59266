"""What the hedger holds, and the ledger that turns its positions into a loss."""

from .strategy import Hedge

__all__ = ["Hedge"]
