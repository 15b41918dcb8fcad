"""Braket and S3, behind real `boto3` clients, which validate requests by the service's model."""

import json
import os
import re
from functools import cache

import boto3
import numpy as np
import pennylane as qml
from botocore.validate import ParamValidator
from braket import task_result as schemas
from braket.aws import AwsSession
from braket.default_simulator import DensityMatrixSimulator
from braket.emulation.local_emulator import LocalEmulator
from braket.emulation.pass_manager import EmulatorValidationError
from braket.ir.openqasm import Program
from braket.schema_common import BraketSchemaBase

from clouds.chips import PROGRAM, distribution, parsed
from clouds.cloud import Cloud, HttpError, by_bits, frequencies

_KEY = "NAMEDPROFILE"
_DEBIAS = "braket.device_schema.error_mitigation.debias.Debias"
_CODES = {
    400: "ValidationException",
    403: "AccessDeniedException",
    404: "ResourceNotFoundException",
    429: "ThrottlingException",
    500: "InternalServiceException",
}
_S3_CODES = {403: "AccessDenied", 404: "NoSuchKey", 500: "InternalError", 503: "SlowDown"}


class Braket(Cloud):
    """One device, by default with the shot range reported for IonQ Forte.

    Only the session that `device` passes on has access, and the default profile has none.

    Args:
        sets: the most executables and shots of a program set, if the device takes those.
        changes: its `gates`, `native` gates, `reserved` shot range, whether it is `connected`, is
            a `simulator`, or reports `frequencies` in place of shots. A `chip` replaces some of
            its capabilities. Braket's emulator then vets each circuit, and adds its noise if the
            device is `noisy`.
    """

    ARN = "arn:aws:braket:us-east-1::device/qpu/ionq/Mock"

    def __init__(self, monkeypatch, shots=(100, 5000), sets=None, **changes):
        super().__init__(monkeypatch)
        self.shots, self.sets, self.changes = shots, sets, changes
        for name in [name for name in os.environ if name.startswith(("AWS_", "AMZN_", "BRAKET_"))]:
            monkeypatch.delenv(name)
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        for name in "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY":
            monkeypatch.setenv(name, "DEFAULTPROFILE")
        for name in "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE":
            monkeypatch.setenv(name, os.devnull)

    def device(self, wires=3, arn=ARN, **settings):
        session = AwsSession(_boto_session(), default_bucket="bucket")
        return qml.device(
            "braket.aws.qubit", wires=wires, device_arn=arn, aws_session=session, **settings
        )

    def answer(self, request):
        if f"Credential={_KEY}/" not in str(request.headers["Authorization"]):
            raise HttpError(403)
        kind, _, name = request.path[1:].partition("/")
        if "s3" in request.host:
            return self._file(kind, name)
        if kind == "device":
            return self._description(name)
        if request.method == "POST":
            return {"quantumTaskArn": self._create(json.loads(request.body))}
        return self._task(*self.poll(name))

    def error(self, request, error):
        if "s3" in request.host:
            code = _S3_CODES.get(error.status, error.status)
            return f"<Error><Code>{code}</Code><Message>{error.message}</Message></Error>", {}
        code = _CODES.get(error.status, str(error.status))
        return json.dumps({"message": error.message}), {"x-amzn-ErrorType": code}

    def _description(self, arn):
        reply = {"deviceArn": arn, "deviceName": "Mock", "providerName": "IonQ"}
        kind = "SIMULATOR" if self.changes.get("simulator") else "QPU"
        reply |= {"deviceType": kind, "deviceStatus": "ONLINE"}
        return _checked("GetDevice", reply | {"deviceCapabilities": self._capabilities()})

    def _capabilities(self):
        is_simulator = self.changes.get("simulator")
        program = {
            "actionType": PROGRAM,
            "version": ["1"],
            "supportedOperations": self.changes.get("gates", ["rx", "ry", "rz", "cnot", "i"]),
            "supportedPragmas": ["verbatim", *["braket_noise_bit_flip"] * bool(is_simulator)],
            "supportedResultTypes": [
                {"name": name, "observables": ["z"], "minShots": 0, "maxShots": self.shots[1]}
                for name in ("Sample", "Expectation", "Probability")
            ],
        }
        actions = [program]
        if self.sets:
            limits = dict(zip(["maximumExecutables", "maximumTotalShots"], self.sets, strict=True))
            actions += [{"actionType": f"{PROGRAM}_set", "version": ["1"], **limits}]
        wiring = {"fullyConnected": self.changes.get("connected", True), "connectivityGraph": {}}
        native = self.changes.get("native", ["GPI", "GPI2", "MS"])
        capabilities = {
            "braketSchemaHeader": _header("device_schema.ionq.ionq_device_capabilities"),
            "service": {
                "executionWindows": [],
                "shotsRange": self.shots,
                "reservationShotsRange": self.changes.get("reserved"),
            },
            "action": {action["actionType"]: action for action in actions},
            "paradigm": {"qubitCount": 7, "nativeGateSet": native, "connectivity": wiring},
            "provider": {
                "fidelity": {},
                "timing": {},
                "errorMitigation": {_DEBIAS: {"minimumShots": 500}},
            },
            "deviceParameters": {},
        }
        return json.dumps(capabilities | self.changes.get("chip", {}))

    def _create(self, body):
        for job in self.jobs.values():
            if job.tag == body["clientToken"]:
                self.reach("lookup")
                return job.name
        action = BraketSchemaBase.parse_raw_schema(body["action"])
        is_set = hasattr(action, "programs")
        programs = [
            (p.source, _bindings(p, is_set)) for p in (action.programs if is_set else [action])
        ]
        rows = sum(len(bindings) for _, bindings in programs)
        least, most = self.changes["reserved"] if body.get("associations") else self.shots
        if _DEBIAS in body.get("deviceParameters", ""):
            least = max(least, 500)
        shots, rest = divmod(body["shots"], rows)
        too_large = is_set and (rows > self.sets[0] or body["shots"] > self.sets[1])
        if rest or too_large or not least <= shots <= most:
            raise HttpError(400, "the shots are out of range")
        request = body | {"programs": programs, "is_set": is_set}
        if "chip" in self.changes or "braket verbatim" in body["action"]:
            request["circuits"] = [parsed(source) for source, _ in programs]
            chances = [distribution(self._emulated(each)) for each in request["circuits"]]
        else:
            chances = [_chances(source, each) for source, bindings in programs for each in bindings]
        return self.accept(body["clientToken"], shots, chances, request)

    def _emulated(self, circuit):
        if "chip" not in self.changes:
            return circuit
        emulator = _emulator(self._capabilities())
        try:
            emulator.validate(circuit)
        except (ValueError, EmulatorValidationError) as error:
            raise HttpError(400, str(error)) from error
        return emulator.transform(circuit.copy()) if self.changes.get("noisy") else circuit

    def _task(self, job, fate):
        status = {"done": "COMPLETED", "partly": "FAILED"}.get(fate, fate.upper())
        reply = {
            "quantumTaskArn": job.name,
            "status": status,
            "deviceArn": job.request["deviceArn"],
            "deviceParameters": job.request.get("deviceParameters", "{}"),
            "shots": job.request["shots"],
            "outputS3Bucket": job.request["outputS3Bucket"],
            "outputS3Directory": job.name,
            "createdAt": "2026-01-01T00:00:00Z",
            "actionMetadata": {"actionType": PROGRAM + "_set" * job.request["is_set"]},
        }
        if fate != "queued":
            reply["numSuccessfulShots"] = job.billed
        return _checked("GetQuantumTask", reply)

    def _file(self, name, key):
        """Serve a task's results. A program set has a file for each program and executable."""
        job = self.find(name)
        self.reach("child" if "executables" in key else "fetch", name)
        ids = {"id": name, "deviceId": job.request["deviceArn"]}
        if not job.request["is_set"]:
            return schemas.GateModelTaskResult(
                **self._measured(job, 0),
                taskMetadata=schemas.TaskMetadata(**ids, shots=job.shots),
                additionalMetadata={"action": json.loads(job.request["action"])},
            ).json()
        sizes = [len(bindings) for _, bindings in job.request["programs"]]
        match key.split("/"):
            case ["results.json"]:
                files = [f"programs/{index}/results.json" for index in range(len(sizes))]
                files = {"row short": files[1:], "row over": files * 2}.get(job.damage, files)
                return schemas.ProgramSetTaskResult(
                    programResults=files, taskMetadata="metadata.json", s3Location=("bucket", name)
                ).json()
            case ["metadata.json"]:
                return schemas.ProgramSetTaskMetadata(
                    **ids,
                    requestedShots=job.request["shots"],
                    successfulShots=job.billed,
                    programMetadata=[{"executables": [{}] * size} for size in sizes],
                    totalFailedExecutables=sum(row is None for row in job.counts),
                ).json()
            case ["programs", index, "results.json"]:
                # Each executable has its `inputsIndex`, so the list promises no order.
                files = [f"executables/{n}.json" for n in range(sizes[int(index)])][::-1]
                return schemas.ProgramResult(
                    executableResults=files, source="source.json", additionalMetadata={}
                ).json()
            case ["programs", index, "executables", file]:
                place = int(file.removesuffix(".json"))
                return self._executable(job, sum(sizes[: int(index)]) + place, place).json()
        raise HttpError(404)

    def _executable(self, job, row, place):
        if job.damage == "first row gone" and row == 0:
            raise HttpError(404)
        if job.counts[row] is not None:
            return schemas.ProgramSetExecutableResult(inputsIndex=place, **self._measured(job, row))
        failure = {"failureReason": "an ion was lost", "retryable": True, "category": "DEVICE"}
        return schemas.ProgramSetExecutableFailure(inputsIndex=place, failureMetadata=failure)

    def _measured(self, job, row):
        counts = job.counts[row]
        qubits = {"measuredQubits": list(range(len(counts).bit_length() - 1))}
        if "circuits" in job.request:
            qubits = {"measuredQubits": sorted(map(int, job.request["circuits"][row].qubits))}
        if not job.shots:
            return {"resultTypes": [{"type": {"type": "probability"}, "value": counts.tolist()}]}
        if self.changes.get("frequencies") or job.damage == "half lost":
            return qubits | {"measurementProbabilities": frequencies(counts, job.damage)}
        found = by_bits(counts, job.damage)
        return qubits | {
            "measurements": [list(map(int, b)) for b in found for _ in range(found[b])]
        }


_emulator = cache(LocalEmulator.from_json)


@cache
def _boto_session():
    return boto3.Session(_KEY, "secret", region_name="us-east-1")


def _checked(operation, reply):
    """Hold a reply to the shape that botocore's model of the service gives it."""
    model = _service_model().operation_model(operation)
    report = ParamValidator().validate(reply, model.output_shape)
    assert not report.has_errors(), report.generate_report()
    return reply


@cache
def _service_model():
    return _boto_session().client("braket").meta.service_model


def _header(name):
    return {"name": f"braket.{name}", "version": "1"}


def _bindings(program, is_set):
    """Return the inputs of each of a program's executables, as pairs of a name and a value."""
    inputs = program.inputs or {}
    if not (is_set and inputs):
        return [tuple(inputs.items())]
    return [tuple(zip(inputs, row, strict=True)) for row in zip(*inputs.values(), strict=True)]


@cache
def _chances(source, inputs):
    """Return the distribution that a program measures, by Braket's own simulator."""
    if physical := re.findall(r"\$(\d+)", source):
        declaration = f"OPENQASM 3.0;\nqubit[{max(map(int, physical)) + 1}] q;"
        source = re.sub(r"\$(\d+)", r"q[\1]", source).replace("OPENQASM 3.0;", declaration)
    if "result probability" not in source:
        source = re.sub(r".*(measure|bit\[\d+\] b;).*\n?", "", source)
        source += "\n#pragma braket result probability"
    result = DensityMatrixSimulator().run(Program(source=source, inputs=dict(inputs)), shots=0)
    return np.array(result.resultTypes[0].value)
