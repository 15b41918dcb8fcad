"""Correlations and their spectra, against QuTiP, SciPy and closed forms."""

import json

import numpy as np
import open_systems as systems
import pennylane as qml
import pytest
import qutip
from benchmarks.exhaustive import repeats
from hypothesis import given, settings
from hypothesis import strategies as st
from lattices import asymmetric_chain, impurity
from open_systems import lift, lower
from scipy.integrate import solve_ivp, trapezoid
from scipy.linalg import expm
from systems import X, Y, Z, random_hermitian, random_matrix, random_vector

import hybrid_lchs as hl

LOWER = np.array([[0, 1.0], [0, 0]])
RABI = 5.0
H, JUMP = qutip.Qobj(RABI / 2 * X), qutip.Qobj(LOWER)
STEADY = qutip.steadystate(H, [JUMP])
ATOM = hl.Lindblad(H, [JUMP], STEADY)
QUBIT = hl.Problem(np.diag([0.1, 0.6]) + 1j * X, [0.6, 0.8j])
SCHEMES = {"LCHS": None, "dilation": hl.Dilation()}
SURE = {"confidence": 1 - 1e-5, "seed": 0}
by_scheme = pytest.mark.parametrize("evolution", SCHEMES.values(), ids=SCHEMES)


def inside(found, wanted, spare=1e-9):
    """Whether each part at each delay is within its interval."""
    parts = np.column_stack([np.real(wanted), np.imag(wanted)])
    return (found.intervals[..., 0] - spare <= parts) & (parts <= found.intervals[..., 1] + spare)


def require_right(found, wanted):
    assert inside(found, wanted).all(), (found, wanted)
    assert inside(found, found.values).all()
    np.testing.assert_allclose(found.exact(), wanted, atol=1e-6)


def propagator(generator, start, stop):
    """The solution operator of dy/ds = generator(s) y."""
    one = np.eye(len(generator(0.0)), dtype=complex)
    if start == stop:
        return one

    def slope(s, y):
        return (generator(s) @ y.reshape(one.shape)).ravel()

    found = solve_ivp(slope, (start, stop), one.ravel(), "DOP853", rtol=1e-11, atol=1e-12)
    return found.y[:, -1].reshape(one.shape)


def of_vector(A_of_time, u0, A, B, C, t, delays):
    u = propagator(lambda s: -A_of_time(s), 0, t) @ u0
    later = (propagator(lambda s: -A_of_time(s), t, t + delay) for delay in delays)
    return np.array([np.vdot(U @ C.conj().T @ u, A @ U @ B @ u) for U in later])


def of_density(H_of_time, jump, rho, A, B, C, t, delays):
    one, drift = np.eye(len(rho)), jump.conj().T @ jump / 2

    def generator(s):
        D = 1j * H_of_time(s) + drift
        return np.kron(jump, jump.conj()) - np.kron(D, one) - np.kron(one, D.conj())

    def evolved(matrix, start, stop):
        return (propagator(generator, start, stop) @ matrix.ravel()).reshape(rho.shape)

    kicked = B @ evolved(rho, 0, t) @ C
    return np.array([np.trace(A @ evolved(kicked, t, t + delay)) for delay in delays])


def mollow(delays):
    """⟨σ₊(τ) σ₋(0)⟩ of a resonantly driven atom in its steady state, for a decay rate of 1."""
    excited, mu = RABI**2 / (2 * RABI**2 + 1), np.sqrt(RABI**2 - 1 / 16)
    coherent, ratio = excited**2 / RABI**2, 2 * RABI**2 + 1
    waves = (2 * RABI**2 - 1) / ratio * np.cos(mu * delays)
    waves += (10 * RABI**2 - 1) / (4 * mu * ratio) * np.sin(mu * delays)
    return coherent + excited / 2 * (np.exp(-delays / 2) + np.exp(-3 * delays / 4) * waves)


@pytest.mark.one_quick_case
@by_scheme
def test_the_atom_gives_mollows_correlation_in_fewer_shots_than_two_linear_questions(evolution):
    delays = np.linspace(0, 6, 31)
    found = hl.correlation(ATOM, JUMP.dag(), JUMP, delays, evolution=evolution, seed=0)
    by_qutip = qutip.correlation_2op_1t(H, None, delays, [JUMP], JUMP.dag(), JUMP)
    np.testing.assert_allclose(found.exact(), by_qutip, atol=1e-5)
    np.testing.assert_allclose(found.exact(), mollow(delays), atol=1e-9)
    assert inside(found, by_qutip).mean() >= 0.93
    assert found.certified
    assert found.meets_precision
    assert found.shots <= 3.7e6


@pytest.mark.slow
def test_the_spectrum_has_mollows_three_peaks():
    delays, omegas = np.linspace(0, 7, 36), np.linspace(-8, 8, 81)
    found = hl.correlation(ATOM, JUMP.dag(), JUMP, delays, precision=0.005, **SURE)
    with pytest.warns(UserWarning, match="subtract the mean of A"):
        spectrum = found.spectrum(omegas)
    waves = np.exp(-1j * np.outer(omegas, delays))
    wanted = 2 * trapezoid(waves * mollow(delays), delays).real
    assert (np.abs(spectrum.values - wanted) <= np.ptp(spectrum.intervals, axis=1) / 2).all()
    for side in omegas < -2.5, abs(omegas) <= 2.5, omegas > 2.5:
        peak = omegas[side][spectrum.values[side].argmax()]
        assert peak == pytest.approx(np.sign(omegas[side].mean().round()) * RABI, abs=0.5)


@by_scheme
def test_an_atom_never_emits_two_photons_at_once(evolution):
    delays, number = [0, 0.3, 0.6], JUMP.dag() * JUMP
    found = hl.correlation(ATOM, number, JUMP, delays, C=JUMP.dag(), evolution=evolution, **SURE)
    wanted = qutip.correlation_3op_1t(H, None, delays, [JUMP], JUMP.dag(), number, JUMP)
    assert inside(found, wanted, 1e-5).all()
    assert found.intervals[0, 0, 0] <= 0 <= found.intervals[0, 0, 1]
    # It must be real, so no shot goes to its imaginary part.
    assert not found.intervals[:, 1].any()
    assert not found.exact().imag.any()


@pytest.mark.exhaustive
@settings(max_examples=repeats(10, 300))
@given(st.integers(0, 10**6))
def test_the_bias_bound_holds_for_any_operators_and_dynamics(seed):
    rng = np.random.default_rng(seed)
    is_open, is_driven, has_c = rng.random(3) < [0.5, 0.25, 0.6]
    size = 2 if is_open or has_c else int(rng.integers(2, 5))
    steady, drive = (random_hermitian(rng, size) for _ in "ab")
    A, B, C = (random_matrix(rng, size) / 3 for _ in "ABC")
    A, C = A + A.conj().T * rng.integers(2), C if has_c else np.eye(size)
    t, delays, u0 = rng.choice([0, 0.5]), [0, rng.uniform(0, 1)], random_vector(rng, size)
    u0 /= np.linalg.norm(u0)

    def H(s):
        return steady + is_driven * np.cos(3 * s) * drive

    if is_open:
        jump, rho = random_matrix(rng, size) / 3, 0.7 * np.outer(u0, u0.conj()) + 0.15 * np.eye(2)
        problem = hl.Lindblad(H if is_driven else steady, [jump], rho)
        wanted = of_density(H, jump, rho, A, B, C, t, delays)
    else:
        L, u0 = random_hermitian(rng, size, (-0.2, 0.8)), 1.5 * u0
        problem = hl.Problem((lambda s: L + 1j * H(s)) if is_driven else L + 1j * steady, u0)
        wanted = of_vector(lambda s: L + 1j * H(s), u0, A, B, C, t, delays)
    choices = [
        *({"evolution": hl.Dilation(steps, calibrate)} for steps, calibrate in _STEPS),
        *({"evolution": hl.Trotter(steps, calibrate=calibrate)} for steps, calibrate in _STEPS),
        *({"rescale": kind} for kind in (None, "diagonal", "dense")),
        {"method": "statevector"},
    ]
    options = {"shots": None, "precision": 0.05, **choices[rng.integers(len(choices))]}
    require_right(hl.correlation(problem, A, B, delays, t, C if has_c else None, **options), wanted)


_STEPS = (None, False), (2, False), (2, True)


@pytest.mark.filterwarnings("ignore:The correlation has not decayed")
@pytest.mark.one_quick_case
@by_scheme
def test_the_intervals_and_the_spectrum_have_their_coverage(evolution):
    delays, omegas, seeds = np.array([0, 0.5, 1]), np.array([0, 2.0]), range(repeats(40, 400))
    matrix = QUBIT.equation.operator.at(0).matrix
    wanted = of_vector(lambda _: matrix, np.array([0.6, 0.8j]), LOWER.T, LOWER, Z, 0.4, delays)
    summed = 2 * trapezoid(np.exp(-1j * np.outer(omegas, delays)) * wanted, delays).real
    held, of_spectrum = [], []
    for seed in seeds:
        options = {"precision": 0.1, "confidence": 0.8, "evolution": evolution, "seed": seed}
        found = hl.correlation(QUBIT, LOWER.T, LOWER, delays, 0.4, Z, **options)
        low, high = found.spectrum(omegas).intervals.T
        held.append(inside(found, wanted))
        of_spectrum.append((low <= summed) & (summed <= high))
    assert 0.8 <= np.mean(held) < 1
    assert np.mean(of_spectrum) >= 0.8


@pytest.mark.slow
def test_a_dilation_of_six_spins_takes_the_same_few_shots_at_any_delay():
    case, delays = systems.damped_ising(), [0.0, 2.0]
    problem, options = case.call[0], {"precision": 0.02, "evolution": hl.Dilation(), "seed": 0}
    found = hl.correlation(problem, lift(1), lower(2), delays, case.t, **options)
    H, A, B, *jumps = (
        qutip.Qobj(case.matrix(each)).to("csr") for each in (case.H, lift(1), lower(2), *case.jumps)
    )
    rho = qutip.mesolve(H, qutip.basis(64, 0).proj(), [0, case.t], jumps).final_state
    wanted = qutip.correlation_2op_1t(H, rho, delays, jumps, A, B)
    np.testing.assert_allclose(found.exact(), wanted, atol=1e-5)
    assert inside(found, wanted).all()
    assert found.certified
    assert found.shots <= len(delays) * 40_000


@by_scheme
def test_a_long_chain_keeps_a_patch_around_all_three_operators(evolution):
    def asked(n):
        middle, options = n // 2, {"precision": 0.05, "shots": None, "evolution": evolution}
        operators = lift(middle + 1), lower(middle)
        return hl.correlation(impurity(n)[0], *operators, [0.2], 0.2, qml.Z(middle - 1), **options)

    found = asked(101)
    assert found.to_dict()["qubits"] <= 11
    assert found.certified
    assert inside(found, asked(11).exact()).all()
    np.testing.assert_allclose(found.exact(), asked(11).exact(), atol=1e-4)


def test_a_rescaling_by_a_product_maps_the_inserted_operators_too():
    problem = asymmetric_chain(4, "0100", asymmetry=0.5)
    options = {"rescale": "diagonal", "scalable": True, "shots": None}
    found = hl.correlation(problem, lift(2), lower(1), [0.6], 0.3, **options)
    assert "rescaled by a product of one-qubit matrices." in found.notes
    U = expm(-0.3 * problem.equation.operator.at(0).matrix)
    u, (A, B) = U[:, 0b0100], (qml.matrix(each, range(4)) for each in (lift(2), lower(1)))
    require_right(found, [np.vdot(U @ U @ u, A @ U @ U @ B @ u)])


def test_a_hermitian_a_takes_no_selector_and_a_selector_takes_no_dense_gates():
    plain, selected = (hl.correlation(QUBIT, A, X, [1], shots=None).to_dict() for A in (Z, LOWER))
    assert (plain["qubits"], selected["qubits"]) == (2, 3)
    # One CNOT flips the selector, and one measures it together with A.
    assert selected["two_qubit_gates"] <= plain["two_qubit_gates"] + 2


@by_scheme
@pytest.mark.parametrize("zero", "ABC")
def test_an_operator_of_zero_gives_zero(zero, evolution):
    A, B, C = (0 * X if name == zero else X for name in "ABC")
    found = hl.correlation(QUBIT, A, B, [0.5], 0.2, C, evolution=evolution)
    np.testing.assert_allclose(found.intervals, 0, atol=1e-12)


@by_scheme
def test_a_checkpoint_loads_and_knows_its_operators_and_time(evolution, tmp_path):
    def call(B=LOWER, t=0.25, delays=(0.5, 0.25), C=None):
        options = {"evolution": evolution, "precision": 0.1, "checkpoint": tmp_path / "run.jsonl"}
        return hl.correlation(ATOM, LOWER.T, B, delays, t, C, **options)

    first, loaded = call(), hl.load(tmp_path / "run.jsonl")
    assert isinstance(loaded, hl.Correlation)
    for again in loaded, call():
        assert again.to_dict() | {"date": None} == first.to_dict() | {"date": None}
    for other in {"B": LOWER.T}, {"C": Z}, {"t": 0.5, "delays": (0.25, 0.0)}:
        with pytest.raises(hl.InputError, match="another plan"):
            call(**other)
    with pytest.raises(hl.InputError, match="no problem"):
        loaded.exact()


def test_the_result_is_plain_data_and_prints_and_plots():
    found = hl.correlation(QUBIT, Y, X, [1.0, 0.0, 0.5], t=0.3, precision=0.1, seed=0)
    data = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert (data["format"], data["time"]) == ("hybrid_lchs.correlation", 0.3)
    assert data["delays"] == [1.0, 0.0, 0.5]
    assert [complex(*each) for each in data["values"]] == found.values.tolist()
    assert np.shape(data["intervals"]) == (3, 2, 2)
    assert "imaginary part" in str(found)
    assert len(found.plot(exact=True).lines) == 4
    with pytest.warns(UserWarning, match="not decayed"):
        spectrum = found.spectrum([2.0, 0.0])
    order = np.argsort(found.delays)
    wanted = 2 * trapezoid(found.values[order].real, found.delays[order])
    assert spectrum.values[1] == pytest.approx(wanted)
    assert spectrum.plot().lines[0].get_xdata().tolist() == [0, 2]
    assert "not decayed" in str(spectrum)


@pytest.mark.parametrize(
    ("delays", "omega", "doubt"),
    [
        (np.linspace(0, 2, 5), 1, "has not decayed by the last delay"),
        (np.linspace(0, 10, 11), 4, "too far apart"),
        (np.linspace(1, 10, 10), 1, "begin at 1"),
    ],
)
def test_a_spectrum_says_why_it_may_be_far_from_the_integral(delays, omega, doubt):
    found = hl.correlation(hl.Lindblad(None, [LOWER], "1"), LOWER.T, LOWER, delays, shots=None)
    with pytest.warns(UserWarning, match=doubt) as caught:
        assert doubt in found.spectrum([0, -omega]).notes[0]
    assert len(caught) == 1


def test_a_faint_elastic_line_is_noticed_and_its_remedy_gives_qutips_spectrum():
    delays, omegas, lift = np.linspace(0, 12, 41), [0, 0.3, 5], JUMP.dag()
    with pytest.warns(UserWarning, match="subtract the mean of A"):
        hl.correlation(ATOM, lift, JUMP, delays, shots=None, precision=0.002).spectrum(omegas)
    lift -= qutip.expect(lift, STEADY)
    found = hl.correlation(ATOM, lift, JUMP, delays, shots=None).spectrum(omegas)
    assert not any("decayed" in note for note in found.notes)
    np.testing.assert_allclose(
        found.values, qutip.spectrum(H, omegas, [JUMP], lift, JUMP), atol=0.03
    )


@pytest.mark.filterwarnings("error")
def test_a_detuned_atom_has_a_lorentzian_at_its_own_frequency():
    atom, omegas = hl.Lindblad(np.diag([0, 2.0]), [LOWER], "1"), np.array([-2, 1.5, 2])
    found = hl.correlation(atom, LOWER.T, LOWER, np.linspace(0, 12, 49), shots=None)
    wanted = 1 / (0.25 + (omegas - 2) ** 2)
    np.testing.assert_allclose(found.spectrum(omegas).values, wanted, atol=0.04)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"delays": [-1]}, r"delays\[0\] is -1"),
        ({"delays": 1.0}, "give a list"),
        ({"t": -1}, "t is -1"),
        ({"B": np.eye(3)}, "B has dimension 3|B is"),
        ({"C": qml.X(4)}, "C "),
        ({"problem": hl.Problem(Z, [1, 0], [0, 1])}, "Leave the source out"),
        ({"pairs": "all"}, "no meaning for a correlation"),
        ({"evolution": hl.Dyson()}, "a correlation takes shared steps"),
        ({"evolution": hl.Dilation(), "rescale": "diagonal"}, "for a correlation"),
        ({"precision": hl.Relative(0.1)}, "only hl.estimate and hl.sweep"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises(hl.InputError, match=message):
        hl.correlation(**{"problem": QUBIT, "A": X, "B": X, "delays": [0.5]} | arguments)


def test_a_state_that_is_no_density_matrix_is_sent_to_correlation():
    with pytest.raises(hl.InputError, match=r"hl\.correlation"):
        hl.Lindblad(H, [JUMP], JUMP * STEADY)


def test_a_refusal_for_shots_names_the_dilation():
    case = systems.damped_ising(3, t=6)
    with pytest.raises(hl.LimitError, match=r"With evolution=hl.Dilation\(\) it takes"):
        hl.correlation(case.call[0], lift(1), lower(2), [1.0], case.t, max_shots=1e5)


@pytest.mark.parametrize("size", [1e-90, 1e90])
def test_a_spectrums_interval_scales_with_the_state(size):
    def half_width(size):
        problem, delays = hl.Problem([[3, 1j], [1j, 3.2]], [size, 0]), [0, 0.5, 1, 2]
        found = hl.correlation(problem, Z, Z, delays, precision=0.1 * size**2, seed=0)
        return np.ptp(found.spectrum([0.0]).intervals) / size**2

    assert half_width(size) == pytest.approx(half_width(1), rel=0.3)


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_operators_whose_product_leaves_the_floats_are_refused(factor):
    with pytest.raises(hl.LimitError, match="joint norm"):
        hl.correlation(ATOM, Z, factor * X, [0.3], 0.2, factor * X)


def test_a_long_open_chain_is_sent_to_the_dilation():
    with pytest.raises(hl.LimitError, match=r"hl\.Dilation"):
        hl.correlation(systems.damped_ising(20).call[0], lift(0), lower(0), [0.1])
