"""Plumbing that the parts of the package share. Nothing here is public."""
