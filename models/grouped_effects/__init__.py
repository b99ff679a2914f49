"""Units in unknown groups, each with its own time effects and its own few slopes."""

from .model import GroupedEffects

__all__ = ["GroupedEffects"]
