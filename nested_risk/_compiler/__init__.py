"""Trace a NumPy step, differentiate it, and compile it. Nothing here is public."""
