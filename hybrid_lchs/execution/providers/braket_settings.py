"""The settings of a `braket.aws.qubit` device: which reach a task, and the limits that follow."""

import math
import os
from statistics import fmean
from typing import Any

from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.packing import Quota
from hybrid_lchs.execution.providers.service import BINDING_COST

_PROGRAM_SET = "braket.ir.openqasm.program_set"
# Our own limit, which keeps a program set's upload to a few megabytes.
_GATES_PER_TASK = 1_000_000
# The SDK leaves these out of a program set.
_SINGLE_TASKS_ONLY = ("device_parameters", "disable_qubit_rewiring")
_PASSED_ON = {
    *_SINGLE_TASKS_ONLY,
    *("tags", "reservation_arn", "gate_definitions", "experimental_capabilities"),
    *("quiet", "logger"),
}


def require_passed_on(arn: str, options: dict[str, Any]) -> None:
    """Refuse the run options that the SDK would drop on their way to the device."""
    if unknown := sorted(options.keys() - _PASSED_ON):
        raise InputError(
            f"device has {', '.join(unknown)} set, which cannot be passed on to a Braket task. "
            f"Leave it out, or check its spelling against {', '.join(sorted(_PASSED_ON))}."
        )
    if isinstance(parameters := options.get("device_parameters"), dict):
        carried = {"errorMitigation"} if "ionq" in arn else set()
        if dropped := sorted(parameters.keys() - carried):
            raise InputError(
                f"device has {', '.join(dropped)} in its device_parameters, which Braket's SDK "
                f"does not send to {arn}. Leave it out, or give device_parameters as an object "
                "from braket.device_schema, which is sent as it is."
            )


def single_task_settings(options: dict[str, Any]) -> list[str]:
    """Return the names of the run options in use that a program set cannot carry."""
    return [name for name in _SINGLE_TASKS_ONLY if options.get(name)]


def task_quota(remote: Any, options: dict[str, Any], exact: bool) -> Quota:
    """Return what one task may hold on the `AwsDevice` `remote`, with these run options."""
    properties = remote.properties
    least, most = properties.service.shotsRange
    in_context = os.environ.get("AMZN_BRAKET_RESERVATION_DEVICE_ARN") == remote.arn
    if in_context or options.get("reservation_arn"):
        least, most = properties.service.reservationShotsRange or (least, most)
    if dict(options.get("device_parameters") or {}).get("errorMitigation"):
        schemes = getattr(properties.provider, "errorMitigation", None) or {}
        least = max([least, *(scheme.minimumShots for scheme in schemes.values())])
    sets = properties.action.get(_PROGRAM_SET)
    if sets is None or exact or single_task_settings(options):
        return Quota(max(least, 1), most)
    # A set of two rows must reach the least total.
    least = max(least, math.ceil((sets.minimumTotalShots or 1) / 2))
    return Quota(
        least,
        most,
        rows=max(sets.maximumExecutables, 1),
        total_shots=max(sets.maximumTotalShots, least),
        total_gates=_GATES_PER_TASK,
        row_cost=BINDING_COST,
    )


def mean_errors(remote: Any) -> tuple[float, float] | None:
    """Return the mean errors of a two-qubit gate and of a readout, if the device lists them.

    IonQ's machines list means, and the others each qubit and each link.
    """
    own = getattr(getattr(remote.properties, "provider", None), "fidelity", None)
    if isinstance(own, dict) and "mean" in own.get("2Q", {}):
        return 1 - own["2Q"]["mean"], 1 - own.get("spam", {}).get("mean", 1.0)
    standard = getattr(remote.properties, "standardized", None)
    links, qubits = (getattr(standard, f"{n}QubitProperties", None) or {} for n in ("two", "one"))
    of_links = [each.fidelity for link in links.values() for each in link.twoQubitGateFidelity]
    of_reading = [
        each.fidelity
        for qubit in qubits.values()
        for each in qubit.oneQubitFidelity
        if each.fidelityType.name == "READOUT"
    ]
    return (1 - fmean(of_links), 1 - fmean(of_reading or [1.0])) if of_links else None
