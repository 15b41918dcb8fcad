"""Exact changes of variables, which make a problem cheaper and leave its answers alone."""
