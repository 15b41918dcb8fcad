"""A small problem for each kind of dynamics, with one parameter, and its solution by SciPy."""

import fields
import numpy as np
import pennylane as qml
from checks import Truth, truth_of
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from systems import X, Y, Z

import hybrid_lchs as hl

PARAMETER = 0.4
ONE, LOWER, NUMBER = np.eye(2), np.array([[0, 1.0], [0, 0]]), np.diag([0, 1.0])
_POINTS, _CELLS = 8, 257


class Model:
    """The case's equation, with a u₀ and an O that are far from norm 1.

    Attributes:
        observable, bra: O and the v of a linear question.
        other: an observable that any measurement of O determines.
    """

    read_wires = None

    def __init__(self, case):
        self._dynamics, self._variables = case["dynamics"], case["variables"]
        self.is_open, self._is_grid = self._dynamics == "open", self._dynamics == "grid"
        # A Dyson series takes more wires with each order, so its time is short.
        self.time = 0.01 if case["evolution"] == "Dyson" else 0.4
        self._norm = 3e-45 if self._variables == "extreme units" else 7.0
        shape = np.array([0, 0.6, 0.8j, 0])
        observable = np.kron(Z, ONE) + 0.5 * np.kron(ONE, X) + 0.7 * np.eye(4)
        if case["then"].startswith("read"):
            # Its one basis also gives ‖u‖² after any diagonal rescaling.
            observable = np.diag([2.2, 1.2, 0.2, -0.8])
        if self._dynamics == "Pauli sum":
            # From a basis state, a mitigated run may drop its ancilla.
            shape = np.array([0, 1j, 0, 0])
        elif self._dynamics == "gain":
            shape, observable = np.array([0.6, 0.8j, 0]), observable[:3, :3]
        elif self._is_grid:
            shape = 1 + np.sin(2 * np.pi * np.arange(_POINTS) / _POINTS)
            observable = np.diag(np.arange(_POINTS) >= _POINTS / 2) + 0.0
        elif self.is_open:
            shape, observable, self._norm = np.array([0.6, 0.8j]), Z + 0.5 * Y + 0.7 * ONE, 1.0
        self.u0, self.observable = self._norm * shape / np.linalg.norm(shape), 40 * observable
        self.bra = 0.03 * np.cos(np.arange(len(shape)) + 0.5) * (1 if self._is_grid else 1 - 1j)
        self.other = 0.3 * np.eye(len(shape)) - 1e-3 * self.observable
        self.source = (
            self._norm * np.array([0.3, 0, -0.4j, 0]) if case["dynamics"] == "source" else None
        )

    def matrix(self, rate, s=0.0):
        """A at the time s. The parameter is a rate of loss, or of diffusion."""
        if self._is_grid:
            shift = np.roll(np.eye(_POINTS), 1, axis=1)
            return rate * (2 * np.eye(_POINTS) - shift - shift.T) + 0.3 * (shift - shift.T)
        # Hopping that is stronger one way needs a rescaling, and it keeps the number of ones.
        skew = 1.0 if self._variables in ("sector", "as given") else 1.5
        hopping = skew * np.kron(LOWER, LOWER.T) + np.kron(LOWER.T, LOWER) / skew
        drive = np.cos(2 * s) if self._dynamics == "driven" else 1.0
        loss = rate * np.kron(NUMBER, ONE) + 0.3 * (np.kron(NUMBER, ONE) + np.kron(ONE, NUMBER))
        A = loss + 0.25 * np.eye(4) + 1j * (0.8 * hopping + 0.4 * drive * np.kron(Z, ONE))
        return A[:3, :3] - 0.9 * np.eye(3) if self._dynamics == "gain" else A

    def open_system(self, rate):
        """The Hamiltonian, and the one jump."""
        return 0.8 * X + 0.3 * Z, np.sqrt(rate) * LOWER

    @property
    def is_paulis(self):
        as_words = self._dynamics == "Pauli sum" or self._variables in ("product", "sector")
        return as_words and self._dynamics not in ("matrix", "gain", "grid")

    def problem(self, rate=PARAMETER):
        form = qml.pauli_decompose if self.is_paulis else np.asarray
        if self.is_open:
            H, jump = self.open_system(rate)
            return hl.Lindblad(form(H), [self._form(jump)], self.u0)
        if self._dynamics == "driven":
            steady = self.matrix(rate, np.pi / 4)
            parts = self._form(steady), self._form(self.matrix(rate) - steady)
            if self.is_paulis:
                # A drive is sampled thousands of times, and sentences add faster than operators.
                parts = [part.pauli_rep for part in parts]
            return hl.Problem(lambda s: parts[0] + float(np.cos(2 * s)) * parts[1], self.u0)
        return hl.Problem(self._form(self.matrix(rate)), self.u0, self.source)

    def _form(self, matrix):
        return qml.pauli_decompose(matrix, check_hermitian=False) if self.is_paulis else matrix

    def question(self, kind):
        guess = 0.5 * self._norm**2
        return {
            "mean": self.observable,
            "ratio": hl.Normalized(self.observable),
            "ratio with a guess": hl.Normalized(self.observable, guess),
            "linear": hl.Linear(self.bra),
        }[kind]

    def scale(self, kind):
        """About the largest size that the answer could have."""
        if kind == "linear":
            return np.linalg.norm(self.bra) * self._norm
        return np.linalg.norm(self.observable, 2) * (self._norm**2 if kind == "mean" else 1)

    def profile_scale(self, kind):
        return self._norm ** (1 if kind == "linear" else 2)

    def solution(self, t, rate=PARAMETER):
        """u(t), or the density matrix."""
        start = np.outer(self.u0, self.u0.conj()) if self.is_open else self.u0
        return self._evolved(start, 0, t, rate)

    def _evolved(self, state, start, stop, rate=PARAMETER):
        H, J = self.open_system(rate)

        def slope(s, flat):
            u = flat.reshape(state.shape)
            if self.is_open:
                drift = 1j * H + J.T @ J / 2
                return (J @ u @ J.T - drift @ u - u @ drift.conj().T).ravel()
            return -self.matrix(rate, s) @ u + (
                0 if self.source is None else self.source / self._norm
            )

        unit = state.ravel() / self._norm + 0j
        found = solve_ivp(slope, (start, stop), unit, "DOP853", rtol=1e-12, atol=1e-13)
        return self._norm * found.y[:, -1].reshape(state.shape)

    def correlated(self):
        """A, B and C. None is Hermitian, and B and C act on the first wire."""
        size = len(self.u0)
        rest = np.eye(2 ** (size - 1).bit_length() // 2)
        B, C = (np.kron(each, rest)[:size, :size] for each in (0.8 * LOWER.T, 1j * Z))
        return self.observable + 8 * B, B, C

    def correlation(self, t, delay):
        (A, B, C), state = self.correlated(), self.solution(t)
        if self.is_open:
            return np.trace(A @ self._evolved(B @ state @ C, t, t + delay))
        left, right = (self._evolved(each @ state, t, t + delay) for each in (C.conj().T, B))
        return np.vdot(left, A @ right)

    def truth(self, kind, t, observable=None, rate=PARAMETER):
        u = self.solution(t, rate)
        observable = self.observable if observable is None else observable
        if self.is_open:
            return Truth(np.trace(observable @ u).real)
        if kind == "linear":
            return Truth(np.vdot(self.bra, u).real)
        return truth_of(u, observable, is_ratio=kind != "mean")

    def slope(self, kind, t, step=1e-4):
        up, down = (self.truth(kind, t, rate=PARAMETER + each).value for each in (step, -step))
        return (up - down) / (2 * step)

    def points(self, kind, t):
        u = self.solution(t)
        return u.diagonal().real if self.is_open else u.real if kind == "linear" else abs(u) ** 2


class LatticeModel(Model):
    """The two wires of a `Model`, with faint bonds by way of a third to a pair that leaks."""

    read_wires, is_paulis = (0, 1), True

    def __init__(self, case):
        super().__init__(case)
        self._norm, self.u0 = 1.0, np.kron(np.kron([0.6, 0.8], [0, 1]), np.eye(8)[1])
        self.observable, self.other = np.kron([self.observable, self.other], np.eye(8))

    def matrix(self, rate, s=0.0):
        rest = 0.002 * (qml.X(1) @ qml.X(2) + qml.Z(2) @ qml.Z(3)) + qml.X(3) @ qml.X(4)
        leak = np.kron(np.eye(16), 0.4 * NUMBER)
        return np.kron(super().matrix(rate), np.eye(8)) + 1j * qml.matrix(rest, range(5)) + leak

    def problem(self, rate=PARAMETER):
        u0 = [qml.RY(2 * np.arccos(0.6), 0), qml.X(1), qml.X(4)]
        return hl.Problem(self._form(self.matrix(rate)), u0)

    def _evolved(self, state, start, stop, rate=PARAMETER):
        return expm((start - stop) * self.matrix(rate)) @ state

    def points(self, kind, t):
        return super().points(kind, t).reshape(4, 8).sum(axis=1)


class RodModel(Model):
    """A graded rod between cold walls, which is heated along its length."""

    is_paulis = False

    def __init__(self, case):
        super().__init__(case)
        (x,), points = fields.mesh(_CELLS), _CELLS
        self.u0 = self._norm * np.sin(np.pi * x) * (1 + x / 2) / np.sqrt(0.8 * points)
        self.source, self.bra = self._norm * np.sin(np.pi * x) / points**0.5, 0.03 * (x > 0.3)
        self.observable, self.other = np.diag(40.0 * (x > 0.5)), np.diag(x)
        self.read_wires = None if case["question"] == "linear" else (1,)

    def matrix(self, rate, s=0.0):
        return rate * fields.conduction(_CELLS, lambda x: 0.2 + 0.04 * x).toarray()

    def solution(self, t, rate=PARAMETER):
        start, source = self.u0 / self._norm, self.source / self._norm
        return self._norm * fields.final_state(self.matrix(rate), start, source, t)

    def profile_scale(self, kind):
        return 2 * self._norm / _CELLS**0.5 if kind == "linear" else self._norm**2

    def points(self, kind, t):
        values = super().points(kind, t)
        return values if kind == "linear" else np.bincount(np.arange(_CELLS) // 128 % 2, values)


def model_for(case):
    return {"lattice": LatticeModel, "rod": RodModel}.get(case["dynamics"], Model)(case)
