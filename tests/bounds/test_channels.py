"""The channels of a dilation and the bounds on its errors, against QuTiP and SciPy."""

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from open_systems import damped_ising, lower, mesolve, random_open, random_sum
from scipy.linalg import expm
from scipy.stats import unitary_group

import hybrid_lchs as hl
from hybrid_lchs.algebra.decomposition import decompose
from hybrid_lchs.bounds.channels import diamond_norm, on_basis_state, on_observable
from hybrid_lchs.circuits.channels import Channel
from hybrid_lchs.circuits.ensembles import superoperator
from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.planning.patches.biases import Surroundings
from hybrid_lchs.questions.posing import pose_one

pytest.importorskip("qutip")
SEEDS = st.integers(0, 10**6)


def examples(count):
    return settings(max_examples=count, deadline=None, derandomize=True)


def random_kraus(rng, size):
    isometry = unitary_group.rvs(2 * size, random_state=rng)[:, :size]
    return isometry[:size], isometry[size:]


def random_map(rng, size):
    """The difference of two channels."""
    return superoperator(random_kraus(rng, size)) - superoperator(random_kraus(rng, size))


def by_gates(channel, rho):
    """Apply a channel's gates with PennyLane's matrices, and return the state of its own wires."""
    wires = range(len(channel.wires) + 1)
    state = np.kron(rho, np.diag([1, 0]))
    for op in Converter(wires, native=False).operations(channel.gates()):
        is_channel = isinstance(op, qml.operation.Channel)
        small = op.kraus_matrices() if is_channel else [op.matrix()]
        kraus = [qml.math.expand_matrix(np.asarray(each), op.wires, wires) for each in small]
        state = sum(each @ state @ each.conj().T for each in kraus)
    # The ancilla must be back in 0.
    assert np.abs(state[1::2]).max() < 1e-12
    return state[::2, ::2]


@pytest.mark.parametrize("wires", [1, 2, 3])
@pytest.mark.parametrize("kind", ["reset", "measured", "diagonal"])
def test_the_gates_of_a_channel_apply_its_kraus_operators(wires, kind):
    rng, size = np.random.default_rng(wires), 2**wires
    kraus, basis = random_kraus(rng, size), unitary_group.rvs(size, random_state=rng)
    if kind != "reset":
        kept = np.diag(rng.uniform(0, 1, size))
        kraus = (kept if kind == "diagonal" else basis @ kept @ basis.conj().T,)
    rho = basis @ np.diag(rng.dirichlet(np.ones(size))) @ basis.T.conj()
    wanted = sum(each @ rho @ each.conj().T for each in kraus)
    found = by_gates(Channel(kraus, tuple(range(wires)), wires), rho)
    np.testing.assert_allclose(found, wanted, atol=1e-12)


@pytest.mark.parametrize(("jump", "cnots"), [(lower(0), 2), (qml.Z(0), 1), (qml.X(0), 1)])
def test_the_usual_jumps_take_the_fewest_cnots(jump, cnots):
    plan = hl.plan(hl.Lindblad(None, [jump], "1"), qml.Z(0), evolution=hl.Dilation(1))
    assert (plan.resources.two_qubit_gates, plan.resources.resets) == (2 * cnots, 2)
    assert plan.bias_bound < 1e-10


@examples(20)
@given(SEEDS, st.sampled_from([2, 4]))
def test_the_diamond_bound_is_above_what_any_entangled_state_shows(seed, size):
    rng = np.random.default_rng(seed)
    matrix = random_map(rng, size)
    bounds = diamond_norm(matrix), diamond_norm(decompose(matrix).paulis)
    for state in np.eye(size), *rng.normal(size=(20, size, size, 2)) @ [1, 1j]:
        image = np.einsum("abcd,ci,dj->aibj", matrix.reshape([size] * 4), state, state.conj())
        norm = np.abs(np.linalg.eigvalsh(image.reshape(size**2, -1))).sum()
        assert norm / np.linalg.norm(state) ** 2 <= min(bounds) * (1 + 1e-12)


def test_the_diamond_bound_is_exact_for_a_pauli_error():
    flip = superoperator([0.9**0.5 * np.eye(2), 0.1**0.5 * qml.Y(0).matrix()]) - np.eye(4)
    assert diamond_norm(flip) == pytest.approx(0.2)
    assert diamond_norm(decompose(flip).paulis) == pytest.approx(0.2)


@examples(10)
@given(SEEDS)
def test_the_end_terms_are_those_of_the_matrix(seed):
    rng = np.random.default_rng(seed)
    matrix, bits = random_map(rng, 4), int(rng.integers(4))
    observable = rng.normal(size=(4, 4, 2)) @ [1, 1j]
    observable += observable.conj().T
    words = decompose(matrix).paulis
    image = matrix[:, 5 * bits].reshape(4, 4)
    assert on_basis_state(words, bits) >= np.abs(np.linalg.eigvalsh(image)).sum() - 1e-12
    felt = (observable.conj().ravel() @ matrix).reshape(4, 4)
    found = on_observable(words, decompose(observable).paulis)
    assert found == pytest.approx(np.linalg.norm(felt, 2))


def exactly(problem, observable, t, steps, **options):
    """The circuits' own mean, whose interval is only the bias."""
    options |= {"shots": None, "evolution": hl.Dilation(steps), "patch": None, "rescale": None}
    return hl.estimate(problem, observable, t, **options)


@examples(25)
@given(SEEDS, st.integers(1, 5), st.sampled_from([1, 3, 10, 40, None]))
def test_the_bound_holds_for_any_open_system(seed, qubits, steps):
    case = random_open(seed, qubits)
    result = exactly(*case.call, steps, precision=0.05)
    assert result.certified
    assert abs(result.value - case.by_qutip()) <= result.bias_bound + 1e-9


@pytest.mark.slow
@examples(25)
@given(SEEDS, st.sampled_from([1, 2, 3, 4, 9]), st.sampled_from([1, 3, 10, 40, None]))
def test_the_bound_holds_for_any_loss_or_gain(seed, qubits, steps):
    rng = np.random.default_rng(seed)
    L, H, observable = (random_sum(rng, qubits, size) for size in (0.3, 1, 1))
    bits, t = rng.integers(2, size=qubits), rng.uniform(0.2, 1)
    problem = hl.Problem.from_parts(L=L, H=H, u0="".join(map(str, bits)), wires=range(qubits))
    result = exactly(problem, observable, t, steps, precision=0.1)
    L, H, observable = (qml.matrix(each, range(qubits)) for each in (L, H, observable))
    u = expm(-t * (L + 1j * H))[:, bits @ (1 << np.arange(qubits))[::-1]]
    assert abs(result.value - np.vdot(u, observable @ u).real) <= result.bias_bound + 1e-12


def test_the_bound_is_within_a_small_factor_of_the_error_somewhere():
    """So a wrong constant in it would show."""
    shares = []
    for seed in range(12):
        case = random_open(seed, 1)
        result = exactly(*case.call, 30)
        shares.append(abs(result.value - case.by_qutip()) / result.bias_bound)
    assert 0.25 < max(shares) <= 1


@pytest.mark.slow
@examples(8)
@given(SEEDS, st.sampled_from([2, 8, None]))
def test_the_estimate_holds_for_functions_of_time(seed, steps):
    case, rng = random_open(seed, 2), np.random.default_rng(seed)
    H, other, jump = map(case.matrix, (case.H, random_sum(rng, 2, 1), case.jumps[0]))
    rate, switch = rng.uniform(1, 6), case.t * rng.uniform(0.2, 0.8)

    def drive(s):
        return H + np.cos(rate * s) * other

    def decay(s):
        return jump * (1.0 if s < switch else 0.4)

    rho = np.diag([0.1, 0.2, 0.3, 0.4])
    problem = hl.Lindblad(drive, [decay], rho, breakpoints=[switch])
    result = exactly(problem, case.matrix(case.observable), case.t, steps, precision=0.1)
    wanted = np.trace(case.matrix(case.observable) @ mesolve(drive, [decay], rho, case.t)).real
    assert not result.certified
    assert abs(result.value - wanted) <= result.bias_bound


@examples(12)
@given(SEEDS, st.sampled_from([0.1, 0.3]))
def test_the_bound_on_a_patch_holds_with_jumps(seed, t):
    """Half the chains have no bonds in H, so that only the jumps carry anything."""
    case = random_open(seed, 6)._replace(t=t, observable=qml.Z(0))
    case = case._replace(H=qml.sum(qml.Z(0), qml.X(0))) if seed % 2 else case
    asked = pose_one(case.observable, case.call[0].equation, t, on_own_wires=True)
    cuts, wanted = Surroundings(asked, t).cuts, case.by_qutip()
    for size in 1, 2, 3, 4:
        H = qml.sum(
            0 * qml.Z(0), 0 * qml.X(0), *(each for each in case.H if max(each.wires) < size)
        )
        jumps = [each for each in case.jumps if max(each.wires) < size]
        found = case._replace(H=H, jumps=jumps, start=case.start[:size]).by_qutip()
        assert abs(found - wanted) <= cuts.errors(np.arange(6) < size, t)[0] + 1e-9


def test_a_long_chain_gives_what_a_short_one_does():
    result = hl.estimate(*damped_ising(101, t=0.3).call, shots=None, evolution=hl.Dilation())
    assert result.to_dict()["qubits"] <= 8
    assert abs(result.value - damped_ising(7, t=0.3).by_qutip()) <= result.bias_bound
