"""The user's choice of how circuits evolve the system."""

from dataclasses import dataclass

from hybrid_lchs.errors import InputError, whole_number

MOST_DENSE_QUBITS = 8
"""Past this size, dense unitaries are tried only on request, or for an unstructured A."""


@dataclass(frozen=True)
class Trotter:
    """Second-order product formula.

    Args:
        steps: None takes the fewest steps that the error bound allows. An int fixes them, and the
            interval widens to match. "calibrate" measures the error classically, which needs
            far fewer steps, but looks at the exact solution and is not certified.
        shared: True gives every node the same steps, so depth does not grow with the cutoff.
            False makes each U(k) accurate by itself. None takes the cheaper.
    """

    steps: int | str | None = None
    shared: bool | None = None

    def __post_init__(self) -> None:
        if self.steps is not None and not (
            isinstance(self.steps, str) and self.steps == "calibrate"
        ):
            steps = whole_number("steps", self.steps, at_least=1, or_else=", None or 'calibrate'")
            object.__setattr__(self, "steps", steps)
        if not isinstance(self.shared, bool | None):
            raise InputError(f"shared is {self.shared!r}; give True, False or None.")


@dataclass(frozen=True)
class DenseUnitary:
    """Each U(k) is computed classically and compiled to about 4ⁿ CNOTs: for small systems."""
