"""In-process stand-ins for IBM, Braket and IonQ, behind the real plugins.

Each enforces its provider's limits, bills what it accepts, and can fail at any stage of a job.
"""

import json
from itertools import count
from types import SimpleNamespace

import numpy as np
import pennylane as qml


class Killed(BaseException):
    """Stands for the end of the process."""


class Cloud:
    """`faults` maps (stage, n) to what happens the n-th time that a job reaches that stage.

    At "send", "accept", "poll" and "fetch" it is an exception. At "run" it is the job's fate.
    """

    def __init__(self):
        self.jobs, self.faults, self._reached = {}, {}, {}

    @property
    def billed(self):
        return sum(job.rows * job.shots for job in self.jobs.values() if job.fate == "done")

    def reach(self, stage):
        fault = self.faults.get((stage, next(self._reached.setdefault(stage, count(1)))))
        if isinstance(fault, BaseException):
            raise fault
        return fault

    def accept(self, rows, shots, tag, compute):
        self.reach("send")
        name, fate = f"job-{len(self.jobs)}", self.reach("run") or "done"
        self.jobs[name] = SimpleNamespace(
            rows=rows, shots=shots, tag=tag, fate=fate, result=compute(), polls=0
        )
        self.reach("accept")
        return name

    def state(self, name):
        self.reach("poll")
        job = self.jobs[name]
        job.polls += 1
        return job.fate if job.polls > 1 else "queued"

    def fetch(self, name):
        self.reach("fetch")
        return self.jobs[name].result


class Ibm(Cloud):
    """A fake back end with a service. Its jobs run without noise, so that values can be checked."""

    def __init__(self, monkeypatch, backend=None):
        from qiskit_ibm_runtime import SamplerV2
        from qiskit_ibm_runtime.fake_provider import FakeManilaV2

        super().__init__()
        self.backend = backend or FakeManilaV2()
        self.backend.service = SimpleNamespace(job=self._job, jobs=self._tagged)
        monkeypatch.setattr(SamplerV2, "run", lambda sampler, pubs: self._run(sampler, pubs))

    def device(self, wires=3, **settings):
        return qml.device("qiskit.remote", wires=wires, backend=self.backend, **settings)

    def _run(self, sampler, pubs):
        from qiskit.primitives.containers.sampler_pub import SamplerPub
        from qiskit_aer.primitives import SamplerV2 as Ideal
        from qiskit_ibm_runtime.utils.validations import validate_isa_circuits

        self.pubs = pubs = [SamplerPub.coerce(pub) for pub in pubs]
        validate_isa_circuits([pub.circuit for pub in pubs], self.backend.target)
        (shots,), rows = {pub.shots for pub in pubs}, sum(pub.size for pub in pubs)
        assert shots <= self.backend.configuration().max_shots
        assert rows * shots <= 10_000_000
        tag = sampler.options.environment.job_tags[-1]
        ideal = Ideal(seed=len(self.jobs) << 20)
        return self._job(self.accept(rows, shots, tag, lambda: ideal.run(pubs).result()))

    def _job(self, name):
        def result():
            if (fate := self.jobs[name].fate) != "done":
                raise RuntimeError(f"Job was {fate}.")
            return self.fetch(name)

        return SimpleNamespace(
            job_id=lambda: name,
            in_final_state=lambda: self.state(name) != "queued",
            done=lambda: self.jobs[name].fate == "done",
            result=result,
        )

    def _tagged(self, job_tags):
        return [self._job(name) for name, job in self.jobs.items() if job.tag in job_tags]


class Braket(Cloud):
    """An `AwsSession`, with the shot range reported for IonQ Forte."""

    region = "us-east-1"
    ARN = "arn:aws:braket:us-east-1::device/qpu/ionq/Mock"

    def __init__(self, monkeypatch, shots=(100, 5000), sets=None, **changes):
        from braket.aws import AwsSession

        super().__init__()
        self.shots, self.sets, self.changes = shots, sets, changes
        monkeypatch.setattr(AwsSession, "copy_session", lambda *_, **__: self)

    def device(self, wires=3, arn=ARN, **settings):
        return qml.device(
            "braket.aws.qubit", wires=wires, device_arn=arn, aws_session=self, **settings
        )

    def add_braket_user_agent(self, agent):
        pass

    def default_bucket(self):
        return "bucket"

    def get_device(self, arn):
        header = {"name": "braket.device_schema.ionq.ionq_device_capabilities", "version": "1"}
        program = {
            "actionType": "braket.ir.openqasm.program",
            "version": ["1"],
            "supportedOperations": self.changes.get("gates", ["rx", "ry", "rz", "cnot"]),
            "supportedResultTypes": [
                {"name": name, "observables": ["z"], "minShots": 1, "maxShots": self.shots[1]}
                for name in ("Sample", "Expectation", "Probability")
            ],
        }
        actions = [program]
        if self.sets:
            limits = dict(zip(["maximumExecutables", "maximumTotalShots"], self.sets, strict=True))
            actions += [
                {"actionType": "braket.ir.openqasm.program_set", "version": ["1"], **limits}
            ]
        wiring = {"fullyConnected": self.changes.get("connected", True), "connectivityGraph": {}}
        capabilities = {
            "braketSchemaHeader": header,
            "service": {
                "executionWindows": [],
                "shotsRange": self.shots,
                "reservationShotsRange": self.changes.get("reserved"),
            },
            "action": {action["actionType"]: action for action in actions},
            "paradigm": {"qubitCount": 7, "nativeGateSet": [], "connectivity": wiring},
            "deviceParameters": {},
        }
        return {"deviceType": "QPU", "deviceCapabilities": json.dumps(capabilities)}

    def create_quantum_task(self, action, shots, clientToken, associations=None, **_):
        from botocore.exceptions import ClientError
        from braket.default_simulator import StateVectorSimulator
        from braket.schema_common import BraketSchemaBase

        for name, job in self.jobs.items():
            if job.tag == clientToken:
                return name
        program, rows = BraketSchemaBase.parse_raw_schema(action), 1
        if hasattr(program, "programs"):
            rows = sum(len(next(iter((p.inputs or {0: [0]}).values()))) for p in program.programs)
            assert (rows <= self.sets[0], shots <= self.sets[1], shots % rows) == (True, True, 0)
        least, most = self.changes["reserved"] if associations else self.shots
        if not least <= shots // rows <= most:
            raise ClientError({"Error": {"Code": "ValidationException"}}, "CreateQuantumTask")
        return self.accept(
            rows,
            shots // rows,
            clientToken,
            lambda: StateVectorSimulator().run(program, shots=shots),
        )

    def get_quantum_task(self, name):
        state, kind = self.state(name), "_set" * (self.jobs[name].rows > 1)
        status = {"done": "COMPLETED", "partly": "FAILED"}.get(state, state.upper())
        return {
            "status": status,
            "outputS3Bucket": "bucket",
            "outputS3Directory": name,
            "actionMetadata": {"actionType": f"braket.ir.openqasm.program{kind}"},
        }

    def retrieve_s3_object_body(self, bucket, key):
        """A program set that failed has a failure in place of each row, or of only the first."""
        name = key.partition("/")[0]
        result, fate = json.loads(self.fetch(name).json()), self.jobs[name].fate
        # With shots, the SDK works these out from the measurements.
        result.pop("resultTypes", None)
        if fate != "done":
            failure = {
                "braketSchemaHeader": {
                    "name": "braket.task_result.program_set_executable_failure",
                    "version": "1",
                },
                "inputsIndex": 0,
                "failureMetadata": {"failureReason": "", "retryable": True, "category": "DEVICE"},
            }
            programs = [each["executableResults"] for each in result["programResults"]]
            for rows in programs[: 1 if fate == "partly" else None]:
                rows[: 1 if fate == "partly" else None] = [failure] * (
                    1 if fate == "partly" else len(rows)
                )
        return json.dumps(result)


class IonQ(Cloud):
    """The REST API, which gives frequencies by little-endian number."""

    def __init__(self, monkeypatch):
        from pennylane_ionq.api_client import APIClient

        super().__init__()
        self._rng = np.random.default_rng(0)
        monkeypatch.setattr(APIClient, "post", lambda client, *a: self._answer(self._post(*a)))
        monkeypatch.setattr(APIClient, "get", lambda _, *a, **k: self._answer(self._get(*a, **k)))

    def device(self, wires=3, name="ionq.qpu", **settings):
        return qml.device(name, wires=wires, api_key="none", **settings)

    def _answer(self, body):
        return SimpleNamespace(status_code=200, json=lambda: body)

    def _post(self, path, job):
        self.request = job = json.loads(json.dumps(job))
        circuits, shots = job["input"].get("circuits", [job["input"]]), job["shots"]
        assert shots <= 10_000
        assert all(each["circuit"] for each in circuits)

        def compute():
            rows = [self._run(each["circuit"], job["input"]["qubits"], shots) for each in circuits]
            return rows[0] if len(rows) == 1 else {f"child-{n}": row for n, row in enumerate(rows)}

        return {"id": self.accept(len(circuits), shots, job["metadata"], compute)}

    def _get(self, path, params=None):
        if path == "jobs":
            # One job a page, so that paging is tested.
            names, page = list(self.jobs)[::-1], int(params.get("next", 0))
            jobs = [{"id": n, "metadata": self.jobs[n].tag} for n in names[page : page + 1]]
            return {"jobs": jobs, "next": str(page + 1) if page + 1 < len(names) else None}
        _, name, *results = path.split("/")
        if results:
            return self.fetch(name)
        status = {"done": "completed", "cancelled": "canceled", "queued": "ready"}
        state, url = self.state(name), f"jobs/{name}/results"
        return {"status": status.get(state, state), "results": {"probabilities": {"url": url}}}

    def _run(self, gates, qubits, shots):
        operations = [
            qml.CNOT([gate["control"], gate["target"]])
            if gate["gate"] == "cnot"
            else getattr(qml, gate["gate"].upper())(gate["rotation"], gate["target"])
            for gate in gates
        ]
        tape = qml.tape.QuantumScript(operations, [qml.probs(wires=range(qubits)[::-1])])
        chances = qml.execute([tape], qml.device("lightning.qubit", wires=qubits))[0]
        counts = self._rng.multinomial(shots, chances / chances.sum())
        return {str(number): int(n) / shots for number, n in enumerate(counts) if n}
