"""Taking readout errors out of the counts. See "Readout errors" in docs/method.md.

A qubit's rates p and q of misreading 0 and 1 are measured, by two circuits of n shots each. If m of
those shots are wrong, a rate's standard error is taken as √(r(1 − r)/n) at r = (m + 2)/(n + 4),
which allows for errors that no shot showed. The estimate is a smooth function of the rates, so to
first order each adds (slope × its standard error)² to the variance. The half-widths of the
calibration and of the run add in squares.

Three errors are left: a bias of order 1/n, errors that are correlated between qubits, and errors of
the calibration's own X gates, which count as misreadings.

The shots are sized for rates of 3%, so worse rates make the interval wider than planned. So does an
answer near its extreme, by up to √(0.75w) if w wires are read for a word. The result says so if it
misses the precision. A qubit with p + q > ½ is refused.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hybrid_lchs.circuits.gates import MEASURE, Block, Gate
from hybrid_lchs.circuits.keyed import CALIBRATIONS, Circuits, Key
from hybrid_lchs.circuits.measurement import bits_of
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.experiment.estimator import Estimator, Moments
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.experiment.outcomes import Disturbance, Histogram, Outcome
from hybrid_lchs.mitigation.mitigation import KnownCircuit, Mitigation, with_calibrations

# A qubit's contrast is 1 less its two rates of misreading. Below this one, the correction is far
# from linear in the rates, and its error bar would not hold.
_LEAST_CONTRAST = 0.5
# Plans allow for 3% of readings being wrong, which enlarges each sign by 1/(1 − 2 × 0.03).
_PLANNED_GAIN = 1 / 0.94
# At 3%, a qubit's rates add at most 0.93 of the worst variance, and then only if the answer is
# as large as it can be, where the shots themselves vary least. A quarter more covers one qubit
# always, and several unless the answer is near that extreme, which is too rare to pay for.
_CALIBRATION_ROOM = 1.25**0.5
# Each of the two calibrations takes this share of all shots.
_CALIBRATION_SHARE = 0.1


@dataclass(frozen=True)
class ReadoutMitigation(Mitigation):
    """The mitigation of readout errors, qubit by qubit.

    Two calibration circuits measure how often each qubit is misread. Each bit is then counted with
    a value that makes its mean right.
    """

    option = "mitigate_readout"
    # With fewer shots, a calibration would not see errors of a few percent.
    least_shots = 1000

    def __call__(self, experiment: Experiment) -> Experiment:
        circuits = experiment.circuits
        read = {wire for basis in circuits.measurement.bases for wire in basis.wires}
        wires = (*sorted(read), *[circuits.system_wires] * circuits.uses_ancilla)
        # Some devices refuse an empty circuit, and this RZ adds no error on any.
        calibrations = {
            key: KnownCircuit(Block([Gate(name, (wire,), angle) for wire in wires]), wires)
            for key, name, angle in zip(CALIBRATIONS, ("RZ", "RX"), (0.0, np.pi), strict=True)
        }
        note = (
            "readout errors are measured and removed, qubit by qubit. Errors over 3%, or an answer "
            "near its extreme, may widen the interval past the precision."
        )
        return replace(
            with_calibrations(experiment, calibrations, _CALIBRATION_SHARE, self.least_shots),
            estimator=ReadoutCorrection(),
            demands=experiment.demands._replace(corrector=self.option),
            notes=(*experiment.notes, note),
        )


@dataclass(frozen=True)
class ReadoutCorrection(Estimator):
    """The estimator that counts each bit with the value that makes its mean right."""

    name = "readout"

    def planned_range(self, circuits: Circuits) -> Array:
        return _largest_values(circuits, _PLANNED_GAIN) * _CALIBRATION_ROOM

    def left_over(
        self, keys: Sequence[Key], bounds: Mapping[Key, Disturbance]
    ) -> Sequence[float] | None:
        # The correction is exact if the calibrations saw just the misreadings that the terms had.
        zeros, ones = (bounds[key] for key in CALIBRATIONS)
        seen, of_terms = zeros | ones, [bounds[key] for key in keys]
        if seen.of_gates or not seen.misreadings:
            return None
        if not all(each.misreadings and each.misreadings <= seen.misreadings for each in of_terms):
            return None
        return [each.of_gates for each in of_terms]

    def correct(
        self,
        circuits: Circuits,
        keys: Sequence[Key],
        outcomes: Mapping[Key, Outcome],
        moments: Moments,
    ) -> Moments:
        """Return the moments afresh from the counts, and their shifts with each error rate."""
        rates, stderrs = _rates(circuits, outcomes)
        table = np.array([_moments(circuits, key, outcomes[key], rates) for key in keys])
        reads = [
            {q for h in outcomes[k].histograms for q in _readers(circuits, k, h)} for k in keys
        ]
        shifts = []
        for qubit, moved in _moved_rates(rates, stderrs):
            shift = np.zeros_like(table[:, 0])
            for index, key in enumerate(keys):
                if qubit in reads[index]:
                    shift[index] = (
                        _moments(circuits, key, outcomes[key], moved)[0] - table[index, 0]
                    )
            shifts.append(shift)
        gain = max(float(np.abs(_signs(pair)).max()) for pair in rates.values())
        stacked = np.reshape(shifts, (len(shifts), *table[:, 0].shape))
        return Moments(table, stacked, _largest_values(circuits, gain))


def _largest_values(circuits: Circuits, gain: float) -> Array:
    """Return each measured operator's largest value in a shot, if bits count up to ±`gain`."""
    # Each reading that a shot must survive counts as (1 + Z)/2. Floats end near exp(709).
    readings = circuits.midway[MEASURE]
    of_survival = math.exp(min(readings * math.log((1 + gain) / 2), 300))
    of_ancilla = of_survival if readings else gain**circuits.uses_ancilla
    return circuits.measurement.largest_with(gain) * of_ancilla


def _rates(
    circuits: Circuits, found: Mapping[Key, Outcome]
) -> tuple[dict[int, Array], dict[int, Array]]:
    """Return how often each qubit misreads a 0 and a 1, and the standard errors of those rates."""
    wrong: dict[int, Array] = {}
    total: dict[int, Array] = {}
    for prepared, key in enumerate(CALIBRATIONS):
        for part in found[key].histograms:
            readers = _readers(circuits, key, part)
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
    """Yield a qubit and all the rates, with each rate in turn raised by its standard error."""
    for qubit, pair in stderrs.items():
        for step in np.diag(pair):
            yield qubit, {**rates, qubit: rates[qubit] + step}


def _signs(rates: Array) -> Array:
    """Return the values to count for readings of 0 and 1, so that their mean is the true ±1.

    They are (±1 + p − q)/(1 − p − q), if a 0 is misread with chance p and a 1 with chance q.
    """
    misread_0, misread_1 = rates
    return (np.array([1, -1]) + misread_0 - misread_1) / (1 - misread_0 - misread_1)


def _moments(circuits: Circuits, key: Key, outcome: Outcome, rates: Mapping[int, Array]) -> Array:
    total = sum(part.amounts.sum() for part in outcome.histograms)
    tables = []
    for part in outcome.histograms:
        signs = np.array([_signs(rates[qubit]) for qubit in _readers(circuits, key, part)])
        tables.append(circuits.moments(key, part.outcomes, part.amounts / total, signs))
    return np.sum(tables, axis=0)


def _readers(circuits: Circuits, key: Key, part: Histogram) -> tuple[int, ...]:
    return part.readers or circuits.measured_wires(key)
