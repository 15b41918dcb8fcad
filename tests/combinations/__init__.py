"""Every pair of features, each in at least one call that is checked against SciPy.

`axes.py` has the table of features, `models.py` the problems, and `calls.py` makes the calls.
"""
