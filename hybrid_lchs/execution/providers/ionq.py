"""IonQ's cloud. Its results are frequencies, which we use as they are and never sample again."""

import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.circuits.native import NativeGate, NativeSet
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.ledger import Ledger, Order
from hybrid_lchs.execution.packing import Quota
from hybrid_lchs.execution.providers.binding import Compiled
from hybrid_lchs.execution.providers.faults import RequestError, call_client, status_error
from hybrid_lchs.execution.providers.ionq_results import ResultReader, state_of
from hybrid_lchs.execution.providers.provider import short_name
from hybrid_lchs.execution.providers.replies import JobState, Row, entry
from hybrid_lchs.execution.providers.service import Service
from hybrid_lchs.experiment.weights import Runs

# The plugin exposes no limits, so these are our own, and cautious.
_MOST_SHOTS, _ROWS, _GATES_PER_JOB = 10_000, 100, 100_000
_LEAST_DEBIASED = 500
# IonQ's own limit for a whole job, and so for a circuit.
_MOST_GATES = 150_000
# The qubits of each family of back ends.
_QUBITS = {"forte": 36, "aria": 25, "simulator": 29}
_WITHDRAWN = ("qpu", "qpu.harmony", "qpu.aria-1", "qpu.aria-2")
_VOIDING = {
    "noise_seed": "every job would replay one random stream",
    "sharpen": "it reshapes the distribution of outcomes",
    "dry_run": "it gives no results",
}


class IonQ(Service):
    """Sends jobs to the REST API. Each circuit of a job becomes a child job of its own."""

    @classmethod
    def serves(cls, device: Any) -> bool:
        return short_name(device).startswith("ionq")

    @property
    def label(self) -> str:
        return f"{short_name(self.device)} ({self._plugin.target})"

    @property
    def quota(self) -> Quota:
        least = _LEAST_DEBIASED if self._mitigation["debiasing"] else 1
        gates = {"total_gates": _GATES_PER_JOB, "row_gates": _MOST_GATES}
        return Quota(least, _MOST_SHOTS, _ROWS, charges_rows=True, **gates)

    def check(self) -> None:
        super().check()
        for name, fault in _VOIDING.items():
            if getattr(self._plugin, name):
                raise InputError(
                    f"device has {name} set, which voids the error bar: {fault}. Create it "
                    f"without {name}."
                )
        for name, value in self._mitigation.items():
            if value and name != "debiasing":
                raise InputError(
                    f"device has {name} in its error_mitigation, which voids the error bar: it "
                    "may discard shots or reshape their distribution. Leave only debiasing there."
                )
        wires = self._plugin.num_wires
        if wires > (
            most := next((n for k, n in _QUBITS.items() if k in self._plugin.target), wires)
        ):
            raise InputError(
                f"device has {wires} wires, but {self.label} has only {most} qubits, and the "
                f"circuits need {self.needs.qubits}. Create it with fewer, or use a larger one."
            )
        if self.needs.exact:
            raise InputError(
                f"shots=None needs exact values, but {self.label} only samples. Give shots."
            )
        optimises = (self._plugin.compilation or {}).get("opt")
        if self.needs.twirled and optimises:
            raise InputError(
                "device has its compiler's opt above 0, which could cancel the echoes of mitigate. "
                "Leave opt out of its compilation, or give 0."
            )
        # This is no refusal, since jobs that have run there can still be collected.
        if self._plugin.target in _WITHDRAWN:
            warnings.warn(
                f"IonQ's API no longer lists the back end {self._plugin.target}, and may refuse "
                "new jobs for it. Create the device with backend='forte-1' or "
                "backend='forte-enterprise-1'.",
                stacklevel=2,
            )
        if optimises and not self._is_noiseless():
            self._warn_of_compiler()

    def compiled(
        self, circuits: Circuits, runs: Runs, ledger: Ledger, earlier: Sequence[Order] = ()
    ) -> dict[Key, Compiled]:
        """Return the circuits, in native gates if their repeats must get past IonQ's compiler."""
        is_wanted = self.needs.repeater or self._plugin.gateset == "native"
        if not is_wanted or self._began_abstract([*earlier, *ledger.orders.values()]):
            return super().compiled(circuits, runs, ledger)
        machine = f"{self._plugin.target} {self._plugin.noise_model}"
        native = NativeSet("gpi2", "ms" if "aria" in machine or "harmony" in machine else "zz")
        compiled, layout = {}, tuple(range(circuits.qubits))
        for number, (key, _) in enumerate(runs):
            gates = self._gates(circuits, key, key.fold)
            program = native.translated(gates, circuits.measured_wires(key))
            compiled[key] = Compiled(number, program, np.zeros(0), len(program), layout=layout)
        return compiled

    def submit(self, order: Order, circuits: Sequence[Compiled]) -> str:
        plugin = copy.copy(self._plugin)
        plugin.metadata = {**(plugin.metadata or {}), "hybrid_lchs": order.tag}
        if plugin.target != "simulator":
            plugin.error_mitigation = self._mitigation
        plugin.gateset = "native" if order.layout else "qis"
        if self.needs.twirled and not order.layout:
            # An earlier release began this run, and so guarded its echoes.
            plugin.compilation = {**(plugin.compilation or {}), "opt": 0}
        plugin.reset(len(circuits))
        slots = plugin.input.get("circuits", [plugin.input])
        for slot, circuit in zip(slots, circuits, strict=True):
            if order.layout:
                slot["circuit"] = list(map(_native_json, circuit.program))
            else:
                gates = circuit.program.gates_with(circuit.values.tolist())
                # An empty circuit would fail.
                slot["circuit"] = list(map(_as_json, [*gates] or [Gate("RZ", (0,))]))
        # The client would repeat a request whose answer was lost, and so submit twice.
        post, request = self._client(max_retries=0).post, {**plugin.job, "shots": order.shots}
        return _id_of(_body(call_client(post, "jobs", request)))

    def recover(self, order: Order, circuits: Circuits, runs: Runs) -> str | None:
        ours = (
            job
            for job in self._listed()
            if entry(job, "metadata", dict, {}).get("hybrid_lchs") == order.tag
        )
        return next((_id_of(job) for job in ours if not job.get("parent_job_id")), None)

    def state(self, order: Order) -> JobState:
        return state_of(self._get(f"jobs/{order.id}"))

    def rows(self, order: Order, state: JobState, wires: Sequence[Sequence[int]]) -> Sequence[Row]:
        return ResultReader(self._get, order.shots, self._plugin.num_wires).rows(state, wires)

    @property
    def _plugin(self) -> Any:
        """The plugin's own device, behind any facade that PennyLane has put around it."""
        return getattr(self.device, "target_device", self.device)

    @property
    def _mitigation(self) -> dict[str, Any]:
        """Return the error mitigation settings, which are the same for every job.

        Left to itself, IonQ would debias the jobs of many shots and not the others.
        """
        return {"debiasing": False, **(self._plugin.error_mitigation or {})}

    def _client(self, **changed: Any) -> Any:
        """Return the plugin's API client, with the device's settings except those `changed`."""
        from pennylane_ionq.api_client import APIClient

        names = "api_key", "timeout", "max_retries", "retry_delay"
        return APIClient(**{name: getattr(self._plugin, name) for name in names} | changed)

    def _get(self, path: str, **query: Any) -> Any:
        """Return the JSON at a path of IonQ's API."""
        return _body(call_client(self._client().get, path, params=query or None))

    def _listed(self) -> Iterator[dict[str, Any]]:
        """Yield the records of the account's jobs, page by page."""
        place: dict[str, Any] = {}
        while True:
            page = self._get("jobs", limit=100, **place)
            yield from entry(page, "jobs", list)
            if not page.get("next"):
                return
            place = {"next": page["next"]}

    def _own_noise(self) -> Any:
        return [self._plugin.noise_model, self._mitigation]

    def _is_noiseless(self) -> bool:
        return self._plugin.target == "simulator" and self._plugin.noise_model in (None, "ideal")


def _as_json(gate: Gate) -> dict[str, Any]:
    """Return a gate in the format of IonQ's API."""
    if gate.name == "CNOT":
        return {"gate": "cnot", "control": gate.wires[0], "target": gate.wires[1]}
    return {"gate": gate.name.lower(), "target": gate.wires[0], "rotation": gate.angle}


def _native_json(gate: NativeGate) -> dict[str, Any]:
    """Return a native gate in the format of IonQ's API, whose angles are in whole turns."""
    turns = [angle / math.tau for angle in gate.angles]
    if gate.name == "zz":
        return {"gate": "zz", "targets": list(gate.wires), "angle": turns[0]}
    if gate.name == "ms":
        return {"gate": "ms", "targets": list(gate.wires), "phases": turns}
    return {"gate": gate.name, "target": gate.wires[0], "phase": turns[0]}


def _id_of(job: Any) -> str:
    """Return the id in a job's record or receipt."""
    if not (found := entry(job, "id", str, "")):
        raise RequestError("IonQ's reply has no job id")
    return found


def _body(response: Any) -> Any:
    """Return a reply's JSON, or raise an error with IonQ's own explanation of a failure."""
    if (status := response.status_code) >= 400:
        raise status_error(status, f"IonQ answered with status {status}: {response.text}")
    return call_client(response.json)
