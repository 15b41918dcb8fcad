import lattices
import numpy as np
import pennylane as qml
import pytest
from checks import is_right
from scipy.special import jv
from systems import X, Z, by_ode

import hybrid_lchs as hl


@pytest.mark.filterwarnings("ignore:matplotlib not found")
def test_no_jump_agrees_with_qutip():
    import qutip

    lower, identity = qutip.destroy(2), qutip.qeye(2)
    H = qutip.sigmax() & qutip.sigmax()
    H += 0.4 * (qutip.sigmaz() & identity)
    jumps = [0.7 * (lower & identity), 0.3 * (identity & qutip.sigmaz())]
    # Without its recycling term, the master equation keeps only the no-jump branch.
    generator = qutip.liouvillian(H, jumps) - sum(qutip.sprepost(J, J.dag()) for J in jumps)
    start = qutip.ket2dm(qutip.basis([2, 2], [1, 0]))
    final = qutip.vector_to_operator((1.5 * generator).expm() @ qutip.operator_to_vector(start))
    wanted = qutip.expect(qutip.sigmaz() & identity, final).real
    operators = [0.35 * (qml.X(0) + 1j * qml.Y(0)), 0.3 * qml.Z(1)]
    for problem in (
        hl.models.no_jump(H.full(), [jump.full() for jump in jumps], "10"),
        hl.models.no_jump(qml.X(0) @ qml.X(1) + 0.4 * qml.Z(0), operators, "10"),
    ):
        result = hl.estimate(problem, qml.Z(0), 1.5, shots=None, precision=1e-4)
        assert result.value == pytest.approx(wanted, abs=1e-4)
        assert result.norm_squared.value == pytest.approx(final.tr().real, abs=1e-4)


def test_hatano_nelson_is_a_tilted_quantum_walk():
    distance = np.arange(31) - 15
    walk = (-1j) ** distance * jv(distance, 2 * np.sqrt(1.3 * 0.7)) * (1.3 / 0.7) ** (distance / 2)
    assert hl.exact_state(hl.models.hatano_nelson(31, asymmetry=0.3), 1) == pytest.approx(
        walk, abs=1e-10
    )


def test_pt_dimer():
    wanted = by_ode(lambda t: -0.2 * Z + 1j * (1 + 0.5 * np.cos(2 * t)) * X, [1, 0], 2)
    assert hl.exact_state(hl.models.pt_dimer(), 2) == pytest.approx(wanted, abs=1e-9)
    assert hl.plan(hl.models.pt_dimer(drive=0), Z).certified


def test_advection_diffusion_converges_to_the_pde():
    x = np.arange(256) / 256
    problem = hl.models.advection_diffusion(256, 0.5, 0.01, u0=np.sin(2 * np.pi * x))
    wanted = np.exp(-0.04 * np.pi**2 * 0.6) * np.sin(2 * np.pi * (x - 0.3))
    assert hl.exact_state(problem, 0.6) == pytest.approx(wanted, abs=3e-4)
    x = np.arange(1, 101) / 101
    problem = hl.models.advection_diffusion(100, 0, 0.1, "dirichlet", np.sin(np.pi * x))
    assert hl.exact_state(problem, 1) == pytest.approx(
        np.exp(-0.1 * np.pi**2) * np.sin(np.pi * x), abs=1e-4
    )


def test_the_boundary_absorbs_the_wave_packet():
    problem = hl.models.absorbing_wave_packet()
    early, late = (hl.exact(problem, np.eye(32), t) for t in (1, 40))
    assert early > 0.999
    assert late < 0.05
    assert hl.exact(problem, np.diag(np.arange(32) - 15.5), 2) == pytest.approx(
        2 * np.sin(1), rel=0.06
    )


def test_a_stencil_keeps_its_narrow_window():
    laplacian = 2 * np.eye(32) - np.eye(32, k=1) - np.eye(32, k=-1)
    problem = hl.Problem(laplacian, np.sin(np.arange(1, 33) * 3 * np.pi / 33) / 4)
    plan = hl.plan(problem, qml.Z(1), evolution=hl.Trotter(), seed=0)
    assert plan.rule.l1_norm <= 1.25
    assert "shared steps" in str(plan)
    assert is_right(hl.combine(plan, hl.run(plan, method="statevector", seed=0)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hl.models.dissipative_ising(0), "n is 0"),
        (lambda: hl.models.hatano_nelson(hopping="1"), "hopping is"),
        (lambda: hl.models.advection_diffusion(boundary="robin"), "boundary is"),
        (lambda: hl.models.fokker_planck(interval=(1, 1)), r"interval\[1\] is"),
        (lambda: hl.models.fokker_planck(interval=2), "two walls"),
        (lambda: hl.models.fokker_planck(force=lambda x: x[1:]), "at each of the 255"),
        (lambda: hl.models.fokker_planck(force=1j), "real and finite"),
        (lambda: hl.models.no_jump(X, qml.X(0), "0"), "give a list"),
        (lambda: hl.models.no_jump(X, [X, qml.X(0)], "0"), "differ in kind"),
    ],
)
def test_clear_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_xxz_and_hubbard_chains_match_their_definitions():
    def generator(problem):
        return problem.equation.operator.at(0).sparse.toarray()

    bonds = [lattices.hop(i, i + 1) + 0.3 * qml.Z(i) @ qml.Z(i + 1) for i in range(3)]
    A = 1j * qml.sum(*bonds) + 0.2 * (lattices.number(0) + lattices.number(3))
    np.testing.assert_allclose(
        generator(hl.models.xxz(4, 0.3, 0.2)), qml.matrix(A, range(4)), atol=1e-14
    )

    up, down = qml.FermiC, qml.FermiA
    hops = [up(i) * down(i + 1) + up(i + 1) * down(i) for i in (0, 1, 3, 4)]
    pairs = [up(i) * down(i) * up(i + 3) * down(i + 3) for i in range(3)]
    A = qml.jordan_wigner(-1j * sum(hops[1:], hops[0]) + (0.1 + 3j) * sum(pairs[1:], pairs[0]))
    problem = hl.models.hubbard(3, 3.0, 0.1)
    np.testing.assert_allclose(generator(problem), qml.matrix(A, range(6)), atol=1e-14)
    assert hl.exact_state(problem, 0)[0b101010] == 1


def test_a_cosine_decays_between_neumann_walls_and_heat_is_kept():
    x = (np.arange(64) + 0.5) / 64
    rod = hl.models.advection_diffusion(64, 0, 0.05, "neumann", u0=1 + np.cos(np.pi * x))
    wanted = 1 + np.exp(-0.05 * np.pi**2) * np.cos(np.pi * x)
    assert hl.exact_state(rod, 1) == pytest.approx(wanted, abs=1e-4)
    flow = hl.models.advection_diffusion(16, boundary="neumann", u0=np.ones(16))
    assert hl.exact_state(flow, 1) == pytest.approx(np.ones(16))


def test_fokker_planck_follows_ornstein_and_uhlenbeck():
    x = -2 + (np.arange(256) + 0.5) / 64
    chances = hl.exact_state(hl.models.fokker_planck(256, lambda x: -x), 0.7).real
    mean, variance = -0.3 * np.exp(-0.7), 0.1 + (0.25**2 - 0.1) * np.exp(-1.4)
    found = chances.sum(), chances @ x, chances @ (x - mean) ** 2
    assert found == pytest.approx((1, mean, variance), abs=2e-4)
