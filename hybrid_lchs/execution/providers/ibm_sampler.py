"""All that depends on IBM's `SamplerV2`: its options, its requests and its results."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np

from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.ledger import Order
from hybrid_lchs.execution.providers.binding import Compiled, side_by_side
from hybrid_lchs.execution.providers.faults import RequestError, call_client
from hybrid_lchs.execution.providers.provider import internal
from hybrid_lchs.execution.providers.replies import Row, checked, on_wires, or_gap

# Left to itself, IBM twirls with up to 32 randomisations of at least 64 shots.
_LEAST_RANDOMIZATIONS, _MOST_SHOTS_PER_RANDOMIZATION = 32, 64
_FRACTIONAL_GATES = {"rx", "rzz"}
_SUPPRESSION = (
    ("twirling", "enable_gates"),
    ("twirling", "enable_measure"),
    ("dynamical_decoupling", "enable"),
)


class IbmSampler:
    """Submits jobs with the sampler options of a `qiskit.remote` device, once they are vetted.

    With `suppress`, IBM twirls each row afresh and decouples idle qubits, unless the device's own
    options say otherwise.
    """

    def __init__(self, device: Any, suppress: bool) -> None:
        self._device, self._suppress = device, suppress
        # Each circuit carries its own shots.
        self._given = {k: v for k, v in internal(device, "_kwargs").items() if k != "default_shots"}

    @property
    def most_shots(self) -> float:
        """The most shots of one circuit that the options allow."""
        twirling = self._twirling()
        count, size = twirling.get("num_randomizations"), twirling.get("shots_per_randomization")
        return count * size if isinstance(count, int) and isinstance(size, int) else np.inf

    def check(self) -> None:
        """Refuse options that the sampler does not have, or that would void the error bar."""
        execution, twirling = self._group("execution"), self._twirling()
        if execution.get("init_qubits") is False:
            raise InputError(
                "device has init_qubits=False, so each shot would start where the last one ended. "
                "Create it without init_qubits."
            )
        if execution.get("meas_type") in ("kerneled", "avg_kerneled"):
            raise InputError(
                f"device has meas_type={execution['meas_type']!r}, which returns no bits. Create "
                "it without meas_type."
            )
        if twirling.get("enable_gates") and self._has_fractional_gates:
            raise InputError(
                "device twirls gates on a back end with fractional gates, which IBM refuses. Leave "
                "enable_gates out, or open the back end with use_fractional_gates=False."
            )
        count, size = twirling.get("num_randomizations"), twirling.get("shots_per_randomization")
        if isinstance(count, int):
            has_few = count < _LEAST_RANDOMIZATIONS
        else:
            has_few = isinstance(size, int) and size > _MOST_SHOTS_PER_RANDOMIZATION
        if has_few:
            raise InputError(
                "device twirls with few randomisations, and the shots that share one are "
                f"correlated, which voids the error bar. Give num_randomizations of at least "
                f"{_LEAST_RANDOMIZATIONS}, or leave it and shots_per_randomization at 'auto'."
            )

    def submit(self, order: Order, circuits: Sequence[Compiled]) -> Any:
        """Send one job that has the order's tag, and return the client's handle of it."""
        from qiskit_ibm_runtime import SamplerV2

        options = self._options()
        options.environment.job_tags = [*(options.environment.job_tags or ()), order.tag]
        mode = self._device.session or self._device.backend
        sampler = call_client(SamplerV2, mode=mode, options=options)
        pubs = [(c, v if v.size else None, order.shots) for c, v in side_by_side(circuits)]
        with _without_retries(getattr(self._device.backend, "service", None)):
            return call_client(sampler.run, pubs)

    def _options(self) -> Any:
        """Return a job's `SamplerOptions`, and refuse any of the device's that IBM lacks."""
        from qiskit_ibm_runtime.options import SamplerOptions

        options = SamplerOptions()
        groups = {name for name, value in asdict(options).items() if isinstance(value, dict)}
        for name, value in self._given.items():
            # IBM's client takes a group of options for a dictionary without checking that.
            if name in groups and value and not isinstance(value, dict):
                raise _unknown_option(name, value)
            try:
                options.update(**{name: value})
            except ValueError as error:
                raise _unknown_option(name, value) from error
        for group, name in _SUPPRESSION if self._suppress else ():
            if not isinstance(getattr(getattr(options, group), name), bool):
                is_barred = name == "enable_gates" and self._has_fractional_gates
                setattr(getattr(options, group), name, not is_barred)
        return options

    @property
    def _has_fractional_gates(self) -> bool:
        """Whether the back end was opened with fractional gates, beside which IBM twirls none."""
        backend = self._device.backend
        # None asks for fractional gates beside control flow.
        is_asked = getattr(backend.options, "use_fractional_gates", False) is not False
        return bool(is_asked and _FRACTIONAL_GATES & {*backend.target.operation_names})

    def _group(self, name: str) -> Mapping[str, Any]:
        """Return a group of options, in which any that are under `experimental` take precedence."""
        options = asdict(self._options())
        return {**options[name], **(options["experimental"] or {}).get(name, {})}

    def _twirling(self) -> Mapping[str, Any]:
        """Return the twirling options, or an empty mapping if twirling is off."""
        twirling = self._group("twirling")
        return twirling if twirling["enable_gates"] or twirling["enable_measure"] else {}


def _unknown_option(name: str, value: Any) -> InputError:
    return InputError(
        f"device has {name}={value!r}, which IBM's sampler does not take. Leave it out, or see "
        "qiskit_ibm_runtime.options.SamplerOptions. In place of the estimator's resilience "
        "options, use mitigate= or zne=."
    )


def result_rows(result: Any, order: Order) -> list[Row]:
    """Return the histogram of each row of a sampler's result."""
    from qiskit.primitives import BitArray, PrimitiveResult, SamplerPubResult

    if not isinstance(result, PrimitiveResult):
        raise RequestError("it is empty" if not result else "it is not a sampler's result")
    pubs = [checked(pub, SamplerPubResult, "a part of the result") for pub in result]
    arrays = [checked(call_client(pub.join_data), BitArray, "a part's data") for pub in pubs]
    counts = [bits.get_counts(row) for bits in arrays for row in np.ndindex(bits.shape)]
    if len(counts) != len(order.rows):
        raise RequestError(f"it has {len(counts):,} rows, which cannot be matched")
    return [_row(each, len(readers)) for each, readers in zip(counts, order.readers, strict=True)]


def _row(counts: Mapping[str, int], width: int) -> Row:
    """Return the histogram of one row's counts, or a gap if they are not `width` bits wide."""

    def read() -> Row:
        if any(len(bits) != width for bits in counts):
            raise RequestError(f"the outcomes are not {width} bits wide")
        return on_wires(counts, range(width))

    return or_gap(read)


@contextmanager
def _without_retries(service: Any) -> Iterator[None]:
    """Stop IBM's client from repeating a POST after a server error, which can make two jobs."""
    from qiskit_ibm_runtime import QiskitRuntimeService
    from urllib3.util import Retry

    if not isinstance(service, QiskitRuntimeService):
        yield
        return
    session = internal(internal(service, "_active_api_client"), "_session")
    adapter = session.get_adapter(session.base_url)
    retries, adapter.max_retries = adapter.max_retries, Retry(0, read=False)
    try:
        yield
    finally:
        adapter.max_retries = retries
