"""IBM's REST API, behind a real `QiskitRuntimeService`, `IBMBackend` and `SamplerV2`."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pennylane as qml
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import QiskitRuntimeService, RuntimeDecoder, RuntimeEncoder
from qiskit_ibm_runtime.api.clients import RuntimeClient
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from clouds.cloud import Cloud, HttpError, by_bits

_STATUSES = {"done": "Completed", "partly": "Failed"}


class Ibm(Cloud):
    """Serves the configuration and calibration of a `fake` back end, and runs gates without noise.

    Attributes:
        properties: the day's calibration, which the next `device` reads.
        misread: by physical qubit, how often its bit is flipped.
    """

    def __init__(self, monkeypatch, fake=FakeManilaV2):
        super().__init__(monkeypatch)
        monkeypatch.setenv("USAGE_DATA_OPT_OUT", "True")
        self.configuration, self.properties = (
            json.loads(Path(fake.dirname, name).read_text())
            for name in (fake.conf_filename, fake.props_filename)
        )
        self.misread = {}

    def device(self, wires=3, fractional=False, **settings):
        parameters = SimpleNamespace(
            instance="instance",
            get_runtime_api_base_url=lambda: "https://ibm.invalid",
            get_auth_handler=lambda: None,
            connection_parameters=dict,
        )
        # The constructor would only log in.
        service = QiskitRuntimeService.__new__(QiskitRuntimeService)
        service._channel, service._backend_configs = "ibm_quantum_platform", {}
        service._active_api_client = client = RuntimeClient(parameters)
        service._api_clients = {"instance": client}
        name = self.configuration["backend_name"]
        backend = service._create_backend_obj(name, "instance", fractional)
        backend.options.use_fractional_gates = fractional
        return qml.device("qiskit.remote", wires=wires, backend=backend, **settings)

    def drift(self, bad_qubits):
        """Make the transpiler avoid these qubits."""
        for gate in self.properties["gates"]:
            for parameter in gate["parameters"]:
                if parameter["name"] == "gate_error" and len(gate["qubits"]) == 2:
                    parameter["value"] = 0.3 if set(gate["qubits"]) & set(bad_qubits) else 0.005

    def answer(self, request):
        match request.method, request.path.split("/")[1:]:
            case "GET", ["instances", "usage"]:
                return {}
            case "GET", ["backends", _, "status"]:
                return {"state": True, "status": "active"}
            case "GET", ["backends", _, "configuration" | "properties" as part]:
                return getattr(self, part)
            case "POST", ["jobs"]:
                body = json.loads(request.body, cls=RuntimeDecoder)
                return {"id": self._create(body), "backend": body["backend"]}
            case "GET", ["jobs"]:
                self.reach("lookup")
                tagged = [job for job in self.jobs.values() if request.query["tags"] in job.tag]
                return {"jobs": [_record(job, "queued") for job in tagged], "count": len(tagged)}
            case "GET", ["jobs", name]:
                return _record(*self.poll(name))
            case "GET", ["jobs", name, "results"]:
                job = self.find(name)
                self.reach("fetch", name)
                return _result(job) if job.fate == "done" else "Traceback: the fridge is warm"
        raise HttpError(404)

    def _create(self, body):
        pubs = [
            SamplerPub.coerce((circuit, values if circuit.num_parameters else None, shots))
            for circuit, values, shots in body["params"]["pubs"]
        ]
        (shots,), rows = {pub.shots for pub in pubs}, sum(pub.size for pub in pubs)
        if shots > self.configuration["max_shots"] or rows * shots > 10_000_000:
            raise HttpError(400, "too many shots")
        chances = [row for pub in pubs for row in self._chances(pub)]
        return self.accept(body["tags"], shots, chances, body | {"pubs": pubs})

    def _chances(self, pub):
        """Yield each row's distribution, with the last classical bit highest."""
        circuit = pub.circuit.copy_empty_like()
        read = {}
        for each in pub.circuit.data:
            if each.name == "measure":
                qubit, bit = (circuit.find_bit(b).index for b in (*each.qubits, *each.clbits))
                read[bit] = qubit
            else:
                circuit.append(each)
        qubits = [read[bit] for bit in sorted(read)]
        circuit.save_probabilities(qubits)
        bound = pub.parameter_values.bind_all(circuit).ravel().tolist()
        result = AerSimulator(max_parallel_threads=1).run(bound, shots=1).result()
        for row in range(len(bound)):
            chances = np.reshape(result.data(row)["probabilities"], [2] * len(qubits))
            for axis, qubit in enumerate(qubits[::-1]):
                chances = chances + self.misread.get(qubit, 0) * (np.flip(chances, axis) - chances)
            yield chances.ravel()


def _record(job, fate):
    state = {"status": _STATUSES.get(fate, fate.title())}
    return {"id": job.name, "state": state, "program": {"id": "sampler"}, "tags": job.tag}


def _result(job):
    rows, results = iter(job.counts), []
    for pub in job.request["pubs"]:
        counts = [by_bits(next(rows), job.damage) for _ in range(pub.size)]
        bits = BitArray.from_counts(counts, len(next(iter(counts[0])))).reshape(pub.shape)
        results.append(SamplerPubResult(DataBin(c=bits, shape=pub.shape)))
    results = {"row short": results[1:], "row over": results * 2}.get(job.damage, results)
    return json.dumps(PrimitiveResult(results, {"version": 2}), cls=RuntimeEncoder)
