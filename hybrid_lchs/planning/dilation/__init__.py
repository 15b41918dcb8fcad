"""Dilation: decay through one ancilla that is reset or measured, in place of a sum of unitaries."""
