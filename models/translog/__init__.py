"""Translog shares with a semi-elasticity for each product."""

from .model import Translog

__all__ = ["Translog"]
