"""Bounds on the errors of steps and of quadrature. docs/method.md has the proofs."""
