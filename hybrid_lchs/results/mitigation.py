"""Taking readout errors out of the counts. See "Readout errors" in docs/method.md."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hybrid_lchs.circuits.hadamard import CALIBRATIONS, HadamardTests, Key
from hybrid_lchs.circuits.measurement import bits_of
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.tally import Histogram, Outcome

# With less, the correction is far from linear in the rates, and its error bar would not hold.
_LEAST_CONTRAST = 0.5


class Corrected(NamedTuple):
    """Moments without readout errors.

    Attributes:
        moments: a table for each circuit.
        shifts: how far one standard error of each rate moves the means, as [rate, circuit, column].
        largest: how large one shot's value of each column can now be.
    """

    moments: Array
    shifts: Array
    largest: Array


def corrected(tests: HadamardTests, keys: Sequence[Key], found: Mapping[Key, Outcome]) -> Corrected:
    rates, stderrs = _rates(tests, found)
    moments = np.array([_moments(tests, key, found[key], rates) for key in keys])
    reads = [{q for h in found[key].histograms for q in _readers(tests, key, h)} for key in keys]
    shifts = []
    for qubit, moved in _moved_rates(rates, stderrs):
        shift = np.zeros_like(moments[:, 0])
        for index, key in enumerate(keys):
            if qubit in reads[index]:
                shift[index] = _moments(tests, key, found[key], moved)[0] - moments[index, 0]
        shifts.append(shift)
    gain = max(float(np.abs(_signs(pair)).max()) for pair in rates.values())
    table = np.reshape(shifts, (len(shifts), *moments[:, 0].shape))
    return Corrected(moments, table, tests.largest_values(gain))


def _rates(
    tests: HadamardTests, found: Mapping[Key, Outcome]
) -> tuple[dict[int, Array], dict[int, Array]]:
    """For each qubit, how often a 0 and a 1 are misread, and the standard errors of those."""
    wrong: dict[int, Array] = {}
    total: dict[int, Array] = {}
    for prepared, key in enumerate(CALIBRATIONS):
        for part in found[key].histograms:
            readers = _readers(tests, key, part)
            for qubit, bits in zip(readers, bits_of(part.outcomes, len(readers)), strict=True):
                wrong.setdefault(qubit, np.zeros(2))[prepared] += part.amounts @ (bits != prepared)
                total.setdefault(qubit, np.zeros(2))[prepared] += part.amounts.sum()
    rates = {qubit: wrong[qubit] / total[qubit] for qubit in wrong if total[qubit].all()}
    for qubit, pair in rates.items():
        if 1 - pair.sum() < _LEAST_CONTRAST:
            raise InputError(
                f"Qubit {qubit} misreads 0 in {pair[0]:.0%} of shots and 1 in {pair[1]:.0%}, too "
                "often to correct. Check the bit order of imported counts, or use other qubits."
            )
    if not found[CALIBRATIONS[0]].shots:
        return rates, {}
    # Agresti and Coull's two more of each kind allow for errors that no shot showed.
    padded = {qubit: (wrong[qubit] + 2) / (total[qubit] + 4) for qubit in rates}
    return rates, {qubit: np.sqrt(p * (1 - p) / total[qubit]) for qubit, p in padded.items()}


def _moved_rates(
    rates: Mapping[int, Array], stderrs: Mapping[int, Array]
) -> Iterator[tuple[int, Mapping[int, Array]]]:
    for qubit, pair in stderrs.items():
        for step in np.diag(pair):
            yield qubit, {**rates, qubit: rates[qubit] + step}


def _signs(rates: Array) -> Array:
    """What a reading of 0 and of 1 must count as, for the mean to be the true ±1."""
    misread_0, misread_1 = rates
    return (np.array([1, -1]) + misread_0 - misread_1) / (1 - misread_0 - misread_1)


def _moments(tests: HadamardTests, key: Key, outcome: Outcome, rates: Mapping[int, Array]) -> Array:
    total = sum(part.amounts.sum() for part in outcome.histograms)
    tables = []
    for part in outcome.histograms:
        signs = np.array([_signs(rates[qubit]) for qubit in _readers(tests, key, part)])
        tables.append(tests.moments(key, part.outcomes, part.amounts / total, signs))
    return np.sum(tables, axis=0)


def _readers(tests: HadamardTests, key: Key, part: Histogram) -> tuple[int, ...]:
    return part.readers or tests.measured_wires(key)
