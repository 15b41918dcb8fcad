"""Evolves each branch's state on a simulator, and forms the Hadamard tests from the states."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from hybrid_lchs.circuits.hadamard import HadamardTests
from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.common.arrays import one_blas_thread
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.devices import DeviceSource
from hybrid_lchs.execution.evolved_states import EvolvedStates
from hybrid_lchs.execution.forecast import Forecast
from hybrid_lchs.execution.providers.provider import Provider
from hybrid_lchs.execution.readout import outcome, sampled
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.experiment.outcomes import WHOLE_SUM, Outcome
from hybrid_lchs.experiment.weights import Runs

# States in memory beside the cached ones: the device's, the initial one, and a term's two, each
# before and after the change of basis.
_WORKING_STATES = 6


class StatevectorBackend:
    """The back end that evolves each branch once, and samples the outcomes that circuits would."""

    noise_hash, is_free = None, True

    def __init__(self, devices: DeviceSource, provider: Provider) -> None:
        if corrector := devices.needs.corrector:
            raise InputError(
                f"{corrector} corrects a device's readings, and method='statevector' "
                f"makes none. Use method='hadamard', or leave {corrector} off."
            )
        if not provider.gives_states:
            raise InputError(
                f"method='statevector' needs states with their phases, which {provider.label} "
                "does not promise. Use lightning.qubit or default.qubit, or method='hadamard'."
            )
        self._devices = devices
        self.source = provider.source("statevector")

    def check(self, experiments: Sequence[Experiment]) -> None:
        qubits = self._devices.needs.qubits
        for experiment in experiments:
            tests = experiment.circuits
            if not isinstance(tests, HadamardTests):
                raise InputError("method='statevector' has no errors to mitigate. Use 'hadamard'.")
            if tests.propagator.plain.work_wires:
                raise InputError(
                    "method='statevector' evolves the system alone, and hl.Dyson() needs work "
                    "wires. Use method='hadamard'."
                )
            kept = 0 if _is_summed(experiment) else tests.terms.shared_branches
            experiment.purpose.limits.require_bytes(
                16.0 * (kept + _WORKING_STATES) * 2**qubits,
                f"method='statevector' holds {kept + _WORKING_STATES:,} states of {qubits} qubits",
                ["use method='hadamard'"] if kept else [],
            )

    def as_run(self, experiment: Experiment) -> Experiment:
        """Return the experiment as one sum of states, where that is enough."""
        return experiment.summed() if _is_summed(experiment) else experiment

    def batches(self, experiment: Experiment, runs: Iterable[tuple[Key, int]]) -> Iterator[Runs]:
        """Yield all the circuits as one batch, since a state may serve circuits throughout it."""
        if batch := list(runs):
            yield batch

    def preview(self, experiment: Experiment, runs: Runs) -> list[Runs]:
        return list(self.batches(experiment, runs))

    def forecast(self, experiment: Experiment) -> Forecast:
        return Forecast(0)

    def execute(self, tests: Circuits, runs: Runs, seed: int) -> dict[Key, Outcome]:
        assert isinstance(tests, HadamardTests)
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


def _is_summed(experiment: Experiment) -> bool:
    """Return whether one sum of states is enough, which takes exact values at one step factor."""
    has_one_step_factor = all(factor == 1 for _, factor in experiment.weights.extrapolation)
    return experiment.is_exact and has_one_step_factor and experiment.circuits.summed_states > 0
