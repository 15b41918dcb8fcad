"""IonQ's REST API. Requests and replies pass through the models of `ionq-core`."""

import json
from functools import cache

import numpy as np
import pennylane as qml
from ionq_core import gates as matrices
from ionq_core import models
from ionq_core.models.get_backend_backend import GET_BACKEND_BACKEND_VALUES

from clouds.cloud import Cloud, HttpError, by_bits, frequencies

_STATUSES = {"done": "completed", "cancelled": "canceled", "queued": "ready", "partly": "failed"}
_AGGREGATE = "ionq.result.probabilities-aggregate.json.v1"
_NULLS = (
    *("project_id", "parent_job_id", "session_id", "name", "started_at", "completed_at"),
    *("predicted_wait_time_ms", "predicted_execution_duration_ms", "execution_duration_ms"),
    *("failure", "results", "child_job_ids"),
)
FORMATS = [f"{kind}.json.v{n}" for kind in ("probabilities", "histogram", "shots") for n in (1, 2)]


class IonQ(Cloud):
    """Offers each circuit's result in `formats`, where "url" is the entry that the plugin reads.

    A job of several circuits also has their `aggregate`, whose keys come in reverse order.
    """

    def __init__(self, monkeypatch, formats=("probabilities.json.v2",), aggregate=True):
        super().__init__(monkeypatch)
        self.formats, self.aggregate, self.output = formats, aggregate, {}
        self.backends = {"simulator", *GET_BACKEND_BACKEND_VALUES}

    def device(self, wires=3, name="ionq.qpu", **settings):
        default = {"backend": "forte-1"} if name == "ionq.qpu" else {}
        return qml.device(name, wires=wires, api_key="none", **default | settings)

    def answer(self, request):
        match request.method, request.path.split("/")[2:]:
            case "POST", ["jobs"]:
                name = self._create(json.loads(request.body))
                return models.JobCreationResponse(name, "submitted", None).to_dict()
            case "GET", ["jobs"]:
                return self._page(int(request.query.get("next", 0)))
            case "GET", ["jobs", name] if "." in name:
                job, row = self._child(name)
                return self._record(job, "failed" if job.counts[row] is None else "done", row)
            case "GET", ["jobs", name]:
                return self._record(*self.poll(name))
            case "GET", ["jobs", name, "artifacts" | "results", artifact]:
                return self._artifact(name, artifact)
        raise HttpError(404)

    def _create(self, body):
        several = body["type"] == "ionq.multi-circuit.v1"
        job = (
            models.JSONMultiCircuitJob if several else models.CircuitJobCreationPayload
        ).from_dict(body)
        circuits = [each["circuit"] for each in body["input"].get("circuits", [body["input"]])]
        is_native = body["input"]["gateset"] == "native"
        model = models.GateNativeGate if is_native else models.GateQisGate
        gates = [model.from_dict(gate) for circuit in circuits for gate in circuit]
        foreign = "zz" if "aria" in job.backend else "ms" if "forte" in job.backend else ""
        debiased = body.get("settings", {}).get("error_mitigation", {}).get("debiasing")
        objections = {
            f"there is no back end {job.backend}": job.backend not in self.backends,
            "unknown fields": any(getattr(x, "additional_properties", 0) for x in (job, *gates)),
            f"the back end has no gate {foreign}": any(gate.gate == foreign for gate in gates),
            "a circuit is empty": not all(circuits),
            "the job is too large": len(circuits) > 5000 or len(gates) > 150_000,
            "debiasing needs 500 shots": debiased and job.shots < 500,
        }
        if message := next((text for text, holds in objections.items() if holds), None):
            raise HttpError(400, message)
        chances = [_chances(json.dumps(each), body["input"]["qubits"]) for each in circuits]
        return self.accept(body["metadata"], job.shots, chances, body)

    def _page(self, page):
        """Give one job a page, after its children, so that paging is tested."""
        self.reach("lookup")
        records = [
            self._record(job, "queued", row)
            for job in list(self.jobs.values())[::-1][page : page + 1]
            for row in [*range(job.rows if job.rows > 1 else 0), None]
        ]
        following = str(page + 1) if page + 1 < len(self.jobs) else None
        return models.GetJobsResponse.from_dict({"jobs": records, "next": following}).to_dict()

    def _child(self, name):
        parent = name.partition(".")[0]
        job = self.find(parent)
        self.reach("child", parent)
        return job, _child_ids(job).index(name)

    def _record(self, job, fate, row=None):
        is_parent = row is None and job.rows > 1
        name = job.name if row is None else _child_ids(job)[row]
        record = dict.fromkeys(_NULLS) | {
            "id": name,
            "status": "completed",
            "type": "ionq.multi-circuit.v1" if is_parent else "ionq.circuit.v1",
            "backend": job.request["backend"],
            "dry_run": False,
            "submitter_id": "user",
            "submitted_at": "2026-01-01T00:00:00Z",
            "metadata": job.tag,
            "parent_job_id": None if row is None else job.name,
            "output": self.output,
            "settings": job.request.get("settings", {}),
            "stats": {"qubits": job.request["input"]["qubits"]},
            "shots": max((int(n.sum()) for n in job.counts if n is not None), default=job.shots),
        }
        if is_parent:
            children = _child_ids(job)
            damaged = {"row short": children[1:], "row over": [*children, f"{name}.over"]}
            record["child_job_ids"] = damaged.get(job.damage, children)
        if fate in ("failed", "partly"):
            record["failure"] = {"code": "QuantumComputerError", "message": "an ion was lost"}
        if fate == "done" and job.damage != "no results":
            record["results"] = self._results(name, is_parent)
        model = models.MultiCircuitJob if is_parent else models.SingleCircuitJob
        # The model would refuse a status that it does not know, which one test needs.
        return model.from_dict(record).to_dict() | {"status": _STATUSES.get(fate, fate)}

    def _results(self, name, is_parent):
        if self.formats == ("url",):
            return {"probabilities": {"url": f"/v0.4/jobs/{name}/results/probabilities"}}
        formats = [f"ionq.result.{each}" for each in self.formats]
        return {
            each: models.ArtifactDescriptor(each, each, "application/json").to_dict()
            for each in ([_AGGREGATE] * self.aggregate if is_parent else formats)
        }

    def _artifact(self, name, artifact):
        job, row = self._child(name) if "." in name else (self.find(name), None)
        self.reach("fetch", job.name)
        if row is None and job.rows > 1:
            rows = zip(_child_ids(job)[::-1], job.counts[::-1], strict=True)
            found = {child: _by_number(frequencies(n, job.damage)) for child, n in rows}
            return models.IonqResultProbabilitiesAggregateJsonV1.from_dict(found).to_dict()
        counts = job.counts[row or 0]
        kind, *version = artifact.removeprefix("ionq.result.").split(".json.")
        amounts = (frequencies if kind == "probabilities" else by_bits)(counts, job.damage)
        if version != ["v2"]:
            amounts = _by_number(amounts)
            return [n for n in amounts for _ in range(amounts[n])] if kind == "shots" else amounts
        payload = {"registers": {"output_all": amounts}}
        if kind == "shots":
            shots = (bits for bits in amounts for _ in range(amounts[bits]))
            payload = [{"registers": {"output_all": list(map(int, bits))}} for bits in shots]
        model = getattr(models, f"IonqResult{kind.title()}JsonV2")
        return model.from_dict({kind: payload}).to_dict()


def _child_ids(job):
    """Return ids that do not sort in the order of the circuits."""
    return [f"{job.name}.{(100 - 37 * row) % 101}" for row in range(job.rows)]


def _by_number(amounts):
    return {str(int(bits[::-1], 2)): amount for bits, amount in amounts.items()}


def native_matrix(gate):
    """Return the matrix of a native gate in a request, by IonQ's own library."""
    angles = gate.get("phases") or [gate["angle" if gate["gate"] == "zz" else "phase"]]
    assert all(abs(angle) <= (0.25 if gate["gate"] == "zz" else 1) for angle in angles)
    return np.array(getattr(matrices, f"{gate['gate']}_matrix")(*angles))


def _operation(gate):
    if gate["gate"] == "cnot":
        return qml.CNOT([gate["control"], gate["target"]])
    if "rotation" in gate:
        return getattr(qml, gate["gate"].upper())(gate["rotation"], gate["target"])
    return qml.QubitUnitary(native_matrix(gate), gate.get("targets") or gate["target"])


@cache
def _chances(circuit, qubits):
    operations = list(map(_operation, json.loads(circuit)))
    tape = qml.tape.QuantumScript(operations, [qml.probs(wires=range(qubits))])
    return qml.device("lightning.qubit", wires=qubits).execute(tape)
