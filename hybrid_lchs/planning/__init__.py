"""The error budget, the choice of evolution and the pair sampler, which make a Plan."""
