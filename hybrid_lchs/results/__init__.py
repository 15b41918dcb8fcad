"""Recombination and intervals, which make an Estimate."""
