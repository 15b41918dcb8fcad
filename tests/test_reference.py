import numpy as np
import pennylane as qml
import pytest
from scipy.linalg import expm
from systems import X, Z, by_ode

import hybrid_lchs as hl


@pytest.mark.parametrize(
    ("n", "value"), [(6, 0.128686099950), (10, 0.082531979049), (16, 0.042388262370)]
)
def test_ising_chains(n, value):
    assert hl.exact(hl.models.dissipative_ising(n), qml.Z(0), 1) == pytest.approx(value, abs=1e-11)


def test_published_two_by_two():
    state = hl.exact_state(hl.Problem([[0.4, 0.15], [0.05, 0.25]], [1, 0]), 0.1)
    assert state == pytest.approx([0.96082565, -0.00484022], abs=1e-8)


def test_closed_forms_with_a_source():
    assert hl.exact_state(hl.Problem([[2]], [1], [6]), 0.7) == pytest.approx([3 - 2 * np.exp(-1.4)])
    problem = hl.Problem(lambda t: [[2 * t]], [0], lambda t: [2 * t])
    assert hl.exact_state(problem, 1.5) == pytest.approx([1 - np.exp(-2.25)], abs=1e-11)


def test_a_short_pulse_is_not_missed():
    def A(t):
        return 0.2 * Z + 40j * np.exp(-(((t - 0.613) / 0.005) ** 2)) * X

    assert hl.exact_state(hl.Problem(A, [1, 0]), 1) == pytest.approx(by_ode(A, [1, 0], 1), abs=1e-9)


def test_a_tall_pulse_that_no_breakpoint_marks():
    def H(t):
        return 250 * Z + (0.491 < t < 0.492) * 250 * np.pi * X

    pieces = (0.508, 250 * Z), (0.001, H(0.4915)), (0.491, 250 * Z)
    wanted = np.linalg.multi_dot([expm(-1j * time * each) for time, each in pieces])[:, 0]
    problem = hl.Problem.from_parts(H=H, u0="0", breakpoints=[0.4905, 0.495])
    assert hl.exact_state(problem, 1) == pytest.approx(wanted, abs=1e-8)
