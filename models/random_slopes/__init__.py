"""Random slopes in a panel: the debiased average ridge, its relatives and its Bayesian twin."""

from .model import RandomSlopes

__all__ = ["RandomSlopes"]
