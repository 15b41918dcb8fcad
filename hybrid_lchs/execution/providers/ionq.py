"""IonQ's cloud. Its results are frequencies, which we use as they are and never sample again."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.packing import Quota
from hybrid_lchs.execution.providers.binding import Compiled
from hybrid_lchs.execution.providers.provider import short_name
from hybrid_lchs.execution.providers.service import Reply, Service, on_wires
from hybrid_lchs.execution.tally import Order

# The plugin exposes no limits, so these are our own, and cautious.
_MOST_SHOTS, _ROWS, _GATES_PER_JOB = 10_000, 100, 100_000
# There is no binding, so a row costs what the planner charges for a circuit.
_ROW_COST = 600
_LEAST_DEBIASED = 500
_STOPPED = ("failed", "canceled", "cancelled", "deleted")
_VOIDING = {
    "noise_seed": "every job would replay one random stream",
    "sharpen": "it reshapes the distribution of outcomes",
    "dry_run": "it gives no results",
}


class IonQ(Service):
    @classmethod
    def serves(cls, device: Any) -> bool:
        return short_name(device).startswith("ionq")

    @property
    def label(self) -> str:
        return f"{short_name(self.device)} ({self._plugin.target})"

    @property
    def quota(self) -> Quota:
        least = _LEAST_DEBIASED if self._mitigation["debiasing"] else 1
        return Quota(least, _MOST_SHOTS, _ROWS, total_gates=_GATES_PER_JOB, row_cost=_ROW_COST)

    def check(self) -> None:
        super().check()
        for name, fault in _VOIDING.items():
            if getattr(self._plugin, name):
                raise InputError(
                    f"device has {name} set, which voids the error bar: {fault}. Create it "
                    f"without {name}."
                )
        if self._plugin.gateset != "qis":
            raise InputError("device takes only native gates. Create it with gateset='qis'.")
        if self.needs.exact:
            raise InputError(
                f"shots=None needs exact values, but {self.label} only samples. Give shots."
            )
        if not self._is_noiseless():
            self._warn_of_compiler()

    def submit(self, order: Order, circuits: Sequence[Compiled]) -> str:
        plugin = copy.copy(self._plugin)
        plugin.metadata = {**(plugin.metadata or {}), "hybrid_lchs": order.tag}
        if plugin.target != "simulator":
            plugin.error_mitigation = self._mitigation
        plugin.reset(len(circuits))
        for entry, circuit in zip(
            plugin.input.get("circuits", [plugin.input]), circuits, strict=True
        ):
            gates = circuit.program.gates_with(circuit.values.tolist())
            # An empty circuit would fail.
            entry["circuit"] = list(map(_as_json, [*gates] or [Gate("RZ", (0,))]))
        # The client would repeat a request whose answer was lost, and so submit twice.
        response = self._client(max_retries=0).post("jobs", {**plugin.job, "shots": order.shots})
        return str(_body(response)["id"])

    def recover(self, order: Order, circuits: Sequence[Compiled]) -> str | None:
        if order.id:
            return order.id
        ours = (
            job
            for job in self._listed()
            if (job.get("metadata") or {}).get("hybrid_lchs") == order.tag
        )
        return next((str(job["id"]) for job in ours if not job.get("parent_job_id")), None)

    def reply(self, order: Order, wires: Sequence[Sequence[int]]) -> Reply | None:
        job = _body(self._client().get(f"jobs/{order.id}"))
        if (status := job["status"].lower()) in _STOPPED:
            return Reply(failure=str(job.get("failure") or f"it is {status}"))
        if status != "completed":
            return None
        found = _body(self._client().get(job["results"]["probabilities"]["url"]))
        rows = list(found.values()) if isinstance(next(iter(found.values())), Mapping) else [found]
        return Reply(
            [
                on_wires(self._counts(row, order.shots), read)
                for row, read in zip(rows, wires, strict=True)
            ]
        )

    @property
    def _plugin(self) -> Any:
        return getattr(self.device, "target_device", self.device)

    @property
    def _mitigation(self) -> dict[str, Any]:
        """Left to itself, IonQ would debias the jobs of many shots and not the others."""
        return {"debiasing": False, **(self._plugin.error_mitigation or {})}

    def _client(self, **changed: Any) -> Any:
        from pennylane_ionq.api_client import APIClient

        names = "api_key", "timeout", "max_retries", "retry_delay"
        return APIClient(**{name: getattr(self._plugin, name) for name in names} | changed)

    def _listed(self) -> Iterator[dict[str, Any]]:
        """The account's jobs, page by page."""
        place: dict[str, Any] = {}
        while True:
            page = _body(self._client().get("jobs", params={"limit": 100, **place}))
            yield from page["jobs"]
            if not page.get("next"):
                return
            place = {"next": page["next"]}

    def _counts(self, frequencies: Mapping[str, float], shots: int) -> dict[str, float]:
        """By bit strings with wire 0 first. IonQ's numbers have it as their lowest bit."""
        unit, width = shots / sum(frequencies.values()), self._plugin.num_wires
        return {f"{int(n):0{width}b}"[::-1]: unit * share for n, share in frequencies.items()}

    def _own_noise(self) -> Any:
        return [self._plugin.noise_model, self._mitigation]

    def _is_noiseless(self) -> bool:
        return self._plugin.target == "simulator" and self._plugin.noise_model in (None, "ideal")


def _as_json(gate: Gate) -> dict[str, Any]:
    if gate.name == "CNOT":
        return {"gate": "cnot", "control": gate.wires[0], "target": gate.wires[1]}
    return {"gate": gate.name.lower(), "target": gate.wires[0], "rotation": gate.angle}


def _body(response: Any) -> Any:
    if response.status_code not in (200, 201):
        raise RuntimeError(f"IonQ answered with status {response.status_code}: {response.text}")
    return response.json()
