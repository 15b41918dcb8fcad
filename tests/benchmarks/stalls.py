"""Inputs that are slow to plan or to refuse, for the table of such times in docs/benchmarks.md."""

from contextlib import suppress

import hard

import hybrid_lchs as hl

CASES = {
    "100 words on 20 qubits": lambda: (hard.random_words(100, 20), {"scalable": True}),
    "100 words on 100 qubits": lambda: (hard.random_words(100, 100), {}),
    "1,000 words on 20 qubits": lambda: (hard.random_words(1000, 20), {"scalable": True}),
    "a rod of varying conductivity": lambda: (hard.varying_rod(1024), {}),
    "a dense matrix of 256 × 256": lambda: (hard.dense_matrix(256), {}),
    "a dense jump of 16 × 16": lambda: (hard.dense_jump(16), {}),
    "a dense jump of 64 × 64": lambda: (hard.dense_jump(64), {}),
    "a cavity of 51 levels": lambda: (hard.cavity(51), {}),
    "a density matrix of 12 qubits": lambda: (hard.mixed_state(12), {}),
    "a return probability of 1,000 sites": lambda: (hard.return_probability(1000), {}),
}


def plan_or_refusal(name):
    """Build the problem, and print its plan's cost or nothing if it is refused."""
    arguments, options = CASES[name]()
    with suppress(hl.InputError):
        plan = hl.plan(*arguments, **options, seed=0)
        str(plan)
        print(plan.resources)
