"""Which of a Braket device's settings reach its tasks, and the limits of a task under them."""

import math
import os
from typing import Any

from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.packing import Quota
from hybrid_lchs.execution.providers.service import BINDING_COST

_PROGRAM_SET = "braket.ir.openqasm.program_set"
# Our own limit, which keeps a program set's upload to a few megabytes.
_GATES_PER_TASK = 1_000_000
# Braket's limits on one circuit for IonQ, on demand and in a reservation.
_IONQ_GATES, _IONQ_RESERVED_GATES = 2000, 5000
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
    """Return the limits of one task on the `AwsDevice` `remote`, with these run options."""
    properties = remote.properties
    least, most = properties.service.shotsRange
    in_context = os.environ.get("AMZN_BRAKET_RESERVATION_DEVICE_ARN") == remote.arn
    gates: float = _IONQ_GATES
    if in_context or options.get("reservation_arn"):
        gates = _IONQ_RESERVED_GATES
        least, most = properties.service.reservationShotsRange or (least, most)
    if "/qpu/ionq/" not in remote.arn or remote.type != "QPU":
        gates = math.inf
    if dict(options.get("device_parameters") or {}).get("errorMitigation"):
        schemes = getattr(properties.provider, "errorMitigation", None) or {}
        least = max([least, *(scheme.minimumShots for scheme in schemes.values())])
    sets = properties.action.get(_PROGRAM_SET)
    if sets is None or exact or single_task_settings(options):
        return Quota(max(least, 1), most, row_gates=gates)
    # A set of two rows must reach the least total.
    least = max(least, math.ceil((sets.minimumTotalShots or 1) / 2))
    return Quota(
        least,
        most,
        rows=max(sets.maximumExecutables, 1),
        total_shots=max(sets.maximumTotalShots, least),
        total_gates=_GATES_PER_TASK,
        row_cost=BINDING_COST,
        row_gates=gates,
    )
