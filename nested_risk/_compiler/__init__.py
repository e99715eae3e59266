"""Trace a NumPy step, differentiate it, and compile it. Nothing here is public."""

from . import functions as functions  # Fills the tracer's table of NumPy's functions
