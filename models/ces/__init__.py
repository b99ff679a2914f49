"""The elasticity of substitution, identified by how supply and demand shocks differ in size."""

from .model import CES

__all__ = ["CES"]
