"""A family made from the user's own PyMC model."""

from .model import Custom

__all__ = ["Custom"]
