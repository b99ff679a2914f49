"""Systems of budget shares: the homothetic translog and the linear almost ideal demand system."""

from .model import ShareSystem

__all__ = ["ShareSystem"]
