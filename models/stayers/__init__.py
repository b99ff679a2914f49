"""The distribution of marginal effects among units whose regressor barely moves."""

from .model import Stayers

__all__ = ["Stayers"]
