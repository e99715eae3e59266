"""The `nested-risk` command."""

from .commands import main

__all__ = ["main"]
