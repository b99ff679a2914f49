"""Panels that are larger than memory, read a block of units at a time."""
