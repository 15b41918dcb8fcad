"""Draws, variances and intervals for a weighted sum of bounded values. NumPy and SciPy only."""
