"""Operators, states and observables, checked and normalised."""
