"""Patches: which wires of a lattice the circuits keep, and what leaving out the rest costs."""
