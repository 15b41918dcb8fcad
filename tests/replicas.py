"""Many seeded repetitions of one plan, for tests of coverage."""

from dataclasses import replace
from functools import partial

import numpy as np

import hybrid_lchs as hl
from hybrid_lchs.circuits.keyed import StateSimulator
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.execution.devices import DeviceSource
from hybrid_lchs.execution.ledger import Ledger, Source
from hybrid_lchs.execution.providers.provider import Needs
from hybrid_lchs.execution.readout import outcome, sampled
from hybrid_lchs.execution.statevector import _apply
from hybrid_lchs.execution.tally import Tally
from hybrid_lchs.experiment.experiment import Demands


def reseeded(plan, seed):
    """The same design with other draws."""
    return hl.Plan(replace(plan.experiment, weights=replace(plan.experiment.weights, seed=seed)))


def simulated(plan, runs):
    """Estimates from fresh draws and shots. Each circuit's distribution is computed only once."""
    tests, results, known = plan.experiment.circuits, [], {}
    provider = DeviceSource(
        "lightning.qubit", Needs(tests.ancilla, False, True, None, *Demands()), Limits()
    ).open(0)
    simulator = StateSimulator(partial(_apply, provider), is_ours=True)
    for seed in range(runs):
        replica, rng = reseeded(plan, seed), np.random.default_rng([seed, 1])
        experiment = replica.experiment
        known.update(
            tests.distributions([k for k, _ in experiment.runs if k not in known], simulator)
        )
        found = {
            key: outcome(tests, key, shots, [sampled(known[key], shots, rng)])
            for key, shots in experiment.runs
        }
        tally = Tally(
            experiment.record, Ledger(found, {Source("lightning.qubit", "statevector", True)})
        )
        results.append(hl.combine(replica, tally))
    return results
