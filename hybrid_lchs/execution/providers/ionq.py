"""IonQ's cloud. Its results are frequencies, which we use as they are and never sample again."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.ledger import Order
from hybrid_lchs.execution.packing import Quota
from hybrid_lchs.execution.providers.binding import Compiled
from hybrid_lchs.execution.providers.faults import RequestError, call_client, status_error
from hybrid_lchs.execution.providers.ionq_results import ResultReader, state_of
from hybrid_lchs.execution.providers.provider import short_name
from hybrid_lchs.execution.providers.replies import JobState, Row, entry
from hybrid_lchs.execution.providers.service import Service

# The plugin exposes no limits, so these are our own, and cautious.
_MOST_SHOTS, _ROWS, _GATES_PER_JOB = 10_000, 100, 100_000
_LEAST_DEBIASED = 500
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
        return Quota(least, _MOST_SHOTS, _ROWS, total_gates=_GATES_PER_JOB, charges_rows=True)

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
        if self._plugin.gateset != "qis":
            raise InputError("device takes only native gates. Create it with gateset='qis'.")
        if self.needs.exact:
            raise InputError(
                f"shots=None needs exact values, but {self.label} only samples. Give shots."
            )
        if self.needs.twirled and (self._plugin.compilation or {}).get("opt"):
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
        if not self._is_noiseless():
            self._warn_of_compiler()

    def submit(self, order: Order, circuits: Sequence[Compiled]) -> str:
        plugin = copy.copy(self._plugin)
        plugin.metadata = {**(plugin.metadata or {}), "hybrid_lchs": order.tag}
        if plugin.target != "simulator":
            plugin.error_mitigation = self._mitigation
        if self.needs.twirled:
            plugin.compilation = {**(plugin.compilation or {}), "opt": 0}
        plugin.reset(len(circuits))
        for slot, circuit in zip(
            plugin.input.get("circuits", [plugin.input]), circuits, strict=True
        ):
            gates = circuit.program.gates_with(circuit.values.tolist())
            # An empty circuit would fail.
            slot["circuit"] = list(map(_as_json, [*gates] or [Gate("RZ", (0,))]))
        # The client would repeat a request whose answer was lost, and so submit twice.
        post, request = self._client(max_retries=0).post, {**plugin.job, "shots": order.shots}
        return _id_of(_body(call_client(post, "jobs", request)))

    def recover(self, order: Order, circuits: Sequence[Compiled]) -> str | None:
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
