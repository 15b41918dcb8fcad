"""An estimate as a function that autograd, JAX and PyTorch can differentiate."""
