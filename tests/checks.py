"""The one check of a result: every number in it, against SciPy."""

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import norm as normal

from hybrid_lchs.recipes.origins import design_behind
from hybrid_lchs.reference import trajectory

# A test picks its seed for the answer, so the two numbers beside it get an interval that
# misses only once in ten thousand.
_SURE = normal.isf(1e-4 / 2)


class Truth(NamedTuple):
    """The exact answer, ‖u‖² and u†Ou/‖u‖². The last two are None if no shot shows them."""

    value: float
    norm_squared: float | None = None
    normalized: float | None = None


def truth_of(u, observable, is_ratio=False):
    """The truth for the solution `u` and a matrix."""
    mean, size = np.vdot(u, observable @ u).real, np.vdot(u, u).real
    return Truth(mean / size if is_ratio else mean, size, mean / size)


def faults(result, truth=None):
    """List what is wrong with an `Estimate`.

    `truth` is a `Truth`, or only the answer. What it leaves out comes from SciPy's solution of the
    equation as the user gave it.
    """
    if not isinstance(truth, Truth):
        truth = _solved(result, result.compare().exact if truth is None else truth)
    spare = max(_SURE - normal.isf((1 - result.confidence) / 2), 0)
    if not result.experiment.answers.is_whole_norm:
        truth = truth._replace(norm_squared=None)
    found, is_unresolved = [], not result.norm_squared.interval[0] > 0
    numbers = result, result.norm_squared, result.normalized
    for name, number, wanted in zip(Truth._fields, numbers, truth, strict=True):
        is_ratio = name == "normalized" or (name == "value" and result.experiment.answers.is_ratio)
        if wanted is None or (is_ratio and is_unresolved and math.isnan(number.value)):
            if not (math.isnan(number.value) and number.interval == (-math.inf, math.inf)):
                found.append(f"{name} is {number}, though no shot shows it")
        else:
            found += _of_number(name, number, wanted, spare * number.stderr * (name != "value"))
    half_width = (result.interval[1] - result.interval[0]) / 2
    rounding = 4 * np.spacing(np.abs(result.interval).max()) if half_width < math.inf else 0.0
    if result.meets_precision and half_width > result.precision + rounding:
        found.append(f"meets_precision is claimed for the half-width {half_width}")
    if not 0 <= result.bias_bound <= half_width + rounding:
        found.append(f"bias_bound is {result.bias_bound}, and the half-width {half_width}")
    return found


def is_right(result, truth=None):
    """Assert that the result has no `faults`, and return True."""
    found = faults(result, truth)
    assert not found, "\n".join([*found, str(result)])
    return True


def _of_number(name, number, wanted, spare):
    low, high = number.interval
    claims = {
        f"misses {wanted}": low - spare <= wanted <= high + spare,
        f"leaves out its own value {number.value}": low <= number.value <= high,
        f"does not fit its standard error {number.stderr}": 0 <= number.stderr <= high - low,
    }
    return [f"{name} in [{low}, {high}] {text}" for text, holds in claims.items() if not holds]


def _solved(result, value):
    budget = design_behind(result.experiment).budget
    asked = budget.question.as_asked
    if not asked.answers.gives_norm:
        return Truth(value)
    (u,) = trajectory(asked.to_rescale(), [budget.t])
    largest = np.abs(u).max()
    if not largest:
        return Truth(value, 0.0)
    unit = truth_of(u / largest, asked.operators[result.index].sparse)
    with np.errstate(over="ignore"):
        size = unit.norm_squared * largest * largest
    return Truth(value, size, unit.normalized + asked.offsets[result.index])
