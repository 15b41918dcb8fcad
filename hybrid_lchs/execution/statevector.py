"""Evolves each branch's state on a simulator, and forms the Hadamard tests from the states."""

from collections.abc import Iterator, Sequence

import numpy as np

from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.circuits.terms import AllPairs
from hybrid_lchs.common.arrays import one_blas_thread
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.devices import DeviceSource
from hybrid_lchs.execution.evolved_states import EvolvedStates
from hybrid_lchs.execution.forecast import Forecast
from hybrid_lchs.execution.job import Job, Runs
from hybrid_lchs.execution.providers.provider import Provider
from hybrid_lchs.execution.readout import outcome, sampled
from hybrid_lchs.execution.tally import WHOLE_SUM, Outcome

# States in memory beside the cached ones: the device's, the initial one, and a term's two, each
# before and after the change of basis.
_WORKING_STATES = 6


class StatevectorBackend:
    """The back end that evolves each branch once, and samples the outcomes that circuits would."""

    noise_hash, is_free = None, True

    def __init__(self, devices: DeviceSource, provider: Provider) -> None:
        if devices.needs.mitigated:
            raise InputError(
                f"{devices.needs.corrector} corrects a device's readings, and method='statevector' "
                f"makes none. Use method='hadamard', or leave {devices.needs.corrector} off."
            )
        if not provider.gives_states:
            raise InputError(
                f"method='statevector' needs states with their phases, which {provider.label} "
                "does not promise. Use lightning.qubit or default.qubit, or method='hadamard'."
            )
        self._devices = devices
        self.source = provider.source("statevector")

    def check(self, jobs: Sequence[Job]) -> None:
        qubits = self._devices.needs.qubits
        for job in jobs:
            if job.tests.propagator.plain.work_wires:
                raise InputError(
                    "method='statevector' evolves the system alone, and hl.Dyson() needs work "
                    "wires. Use method='hadamard'."
                )
            if job.tests.references:
                raise InputError("method='statevector' has no errors to mitigate. Use 'hadamard'.")
            kept = 0 if _is_summed(job) else job.tests.terms.shared_branches
            job.limits.require_bytes(
                16.0 * (kept + _WORKING_STATES) * 2**qubits,
                f"method='statevector' holds {kept + _WORKING_STATES:,} states of {qubits} qubits",
                ["use method='hadamard'"] if kept else [],
            )

    def circuits(self, job: Job) -> int:
        """Return how many outcomes the job gives."""
        return 1 if _is_summed(job) else len(job.draws())

    def batches(self, job: Job) -> Iterator[Runs]:
        """Yield the whole job as one batch, since a state may serve circuits throughout it."""
        if job.tests.terms.table.size:
            yield [(WHOLE_SUM, 0)] if _is_summed(job) else list(job.runs())

    def preview(self, job: Job) -> list[Runs]:
        return list(self.batches(job))

    def forecast(self, job: Job) -> Forecast:
        return Forecast(0)

    def execute(self, tests: HadamardTests, runs: Runs, seed: int) -> dict[Key, Outcome]:
        states, rng = EvolvedStates(self._devices, seed, tests), np.random.default_rng(seed)
        with one_blas_thread():
            if runs[0][0] == WHOLE_SUM:
                return {WHOLE_SUM: Outcome(0, np.tile(states.summed_means(), (3, 1)))}
            states.prefetch((b, tests.steps(key)) for key, _ in runs for b in tests.branches(key))
            in_order = sorted(runs, key=lambda run: states.order(run[0]))
            return {
                key: outcome(tests, key, shots, [sampled(states.probabilities(key), shots, rng)])
                for key, shots in in_order
            }


def _is_summed(job: Job) -> bool:
    """Return whether the sum of the branches is enough, as it is for exact values of all pairs."""
    return job.exact and not job.extrapolates_steps and isinstance(job.tests.terms, AllPairs)
