"""Readers for users' files and for Pauli sums as text."""
