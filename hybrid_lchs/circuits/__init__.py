"""Circuits for state preparation, evolution, the Hadamard test and measurement."""
