"""States, operators and measurements as PennyLane's users write them."""

import numpy as np
import pennylane as qml
import pytest
import qutip
from checks import is_right
from scipy.linalg import expm
from systems import expectation

import hybrid_lchs as hl

A = 0.2 * qml.Z(0) + 1j * (qml.X(0) @ qml.Y(1) + qml.X(2) + 0.5 * qml.Z(1))
WEIGHTS = np.random.default_rng(0).normal(size=(2, 3, 3))
CIRCUITS = {
    "BasisState": lambda: qml.BasisState(np.array([1, 0, 1]), wires=[2, 1, 0]),
    "BasisState on some wires": lambda: qml.BasisState([1, 0], wires=[1, 2]),
    "StatePrep": lambda: qml.StatePrep(np.array([1, 2j, 0, 2]) / 3, wires=[2, 0]),
    "template": lambda: qml.StronglyEntanglingLayers(WEIGHTS, wires=range(3)),
    "embedding": lambda: qml.AmplitudeEmbedding([1, 2, 3], range(3), pad_with=0, normalize=True),
    "gate": lambda: qml.Hadamard(1),
    "product": lambda: qml.CNOT([0, 2]) @ qml.RX(0.4, 0),
    "evolution": lambda: qml.evolve(qml.X(0) @ qml.X(1), 0.3),
    "list": lambda: [qml.BasisState([1], 0), qml.SingleExcitation(0.7, [0, 2]), qml.S(0)],
    "tape": lambda: qml.tape.QuantumScript([qml.H(0), qml.CNOT([0, 1])]),
}


def simulated(circuit):
    operations = list(circuit) if isinstance(circuit, list | qml.tape.QuantumScript) else [circuit]
    tape = qml.tape.QuantumScript(operations, [qml.state()])
    return qml.execute([tape], qml.device("default.qubit", wires=3))[0]


@pytest.mark.parametrize("make", CIRCUITS.values(), ids=CIRCUITS)
def test_operations_as_a_state(make):
    vector, problem = simulated(make()), hl.Problem(A, make(), wires=3)
    u = expm(-qml.matrix(A, range(3))) @ vector
    assert hl.exact_state(problem, 1) == pytest.approx(u)
    assert is_right(hl.estimate(problem, hl.Linear(make()), shots=None), np.vdot(vector, u).real)
    rho = hl.exact_state(hl.Lindblad(qml.X(0), [], make(), wires=3), 0)
    assert rho == pytest.approx(np.outer(vector, vector.conj()))


def test_a_basis_state_costs_what_its_bit_string_does():
    chain = qml.spin.transverse_ising("chain", [30], coupling=1.0, h=1.0)
    costs = [
        repr(hl.plan(hl.Problem(1j * chain, u0), qml.Z(0), t=0.2, seed=0).resources)
        for u0 in ("10" * 15, qml.BasisState([1, 0] * 15, wires=range(30)))
    ]
    assert costs[0] == costs[1]


def test_a_density_matrix_stays_one():
    rho = np.diag([0.25, 0.75])
    thermal = qml.exp(qml.Z(0) * np.log(3) / 2 + np.log(16 / 3) / 2 * qml.I(0), -1)
    for given in qml.QubitDensityMatrix(rho, 0), qml.Hermitian(rho, 0), thermal:
        assert hl.exact_state(hl.Lindblad(qml.X(0), [], given), 0) == pytest.approx(rho)


@pytest.mark.parametrize(
    "u0",
    [
        [qml.H(0), 0.5],
        [qml.H(0), qml.expval(qml.Z(0))],
        qml.tape.QuantumScript([qml.H(0)], [qml.state()]),
        qml.X(0) + qml.Z(0),
        0.5 * qml.X(0),
        qml.Projector([0], 0),
        qml.BitFlip(0.1, 0),
        qml.RX(np.array([0.1, 0.2]), 0),
    ],
    ids=str,
)
def test_what_is_no_unitary_circuit_is_refused(u0):
    with pytest.raises(hl.InputError, match="not one unitary gate"):
        hl.Problem(A, u0)


def test_fermions_against_qutip():
    a = [qutip.fdestroy(3, site).full() for site in range(3)]
    hop = qml.FermiC(0) * qml.FermiA(2)
    H = 0.7j * hop - 0.7j * hop.adjoint() + qml.FermiC(1) * qml.FermiA(1)
    matrix = 0.7j * (a[0].T @ a[2] - a[2].T @ a[0]) + a[1].T @ a[1]
    number, u0 = qml.FermiC(0) * qml.FermiA(0), np.arange(8) / 10
    u = expm(-a[0].T @ a[0] - 1j * matrix) @ u0
    problem = hl.Problem.from_parts(L=number, H=H, u0=u0)
    assert hl.exact_state(problem, 1) == pytest.approx(u)
    assert is_right(hl.estimate(problem, H, shots=None), expectation(matrix, u))
    for observables in H, [H], {"energy": H}:
        found = hl.sweep(problem, observables, [0], shots=None)
        assert found.values[0] == pytest.approx([expectation(matrix, u0)])

    rho = qutip.mesolve(qutip.Qobj(matrix), qutip.basis(8, 6), [0, 1], [qutip.Qobj(a[1])]).states[1]
    lossy = hl.Lindblad(lambda t: H, [qml.FermiA(1)], "110")
    assert hl.exact_state(lossy, 1) == pytest.approx(rho.full(), abs=1e-5)
    between_jumps = hl.models.no_jump(H, [np.sqrt(2) * qml.FermiA(0)], u0)
    assert hl.exact_state(between_jumps, 1) == pytest.approx(u)


def test_fermions_keep_coefficients_of_any_size():
    problem = hl.Problem(1e-24 * (qml.FermiC(0) * qml.FermiA(0)), "1")
    assert hl.exact(problem, qml.I(0), 1e24) == pytest.approx(np.exp(-2))


def test_bosons_get_the_mapping_to_call():
    number = qml.BoseWord({(0, 0): "+", (1, 0): "-"})
    for given in number, qml.BoseSentence({number: 0.5}):
        with pytest.raises(hl.InputError, match=r"qml.binary_mapping\(.*n_states="):
            hl.Problem(given, "00")
        with pytest.raises(hl.InputError, match="binary_mapping"):
            hl.sweep(hl.Problem(qml.X(0), "0"), given, [1])
    mapped = qml.binary_mapping(number, n_states=4)
    assert hl.exact(hl.Problem(mapped, "11"), mapped, 0.1) == pytest.approx(3 * np.exp(-0.6))


def test_expval_is_its_observable():
    problem, ZZ = hl.Problem(A, "010"), qml.Z(0) @ qml.Z(1)
    assert hl.exact(problem, qml.expval(ZZ), 1) == hl.exact(problem, ZZ, 1)
    ratios = [hl.exact(problem, hl.Normalized(each), 1) for each in (ZZ, qml.expval(ZZ))]
    assert ratios[0] == ratios[1]
    swept = hl.sweep(problem, [qml.expval(ZZ), qml.expval(qml.X(2))], [0], shots=None)
    assert swept.labels == ["Z(0) @ Z(1)", "X(2)"]
    assert swept.values[:, 0] == pytest.approx([-1, 0])
    for other in qml.var(ZZ), qml.probs(wires=0), qml.counts(ZZ), qml.state():
        with pytest.raises(hl.InputError, match=r"only qml.expval\(O\)"):
            hl.estimate(problem, other)


@pytest.mark.parametrize(
    "H",
    [
        qml.spin.heisenberg("chain", [3], coupling=[0.5, 0.5, 1.0]),
        qml.spin.transverse_ising("square", [2, 2], coupling=0.5, h=0.3),
        qml.spin.fermi_hubbard("chain", [2], hopping=1.0, coulomb=2.0),
        qml.spin.kitaev([2, 2], coupling=[0.5, 0.6, 0.7]),
        qml.spin.haldane("chain", [2], hopping=0.5, hopping_next=1.0, phi=0.1),
        qml.spin.emery("chain", [2], hopping=0.5, coulomb=1.0, intersite_coupling=0.2),
    ],
    ids=["heisenberg", "ising", "hubbard", "kitaev", "haldane", "emery"],
)
@pytest.mark.one_quick_case
def test_the_models_of_qml_spin(H):
    wires = range(len(H.wires))
    u0, matrix = np.cos(np.arange(2 ** len(wires))) / 3, qml.matrix(H, wires)
    found = hl.estimate(hl.Problem(0.2 * H, u0), H, 0.5, precision=0.05, shots=None)
    assert is_right(found, expectation(matrix, expm(-0.1 * matrix) @ u0))


@pytest.fixture(scope="module")
def hydrogen():
    return qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))


def test_hydrogen_cools_to_its_ground_state(hydrogen):
    """Full configuration interaction in STO-3G at 1.4 bohr gives −1.1373 hartree."""
    H, qubits = qml.qchem.molecular_hamiltonian(hydrogen)
    u0 = qml.BasisState(qml.qchem.hf_state(2, qubits), wires=range(qubits))
    for each in H, qml.qchem.fermionic_hamiltonian(hydrogen)():
        energy = hl.exact(hl.Problem(each, u0), hl.Normalized(each), 6)
        assert energy == pytest.approx(-1.1373, abs=1e-4)
    count = hl.Normalized(qml.qchem.particle_number(qubits))
    assert is_right(hl.estimate(hl.Problem(H, u0), count, shots=None), 2)


@pytest.mark.parametrize("orbitals", [4, 6])
def test_a_bare_hf_state_names_basis_state(orbitals):
    H, hf = qml.qchem.particle_number(orbitals), qml.qchem.hf_state(2, orbitals)
    for call in (
        lambda: hl.Problem(H, hf),
        lambda: hl.Problem(H, hf, wires=orbitals),
        lambda: hl.Problem.from_parts(H=qml.matrix(H), u0=list(hf)),
        lambda: hl.Lindblad(H, [], hf),
        lambda: hl.estimate(hl.Problem(H, "0" * orbitals), hl.Linear(hf)),
    ):
        with pytest.raises(hl.InputError, match=rf"qml.BasisState\(.*range\({orbitals}\)"):
            call()


def test_the_pair_from_molecular_hamiltonian_is_named(hydrogen):
    pair = qml.qchem.molecular_hamiltonian(hydrogen)
    with pytest.raises(hl.InputError, match="Unpack it"):
        hl.Problem(pair, "1100")
    with pytest.raises(hl.InputError, match="Unpack it"):
        hl.estimate(hl.Problem(pair[0], "1100"), pair)
