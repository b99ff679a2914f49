"""The distribution of demand coefficients in a cross-section, and of the welfare it implies."""

from .model import RandomCoefficients

__all__ = ["RandomCoefficients"]
