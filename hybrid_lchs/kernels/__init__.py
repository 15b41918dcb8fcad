from hybrid_lchs.kernels.optimized import Optimized
from hybrid_lchs.kernels.rule import Rule
