"""Checks the user's operators and states, and turns them into an `Equation`.

An input is first *read*, which checks it by itself, and then *placed* on the problem's *register*,
which is its list of wires. A `name` argument is what error messages call the input. A *word* is a
Pauli string, such as X₀Z₂.
"""
