"""Circuits for U(k): product formulas, dense unitaries, Fourier modes and Dyson series."""
