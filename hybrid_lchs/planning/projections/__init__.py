"""Choosing the live modes of a projection, and finding the bias that they leave."""
