"""The table of adaptive shots in docs/benchmarks.md, and their coverage."""

import numpy as np
from problems import PROBLEMS

import hybrid_lchs as hl

# Fast enough to repeat, and of every kind of question.
REPEATED = [
    "spring",
    "skin_effect",
    "pt_qubit",
    "cooling",
    "hydrogen",
    "pinene",
    "rabi",
    "plume",
    "heat",
    "rlc_ladder",
]


def adaptive(runs=100):
    held, extended = [], []
    for make in (each for each in PROBLEMS if each.__name__ in REPEATED):
        problem, question, t, precision = make()
        exact, options = (
            hl.exact(problem, question, t),
            {"shots": "adaptive", "method": "statevector"},
        )
        results = [
            hl.estimate(problem, question, t, precision=precision, seed=seed, **options)
            for seed in range(runs)
        ]
        shots, rounds = np.array([(each.shots, each.to_dict()["rounds"]) for each in results]).T
        own = [each.interval[0] <= exact <= each.interval[1] for each in results]
        held += own
        extended += list(rounds > np.median(rounds))
        cells = [f"{round(n):,}" for n in (np.median(shots), shots.max(), rounds.max(), sum(own))]
        worst = "depends on the pilot"
        if not isinstance(question, hl.Normalized):
            worst = f"{hl.plan(problem, question, t, precision).resources.shots:,}"
        cells.insert(0, worst)
        print("|", " | ".join([make.__name__.replace("_", " "), *cells]), "|", flush=True)
    print(f"{sum(held)} of {len(held)} held, and {sum(extended)} took more rounds than usual.")
