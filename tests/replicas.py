"""Many seeded repetitions of one plan, for tests of coverage."""

from dataclasses import replace
from functools import cache

import numpy as np

import hybrid_lchs as hl
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.execution.devices import DeviceSource
from hybrid_lchs.execution.evolved_states import EvolvedStates
from hybrid_lchs.execution.ledger import Ledger, Source
from hybrid_lchs.execution.providers.provider import Needs
from hybrid_lchs.execution.readout import outcome, sampled
from hybrid_lchs.execution.tally import Tally
from hybrid_lchs.experiment.experiment import Demands


def reseeded(plan, seed):
    """The same design with other draws."""
    return hl.Plan(replace(plan.experiment, weights=replace(plan.experiment.weights, seed=seed)))


def simulated(plan, runs):
    """Estimates from fresh draws and shots. Each circuit's distribution is computed only once."""
    tests, results = plan.experiment.circuits, []
    needs = Needs(tests.ancilla, False, True, None, *Demands())
    devices = DeviceSource("lightning.qubit", needs, Limits())
    probabilities = cache(EvolvedStates(devices, 0, tests).probabilities)
    for seed in range(runs):
        replica, rng = reseeded(plan, seed), np.random.default_rng([seed, 1])
        experiment = replica.experiment
        found = {
            key: outcome(tests, key, shots, [sampled(probabilities(key), shots, rng)])
            for key, shots in experiment.runs
        }
        tally = Tally(
            experiment.record, Ledger(found, {Source("lightning.qubit", "statevector", True)})
        )
        results.append(hl.combine(replica, tally))
    return results
