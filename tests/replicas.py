"""Many seeded repetitions of one plan, for tests of coverage."""

from functools import cache

import numpy as np
import pennylane as qml

import hybrid_lchs as hl
from hybrid_lchs.execution.readout import outcome, sampled
from hybrid_lchs.execution.statevector_backend import _States
from hybrid_lchs.execution.tally import Source


def simulated(plan, runs):
    """Estimates from fresh draws and shots. Each circuit's distribution is computed only once."""
    tests, results = plan._experiment.tests, []
    probabilities = cache(
        _States(qml.device("lightning.qubit", wires=tests.ancilla), tests).probabilities
    )
    for seed in range(runs):
        replica, rng = hl.Plan(plan._experiment, seed), np.random.default_rng([seed, 1])
        replica._record = {**plan._record, "seed": seed}
        tally = hl.Tally(replica)
        found = {
            key: outcome(tests, key, shots, [sampled(probabilities(key), shots, rng)])
            for key, shots in replica._runs
        }
        tally._add(found, Source("lightning.qubit", "statevector", True))
        results.append(hl.combine(replica, tally))
    return results
