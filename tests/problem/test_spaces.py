"""QuTiP's objects keep their type and their dims."""

import numpy as np
import pennylane as qml
import pytest
import qutip

import hybrid_lchs as hl

C, H, RHO = 0.5 * qutip.destroy(2), qutip.sigmax(), qutip.fock_dm(2, 1)
LIOUVILLIAN, STACKED = qutip.liouvillian(H, [C]), qutip.operator_to_vector(RHO)
A23, KET23, KET32 = (
    qutip.rand_herm([2, 3], seed=0),
    *(qutip.basis(d, [1, 0]) for d in ([2, 3], [3, 2])),
)
WANTED = qutip.mesolve(H, RHO, [0, 1], [C], e_ops=qutip.sigmaz()).expect[0][1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: hl.Lindblad(qml.X(0), [qutip.lindblad_dissipator(C)], STACKED),
            r"jumps\[0\] is a superoperator.*collapse operators",
        ),
        (lambda: hl.Lindblad(LIOUVILLIAN, [], RHO), "H is a superoperator.*Hamiltonian"),
        (lambda: hl.Lindblad(qutip.QobjEvo([LIOUVILLIAN, np.cos]), [], RHO), "superoperator"),
        (lambda: hl.Lindblad(qml.X(0), [], STACKED), "rho0 is an operator-ket.*vector_to_operator"),
        (lambda: hl.Lindblad(H, lambda t: [qutip.spre(C)], RHO), "superoperator"),
        (lambda: hl.models.no_jump(qml.X(0), [qutip.spre(C)], "00"), "superoperator"),
        (lambda: hl.Problem(np.eye(4), STACKED), "u0 is an operator-ket"),
        (lambda: hl.Problem(LIOUVILLIAN, "00"), "A is a superoperator"),
        (lambda: hl.Problem(np.eye(4), "00", source=STACKED), "source is an operator-ket"),
        (lambda: hl.exact(hl.Problem(np.eye(4), "00"), qutip.spre(H), 1), "superoperator"),
        (lambda: hl.exact(hl.Problem(np.eye(4), "00"), hl.Linear(STACKED), 1), "operator-ket"),
        (lambda: hl.exact(hl.Problem(-LIOUVILLIAN, STACKED), qml.Z(0), 1), "use hl.Lindblad"),
        (lambda: hl.Problem(qutip.to_choi(LIOUVILLIAN), STACKED), "to_super"),
        (lambda: hl.Problem(A23, KET32), r"u0 has the dims \[3, 2\], but A has \[2, 3\]"),
        (lambda: hl.Problem(lambda t: A23, KET32), "dims"),
        (lambda: hl.Problem(A23, KET23, source=lambda t: KET32), "dims"),
        (lambda: hl.Problem(KET23 * KET32.dag(), np.ones(6)), "maps the dims"),
        (lambda: hl.exact(hl.Problem(A23, KET23), KET32.proj(), 1), "dims"),
        (lambda: hl.exact(hl.Problem(A23, KET23), hl.Linear(KET32), 1), "dims"),
        (lambda: hl.Lindblad(A23, [KET32.proj()], KET23), "dims"),
        (lambda: hl.exact(hl.Lindblad(A23, [], KET23), KET32.proj(), 1), "dims"),
    ],
)
def test_a_wrong_type_or_order_is_refused(call, message):
    with pytest.raises(hl.InputError, match=message):
        call()


def test_a_superoperator_on_an_operator_ket_is_a_linear_equation():
    readout = hl.Linear(qutip.operator_to_vector(qutip.sigmaz()))
    assert hl.exact(hl.Problem(-LIOUVILLIAN, STACKED), readout, 1) == pytest.approx(
        WANTED, abs=1e-5
    )
    assert hl.exact(hl.Lindblad(H, [C], RHO), qml.Z(0), 1) == pytest.approx(WANTED, abs=1e-5)


def test_dims_that_name_no_order_agree_with_any():
    flat = hl.exact_state(hl.Problem(qutip.Qobj(A23.full()), KET23), 1)
    assert flat == pytest.approx(((-A23).expm() * KET23).full().ravel())
