"""The three ways to expand u(t) into branches: shared steps, per-node steps and dense unitaries."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from hybrid_lchs.arrays import Array, Window
from hybrid_lchs.bounds.step_errors import CAUTIOUS_LEAP, MOST_STEPS, StepErrors, fewest_steps
from hybrid_lchs.circuits.hadamard import Branch
from hybrid_lchs.circuits.propagators import Propagator, Side
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.planning.budget import Shares, Task
from hybrid_lchs.planning.calibration import Calibration, Term
from hybrid_lchs.planning.evolutions.evolution import MOST_DENSE_QUBITS
from hybrid_lchs.planning.expansion import Expansion
from hybrid_lchs.problem.fitted import growth
from hybrid_lchs.problem.generator import Spectrum
from hybrid_lchs.problem.register import require_vectors

# A float for the weight, and as many again for the arrays that are made from it.
_BYTES_PER_STEP_WEIGHT = 32


class Scheme(ABC):
    """Chooses steps and rules within their shares. `steps` is as in `Trotter`."""

    def __init__(self, task: Task, shares: Shares, steps: int | str | None = None) -> None:
        self._task, self._shares, self._steps = task, shares, steps
        self._dynamics = task.dynamics

    @abstractmethod
    def expand(self) -> Expansion: ...

    @abstractmethod
    def _describe(self, steps: int) -> str: ...

    @property
    def _propagator(self) -> Propagator:
        return self._task.product

    def _gates(self, steps: float, sides: int) -> float:
        """The gates of one circuit's evolution, at the highest noise factor."""
        repeats = self._task.options.folds[-1] - 1
        counts = (self._propagator.skeleton(sides, True, count).counts for count in (1, 2))
        one, two = (gates + repeats * cnots for cnots, gates in counts)
        return one + (steps - 1) * (two - one)

    def _require_gates(self, steps: float, sides: int) -> None:
        options, remedies = self._task.options, []
        if self._gates(1, sides) <= options.max_gates:
            fixed = isinstance(self._steps, int)
            remedies += ["use fewer steps"] if fixed else ["loosen precision", "shorten t"]
        if len(options.folds) > 1:
            remedies.append("leave zne off")
        cause = f"its evolution is {self._describe(math.ceil(steps))}"
        options.require_gates(self._gates(steps, sides), cause, remedies)

    def _require_steps(self, steps: int) -> None:
        """Refuse, before a rule is made, steps that are too many even for a rule of one node."""
        if self._gates(steps, sides=1) > self._task.options.max_gates:
            self._require_gates(steps, sides=2)
        generator = self._dynamics.generator
        if not generator.is_constant:
            columns = 1 + len(generator.dissipation.basis) + len(generator.hamiltonian.basis)
            self._task.options.require_bytes(
                _BYTES_PER_STEP_WEIGHT * columns * steps,
                f"A is tabulated on {steps:.3g} steps",
                ["use fewer steps"] if self._steps else ["loosen precision", "shorten t"],
            )

    def _choose_steps(
        self, bound: Callable[[int], Array], terms: Sequence[Term]
    ) -> tuple[int, Array | None]:
        """The steps, and their bias if it was measured."""
        task = self._task
        if isinstance(self._steps, int):
            self._require_steps(self._steps)
            return self._steps, None
        error, leap = bound, math.inf if self._dynamics.generator.is_constant else CAUTIOUS_LEAP
        most = MOST_STEPS
        if self._steps == "calibrate":
            require_vectors(self._dynamics.generator.qubits, "steps='calibrate'")
            operators = task.observables.operators
            error = cache(Calibration(self._dynamics.product, terms, task.t, operators))
            # Measuring takes time with each step, so it stops where max_gates does.
            per_step = max(self._gates(2, sides=1) - self._gates(1, sides=1), 1)
            leap, most = CAUTIOUS_LEAP, math.ceil(min(task.options.max_gates / per_step, most))
        allowed = self._shares.evolution * task.precision
        steps = fewest_steps(lambda r: error(r)[:-1].max() / allowed, leap, most)
        self._require_steps(steps)
        return steps, None if error is bound else error(steps)

    def _expansion(
        self,
        most_steps: int,
        rules: Sequence[Rule],
        steps: Sequence[Array],
        evolution: Callable[[float], Array],
        step_error: float,
    ) -> Expansion:
        """`evolution` gives that bias, from the sum of the other errors in u."""
        task = self._task
        branches = [
            Branch(origin.weight * weight, origin.state, Side(node, origin.start, task.t), count)
            for origin, rule, counts in zip(task.origins, rules, steps, strict=True)
            for node, weight, count in zip(
                rule.nodes.tolist(), rule.weights.tolist(), counts.tolist(), strict=True
            )
            if origin.weight * weight
        ]
        if branches:
            self._require_gates(most_steps, sides=min(len(branches), 2))
        pairs = zip(task.origins, rules, strict=True)
        rule_error = sum(abs(origin.weight) * rule.error_bound for origin, rule in pairs)
        others = task.source_error + task.fit_error
        biases = {
            "rule": task.bias(rule_error, others),
            "evolution": evolution(others + rule_error) + task.bias(task.fit_error, 0),
            "source": task.bias(task.source_error, task.fit_error),
        }
        certified = self._dynamics.is_constant and self._steps != "calibrate"
        first = rules[0] if rules else Rule([0.0], [1.0], (0.0, 0.0))
        error = others + rule_error + step_error
        description = self._describe(most_steps)
        return Expansion(description, self._propagator, branches, first, biases, error, certified)


class SharedSteps(Scheme):
    """All nodes take the same steps, so the rule sums them to the product formula for A itself."""

    @property
    def _spectrum(self) -> Spectrum:
        return self._dynamics.product_spectrum

    @property
    def _errors(self) -> StepErrors:
        return self._dynamics.shared_errors

    def _describe(self, steps: int) -> str:
        return f"Trotter, {steps:,} shared step{'s' * (steps > 1)}"

    def expand(self) -> Expansion:
        task, generator = self._task, self._dynamics.generator
        windows = [self._spectrum.window(origin.start, task.t) for origin in task.origins]
        task.require_shots(task.reach(windows))
        task.require_rules(windows, self._shares.rule)
        sizes = [abs(o.weight) * growth(a) for o, (a, _) in zip(task.origins, windows, strict=True)]

        def error(steps: int, most: float = math.inf) -> float:
            relative = [float(self._errors(1.0, o.start, task.t, steps)) for o in task.origins]
            return float(np.minimum(relative, most) @ sizes)

        planned = task.state_error(self._shares.rule) + task.source_error + task.fit_error
        terms = [(origin.weight, origin.state, -1j, origin.start) for origin in task.origins]
        steps, measured = self._choose_steps(lambda r: task.bias(error(r), planned), terms)
        if not generator.is_constant:
            edges = (generator.step_edges(origin.start, task.t, steps) for origin in task.origins)
            windows = [self._spectrum.applied(each) for each in edges]
        rules, step_error = task.rules(windows, self._shares.rule), error(steps, most=2)

        def evolution(others: float) -> Array:
            if measured is None:
                return task.bias(step_error, others)
            # The rule's error acts on the product's state, which may be longer than u.
            return measured + 2 * others * task.observables.norms * max(sum(sizes) - task.size, 0)

        counts = [np.full(len(rule.nodes), steps) for rule in rules]
        return self._expansion(steps, rules, counts, evolution, step_error)


class Dense(SharedSteps):
    """Steps are multiplied classically, so they cost no gates. A constant A needs only one."""

    def __init__(self, task: Task, shares: Shares) -> None:
        if task.options.shots is not None:
            shares = shares._replace(evolution=shares.evolution / 8)
        elif task.dynamics.generator.is_constant:
            shares = Shares(max(shares.rule, 0.6), 0.1)
        super().__init__(task, shares)
        if task.dynamics.generator.qubits > MOST_DENSE_QUBITS:
            # Even to count the gates would take long.
            self._require_dense_gates(4.0 ** min(task.dynamics.generator.qubits, 400))

    @property
    def _spectrum(self) -> Spectrum:
        return self._dynamics.spectrum

    @property
    def _errors(self) -> StepErrors:
        return self._dynamics.dense_errors

    @property
    def _propagator(self) -> Propagator:
        return self._dynamics.dense

    def _describe(self, steps: int) -> str:
        return "dense unitaries" + (f", {steps:,} steps each" if steps > 1 else "")

    def _require_gates(self, steps: float, sides: int) -> None:
        self._require_dense_gates(self._gates(steps, sides))

    def _require_dense_gates(self, gates: float) -> None:
        options, qubits = self._task.options, self._dynamics.generator.qubits
        remedies = ["leave out evolution="] if options.evolution and qubits > 2 else []
        options.require_gates(gates, f"dense unitaries on {qubits} qubits grow as 4ⁿ", remedies)


class PerNodeSteps(Scheme):
    """Each U(k) is accurate by itself, so the window is the true one and depth grows with k."""

    def expand(self) -> Expansion:
        task, errors = self._task, self._dynamics.node_errors
        rules = task.rules(
            [self._padded(window) for window in task.true_windows], self._shares.rule
        )
        pairs = list(zip(task.origins, rules, strict=True))
        sizes = [abs(origin.weight) * np.abs(rule.weights) for origin, rule in pairs]
        total = sum(size.sum() for size in sizes)
        fractions = self._fractions([errors(r.nodes, o.start, task.t, 256) for o, r in pairs])

        def counts(most: int) -> list[Array]:
            return [np.ceil(most * fraction).astype(np.int64) for fraction in fractions]

        def error(steps: int, most: float = math.inf) -> float:
            summed = 0.0
            for (origin, rule), size, each in zip(pairs, sizes, counts(steps), strict=True):
                for count in np.unique(each).tolist():
                    here = errors(rule.nodes[each == count], origin.start, task.t, count)
                    summed += size[each == count] @ np.minimum(here, most)
            return summed

        def bias_of(step_error: float) -> Array:
            # A branch's steps depend on its partner, so each pair is bounded by itself.
            return 2 * total * step_error * task.observables.norms

        terms = [
            (origin.weight * weight, origin.state, node, origin.start)
            for origin, rule in pairs
            for node, weight in zip(rule.nodes, rule.weights, strict=True)
        ]
        steps, measured = self._choose_steps(lambda r: bias_of(error(r)), terms)
        step_error = error(steps, most=2)
        bias = bias_of(step_error) if measured is None else measured
        return self._expansion(steps, rules, counts(steps), lambda _: bias, step_error)

    def _describe(self, steps: int) -> str:
        return f"Trotter, up to {steps:,} step{'s' * (steps > 1)} per node"

    def _fractions(self, errors: list[Array]) -> list[Array]:
        """Each node's steps over the most steps. The cube root gives the least mean depth."""
        worst = max((error.max() for error in errors), default=0.0)
        if self._steps is not None or not worst:
            return [np.ones(len(error)) for error in errors]
        # A short ladder of counts keeps the circuits' shapes few.
        rungs = (np.ceil(4 * np.log2(np.maximum(error / worst, 64.0**-3)) / 3) for error in errors)
        return [2 ** (rung / 4) for rung in rungs]

    def _padded(self, window: Window) -> Window:
        """A time-dependent window is found on a mesh, which errs on the narrow side."""
        margin = 0.0 if self._dynamics.generator.is_constant else 0.002 * (window[1] - window[0])
        return window[0] - margin, window[1] + margin
