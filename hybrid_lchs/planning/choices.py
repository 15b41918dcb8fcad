"""The choices for `evolution=`. They are plain data; `evolutions/table.py` implements them."""

from dataclasses import dataclass
from numbers import Real

from hybrid_lchs.bounds.formulas import FORMULAS, STRANG, Formula
from hybrid_lchs.common.errors import InputError, whole_number


@dataclass(frozen=True)
class Evolution:
    """How circuits evolve the system."""

    @property
    def fixed_steps(self) -> int | None:
        """The number of steps, if the user has fixed it."""
        return None

    @property
    def is_calibrated(self) -> bool:
        """Whether the bias is to be measured classically, and not bounded."""
        return False

    def identity(self) -> str:
        """Return a string that identifies this choice, for the hash in a stored run."""
        return repr(vars(self))


class _InSteps(Evolution):
    """An evolution whose `steps` the user may fix, and whose bias the user may `calibrate`."""

    steps: int | str | None
    calibrate: bool

    def __post_init__(self) -> None:
        if not isinstance(self.calibrate, bool):
            raise InputError(f"calibrate is {self.calibrate!r}; give True or False.")
        is_named = isinstance(self.steps, str) and self.steps == "calibrate"
        if is_named or (self.calibrate and self.steps is None):
            # Both spellings become one, which stored runs know by its `steps`.
            object.__setattr__(self, "steps", "calibrate")
            object.__setattr__(self, "calibrate", True)
        elif self.steps is not None:
            steps = whole_number("steps", self.steps, at_least=1, or_else=", None or 'calibrate'")
            object.__setattr__(self, "steps", steps)

    @property
    def fixed_steps(self) -> int | None:
        return self.steps if isinstance(self.steps, int) else None

    @property
    def is_calibrated(self) -> bool:
        return self.calibrate


@dataclass(frozen=True)
class Trotter(_InSteps):
    """Evolve by a product formula, whose circuits scale to many qubits.

    Terms on one or two wires are applied in exact blocks, bond by bond, wherever that is cheaper.

    Args:
        steps: None takes the fewest steps that the error bound allows. An int fixes them, and the
            interval widens to match. "calibrate" is short for None with `calibrate=True`.
        shared: True gives every node the same steps, so depth does not grow with the cutoff.
            False makes each U(k) accurate by itself. None takes the cheaper.
        extrapolate: combine `steps` and twice as many by Richardson's rule, which removes the
            leading error for 2.8 times the shots. The rest is estimated, so it is not certified.
        order: 2, or 4 for a constant A. None takes the cheaper, but 2 where `steps` is a number or
            with `extrapolate`. A number of second-order steps always means Strang's formula.
        calibrate: measure the bias classically in place of bounding it, which is not certified.
            It takes far fewer steps, or gives fixed steps a far narrower interval. Up to 24 qubits
            it solves the problem. On more, or with `scalable=True`, it solves small parts of it.

    Raises:
        InputError: if an argument is none of these.

    Example:
        >>> import hybrid_lchs as hl
        >>> problem = hl.Problem([[0.5, 1j], [1j, 0]], u0=[1, 0])
        >>> "8 shared steps" in str(hl.plan(problem, [[1, 0], [0, 0]], evolution=Trotter(8)))
        True
    """

    steps: int | str | None = None
    shared: bool | None = None
    extrapolate: bool = False
    order: int | None = None
    calibrate: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.shared, bool | None):
            raise InputError(f"shared is {self.shared!r}; give True, False or None.")
        if not isinstance(self.extrapolate, bool):
            raise InputError(f"extrapolate is {self.extrapolate!r}; give True or False.")
        if self.order is not None:
            if (
                isinstance(self.order, bool)
                or not isinstance(self.order, Real)
                or self.order not in (2, 4)
            ):
                raise InputError(f"order is {self.order!r}; give 2, 4 or None.")
            object.__setattr__(self, "order", int(self.order))

    @property
    def formulas(self) -> tuple[Formula, ...]:
        """The formulas among which the planner may choose."""
        if self.order != 4 and (self.fixed_steps or self.extrapolate):
            return (STRANG,)
        return tuple(each for each in FORMULAS if self.order in (None, each.order))

    def identity(self) -> str:
        # What was added after the first release appears only where it is used.
        fields: dict[str, object] = {"steps": self.steps, "shared": self.shared}
        fields |= {"extrapolate": True} if self.extrapolate else {}
        fields |= {"order": self.order} if self.order else {}
        fields |= {"calibrate": True} if self.calibrate and self.fixed_steps else {}
        own = [each.name for each in self.formulas if each not in FORMULAS]
        return repr(fields | ({"formula": own[0]} if own else {}))


@dataclass(frozen=True)
class DenseUnitary(Evolution):
    """Compute each U(k) classically, and compile it to about 4ⁿ CNOTs on n qubits.

    There is no product error, but it serves only small systems. It takes no arguments.

    Example:
        >>> import hybrid_lchs as hl
        >>> problem = hl.Problem([[0.5, 1j], [1j, 0]], u0=[1, 0])
        >>> hl.plan(problem, [[1, 0], [0, 0]], evolution=DenseUnitary()).resources.two_qubit_gates
        2
    """


@dataclass(frozen=True)
class Dyson(Evolution):
    """Evolve by the truncated Dyson series, whose queries grow as the logarithm of 1/precision.

    It takes work wires, and at ordinary precisions far more gates than `Trotter`. A circuit past
    `max_gates` can be planned and counted, but is not built. It takes no arguments.

    Example:
        >>> import hybrid_lchs as hl
        >>> problem = hl.Problem([[0.5, 1j], [1j, 0]], u0=[1, 0])
        >>> hl.plan(problem, [[1, 0], [0, 0]], evolution=Dyson()).resources.queries > 0
        True
    """

    def identity(self) -> str:
        return "Dyson"


@dataclass(frozen=True)
class Dilation(_InSteps):
    """Apply the decay through one ancilla that is reset or measured, in place of LCHS.

    For a `Lindblad` the circuits hold ρ on the system's own wires, so the shots are those of a
    plain mean at any size and time. For a `Problem` a shot counts only if the ancilla always reads
    0, so a ratio's shots grow as 1/‖u‖². The device must reset or measure within a circuit.

    Args:
        steps: None takes the fewest steps that the error bound allows. An int fixes them, and the
            interval widens to match. "calibrate" is short for None with `calibrate=True`.
        calibrate: measure the bias classically in place of bounding it, which is not certified.
            It solves a small problem whole, and small parts of a large one.

    Raises:
        InputError: if an argument is none of these.

    Example:
        >>> import hybrid_lchs as hl
        >>> atom = hl.Lindblad([[0, 1], [1, 0]], [[[0, 1], [0, 0]]], rho0="1")
        >>> cost = hl.plan(atom, [[1, 0], [0, -1]], evolution=Dilation(20)).resources
        >>> cost.qubits, cost.circuits, cost.resets
        (2, 1, 21)
    """

    steps: int | str | None = None
    calibrate: bool = False

    def identity(self) -> str:
        return f"Dilation({self.steps!r}, {self.calibrate})"


@dataclass(frozen=True)
class Fourier(Evolution):
    """Evolve the live modes of a grid. Only the planner makes this choice."""
