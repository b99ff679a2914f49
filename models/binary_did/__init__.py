"""Difference in differences for a yes-or-no outcome, with effects that differ between units."""

from .model import BinaryDiD

__all__ = ["BinaryDiD"]
