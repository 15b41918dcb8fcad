"""Choosing how finely circuits follow a field, and what that costs in error."""
