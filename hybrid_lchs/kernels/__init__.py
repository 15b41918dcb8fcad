"""Kernels: ways to choose the nodes k_j and weights c_j. See docs/kernels.md."""

from hybrid_lchs.kernels.families import ApelBerntson, Beta, Cauchy, Glue, LowSomma
from hybrid_lchs.kernels.from_function import FromFunction
from hybrid_lchs.kernels.optimized import Optimized
from hybrid_lchs.kernels.rule import Rule

__all__ = [
    "ApelBerntson",
    "Beta",
    "Cauchy",
    "FromFunction",
    "Glue",
    "LowSomma",
    "Optimized",
    "Rule",
]
