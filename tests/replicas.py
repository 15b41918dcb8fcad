"""Many seeded repetitions of one plan, for tests of coverage."""

from functools import cache

import numpy as np

import hybrid_lchs as hl
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.execution.devices import DeviceSource
from hybrid_lchs.execution.evolved_states import EvolvedStates
from hybrid_lchs.execution.providers.provider import Needs
from hybrid_lchs.execution.readout import outcome, sampled
from hybrid_lchs.execution.tally import Source, Tally


def reseeded(plan, seed):
    """The same design with other draws."""
    return hl.Plan(plan.design, seed, {**plan.record, "seed": seed})


def simulated(plan, runs):
    """Estimates from fresh draws and shots. Each circuit's distribution is computed only once."""
    tests, results = plan.design.tests, []
    devices = DeviceSource("lightning.qubit", Needs(tests.ancilla, False, False, True), Limits())
    probabilities = cache(EvolvedStates(devices, 0, tests).probabilities)
    for seed in range(runs):
        replica, rng = reseeded(plan, seed), np.random.default_rng([seed, 1])
        job = replica.job
        found = {
            key: outcome(tests, key, shots, [sampled(probabilities(key), shots, rng)])
            for key, shots in job.runs()
        }
        tally = Tally(job.record, found, {Source("lightning.qubit", "statevector", True)})
        results.append(hl.combine(replica, tally))
    return results
