"""Average demand with many prices, and automatically debiased effects."""

from .model import SparseDemand

__all__ = ["SparseDemand"]
