"""The package uses nothing that PennyLane 0.46 and 0.47 are set to remove."""

import inspect
import sys

import pennylane as qml

import hybrid_lchs as hl

REMOVED = [
    (qml.tape.QuantumScript, "expand"),
    (qml.tape.QuantumScript, "adjoint"),
    (qml.pauli.PauliSentence, "simplify"),
    (qml.FermiSentence, "simplify"),
    (qml.operation.Operator, "hash"),
    (qml.operation.Operation, "basis"),
]


class Watched:
    """Stands for a member of a class, and notes the module that reaches for it."""

    def __init__(self, member, callers):
        self.member, self.callers = member, callers

    def __get__(self, instance, owner):
        self.callers.add(sys._getframe(1).f_globals["__name__"].partition(".")[0])
        return self.member.__get__(instance, owner)


def test_only_pennylane_itself_uses_them(monkeypatch, tmp_path):
    """Call-time `shots=` already warns, and the suite makes any such warning an error."""
    callers = set()
    for owner, name in REMOVED:
        if (member := inspect.getattr_static(owner, name, None)) is not None:
            monkeypatch.setattr(owner, name, Watched(member, callers))

    def make(x):
        H = x * qml.FermiC(0) * qml.FermiA(3) + x * qml.FermiC(3) * qml.FermiA(0)
        u0 = [qml.BasisState([1], 0), qml.BasicEntanglerLayers([[x, 0.2]], [0, 1])]
        return hl.Problem.from_parts(L=0.1 * qml.Projector([1], 0), H=H, u0=u0)

    f = hl.differentiable(make, qml.expval(qml.Z(0)), 0.2, 0.5, 0, device="default.qubit")
    qml.grad(f)(qml.numpy.array(0.3))
    plan = hl.plan(make(0.3), qml.X(0), 0.2, 0.5, mitigate=True, scalable=True)
    hl.export_qasm(plan, tmp_path)
    hl.estimate(hl.Lindblad(qml.X(0), [qml.FermiA(0)], qml.RX(0.3, 0)), qml.Z(0), 0.2, None, 0.5)
    qml.tape.make_qscript(hl.coherent_circuit(make(0.3), 0.2, 0.3, amplification=1))()
    assert "hybrid_lchs" not in callers
    if hasattr(qml.X(0), "hash"):
        assert __name__.partition(".")[0] in callers
