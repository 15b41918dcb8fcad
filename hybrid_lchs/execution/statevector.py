"""Takes the circuits' outcomes from evolved states of the system, each of which serves many."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import pennylane as qml

from hybrid_lchs.circuits.gates import Block, Converter
from hybrid_lchs.circuits.keyed import Circuits, Key, StateSimulator
from hybrid_lchs.common.arrays import Array, one_blas_thread
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.devices import DeviceSource
from hybrid_lchs.execution.forecast import Forecast
from hybrid_lchs.execution.providers.provider import Provider
from hybrid_lchs.execution.readout import outcome, sampled
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.experiment.outcomes import WHOLE_SUM, Outcome
from hybrid_lchs.experiment.weights import Runs
from hybrid_lchs.problem.queuing import unrecorded

# States in memory beside the cached ones: the device's, the initial one, and a term's two, each
# before and after the change of basis.
_WORKING_STATES = 6


class StatevectorBackend:
    """The back end that evolves each state once, and samples the outcomes that circuits would."""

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
            kept = experiment.circuits.kept_states()
            if _can_be_summed(experiment):
                kept = 0
            experiment.purpose.limits.require_bytes(
                16.0 * (kept + _WORKING_STATES) * 2**qubits,
                f"method='statevector' holds {kept + _WORKING_STATES:,} states of {qubits} qubits",
                ["use method='hadamard'"] if kept else [],
            )

    def as_run(self, experiment: Experiment) -> Experiment:
        """Return the experiment as one sum of states, where that is enough."""
        return experiment.summed() if _can_be_summed(experiment) else experiment

    def batches(self, experiment: Experiment, runs: Iterable[tuple[Key, int]]) -> Iterator[Runs]:
        """Yield all the circuits as one batch, since a state may serve circuits throughout it."""
        if batch := list(runs):
            yield batch

    def preview(self, experiment: Experiment, runs: Runs) -> list[Runs]:
        return list(self.batches(experiment, runs))

    def forecast(self, experiment: Experiment) -> Forecast:
        return Forecast(0)

    def execute(self, circuits: Circuits, runs: Runs, seed: int) -> dict[Key, Outcome]:
        provider, rng, shots = self._devices.open(seed), np.random.default_rng(seed), dict(runs)
        simulator = StateSimulator(partial(_apply, provider), provider.needs.by_name)
        with one_blas_thread():
            if WHOLE_SUM in shots:
                return {WHOLE_SUM: Outcome(0, np.tile(circuits.summed_means(simulator), (3, 1)))}
            return {
                key: outcome(circuits, key, shots[key], [sampled(chances, shots[key], rng)])
                for key, chances in circuits.distributions(list(shots), simulator)
            }


def _apply(provider: Provider, block: Block, vector: Array) -> Array:
    """Return the state that `block` makes of `vector`, by running it on the simulator."""
    operations = Converter(provider.wires, native=True).operations(block)
    with unrecorded():
        wires = provider.wires[: len(vector).bit_length() - 1]
        operations = [qml.StatePrep(vector, wires), *operations]
        tape = qml.tape.QuantumScript(operations, [qml.state()], trainable_params=[])
    # Any further wires of the device stay in |0⟩, and come last.
    return np.reshape(provider.device.execute((tape,))[0], (len(vector), -1))[:, 0]


def _can_be_summed(experiment: Experiment) -> bool:
    """Return whether one sum of states is enough. That needs exact values and one step factor."""
    has_one_step_factor = all(factor == 1 for _, factor in experiment.weights.extrapolation)
    return experiment.is_exact and has_one_step_factor and experiment.circuits.summed_states > 0
