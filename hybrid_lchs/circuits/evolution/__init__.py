"""Circuits for U(k): product formulas, dense unitaries and Fourier modes."""
