"""Kernels: ways to choose the nodes k_j and weights c_j. See docs/kernels.md."""

from hybrid_lchs.kernels.optimized import Optimized
from hybrid_lchs.kernels.rule import Rule

__all__ = ["Optimized", "Rule"]
