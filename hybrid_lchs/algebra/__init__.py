"""Pauli sums, their spectra, and polynomials in time: what a problem is turned into."""
