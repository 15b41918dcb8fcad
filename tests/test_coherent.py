import numpy as np
import pennylane as qml
import pytest
from scipy.linalg import expm
from systems import X, Y, Z, two_qubits

import hybrid_lchs as hl

DRIVEN = hl.Problem(lambda t: 0.3 * np.cos(2 * t) * Z + 1j * X + 0.5j * t * np.eye(2), [0.6j, -2])
LABELLED = hl.Problem(0.3 * qml.Z("a") + 1j * qml.X("a") @ qml.Y(0), "10", wires=["a", 0])
PADDED = hl.Problem([[0.5, 0.1, 0], [0, 0.2, 0.3j], [0.1, 0, 0.4]], [1, -1, 1j])


def post_selected(circuit, device="lightning.qubit"):
    @qml.qnode(qml.device(device, wires=circuit.wires))
    def state():
        circuit()
        return qml.state()

    return circuit.post_select(state())


@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        (two_qubits()[0], {}),
        (two_qubits()[0], {"evolution": hl.Trotter(shared=False)}),
        (two_qubits()[0], {"kernel": hl.kernels.ApelBerntson()}),
        (DRIVEN, {}),
        (LABELLED, {}),
        (PADDED, {}),
        (hl.Problem(1j * (X + np.eye(2)), [1, 0]), {}),
        (hl.Problem(0.3 * Z + 1j * X + 0.4j * np.eye(2), [1j, 0], [0.3, -0.5j]), {}),
        (hl.Problem(0.3 * Z + 1j * X, [0, 0], lambda t: [np.cos(t), 1j * t]), {}),
        (hl.Problem(lambda t: 0.2 * t * Z + 1j * X, "1", [1, 0]), {}),
        (hl.Problem(np.diag([40, 41, 42]), [1, 0, 0], [10, 20, 30]), {}),
        (hl.Problem(0.1 * Z + 0.3j * X + 0.5j * np.eye(2), [0.6j, 0.8]), {"evolution": hl.Dyson()}),
    ],
)
@pytest.mark.one_quick_case
def test_post_selected_state_is_the_solution(problem, settings):
    circuit = hl.coherent_circuit(problem, 1.0, precision=3e-3, **settings)
    error = np.linalg.norm(
        circuit.normalization * post_selected(circuit) - hl.exact_state(problem, 1)
    )
    assert error <= circuit.error_bound <= 3e-3


@pytest.mark.parametrize("device", ["lightning.qubit", "default.qubit"])
def test_amplification_follows_the_theory(device):
    problem = hl.Problem(np.diag([0.0, 1.5]) + 0.3j * X, [0, 1j])
    exact = hl.exact_state(problem, 1)
    norm, chances = np.linalg.norm(exact), []
    for rounds in range(3):
        circuit = hl.coherent_circuit(problem, 1, 1e-3, amplification=rounds)
        wanted = np.sin((2 * rounds + 1) * np.arcsin(norm / circuit.normalization))
        assert post_selected(circuit, device) == pytest.approx(wanted * exact / norm, abs=5e-3)
        chances.append(circuit.success_probability(norm))
        assert chances[-1] == pytest.approx(wanted**2)
    assert chances[0] < 0.07 < 0.3 < chances[1] < 0.75 < chances[2]


def test_select_has_one_rotation_for_each_index_bit_and_term_of_l():
    few, more = (
        hl.coherent_circuit(hl.models.dissipative_ising(4), evolution=hl.Trotter(r)) for r in (5, 6)
    )
    assert more.resources.two_qubit_gates - few.resources.two_qubit_gates == 2 * 3 + 2 * 4 * len(
        few.index_wires
    )


@pytest.mark.parametrize("rounds", [0, 1])
def test_resources_match_the_decomposed_circuit(rounds):
    circuit = hl.coherent_circuit(two_qubits()[0], 1, 0.1, amplification=rounds)
    gates = {"CNOT", "RX", "RY", "RZ", "GlobalPhase"}
    (tape,), _ = qml.transforms.decompose(qml.tape.make_qscript(circuit)(), gate_set=gates)
    assert circuit.resources.two_qubit_gates == sum(op.name == "CNOT" for op in tape.operations)
    assert circuit.resources.qubits == len(tape.wires)
    assert f"{circuit.resources.depth:,}" in str(circuit)


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        (PADDED, {"evolution": hl.Trotter(extrapolate=True)}, "cannot be calibrated or extra"),
        (hl.Problem(Z, [0, 0]), {}, "no state to prepare"),
        (PADDED, {"evolution": hl.DenseUnitary()}, "evolution is"),
        (PADDED, {"amplification": -1}, "amplification is -1"),
        (PADDED, {"amplification": 10**8}, "max_gates"),
    ],
)
def test_clear_errors(problem, settings, message):
    with pytest.raises(ValueError, match=message):
        hl.coherent_circuit(problem, **settings)


@pytest.mark.parametrize("evolution", [None, hl.Dyson()], ids=str)
def test_a_source_with_amplification(evolution):
    problem = hl.Problem(lambda t: 0.2 * Z + 1j * np.cos(t) * X, [1j, 0], [-2j, 1])
    circuit = hl.coherent_circuit(problem, 0.3, 0.1, evolution=evolution, amplification=1)
    plain = hl.coherent_circuit(problem, 0.3, 0.1, evolution=evolution)
    state = plain.normalization * post_selected(plain)
    assert np.linalg.norm(state - hl.exact_state(problem, 0.3)) <= plain.error_bound <= 0.1
    gain = 3 - 4 * np.linalg.norm(state / plain.normalization) ** 2
    assert post_selected(circuit) == pytest.approx(gain * state / plain.normalization)
    assert circuit.resources.queries == 3 * plain.resources.queries


def test_resources_unpack_to_three_numbers():
    qubits, cnots, depth = resources = hl.coherent_circuit(PADDED).resources
    assert (qubits, cnots, depth) == (resources.qubits, resources.two_qubit_gates, resources.depth)


@pytest.mark.parametrize(
    "evolution",
    [hl.Trotter(shared=False), pytest.param(hl.Dyson(), marks=pytest.mark.slow)],
    ids=str,
)
def test_a_jump_that_only_some_step_counts_meet(evolution):
    before, after = (0.02 * (np.eye(2) - Z) + 0.9j * drive for drive in (X, Y))
    problem = hl.Problem(lambda t: before if t < 1 / 3 else after, [1, 0])
    circuit = hl.coherent_circuit(problem, 1, 1e-2, evolution=evolution)
    exact = (expm(-2 / 3 * after) @ expm(-before / 3))[:, 0]
    error = np.linalg.norm(circuit.normalization * post_selected(circuit) - exact)
    assert error <= circuit.error_bound <= 1e-2
