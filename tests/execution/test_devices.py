"""Devices that we know little about."""

import subprocess
import sys

import numpy as np
import pennylane as qml
import pytest
from checks import is_right
from systems import X, Z, two_qubits

import hybrid_lchs as hl

PROBLEM, OBSERVABLE, EXACT = two_qubits()
QUBIT = hl.Problem(0.3 * Z + 1j * X, [1, 0])


class Unknown(qml.devices.DefaultQubit):
    pass


class AlwaysSamples(qml.devices.DefaultQubit):
    def execute(self, circuits, execution_config=None):
        return super().execute([tape.copy(shots=1000) for tape in circuits], execution_config)


def test_a_device_that_samples_unasked_is_refused():
    with pytest.raises(ValueError, match="samples all the same"):
        hl.estimate(QUBIT, Z, device=AlwaysSamples(), shots=None)
    for problem in QUBIT, hl.Problem(0 * X, [1, 0]):
        assert is_right(hl.estimate(problem, Z, device=Unknown(), shots=None))


def test_the_seed_reaches_any_device_that_takes_one():
    plan = hl.plan(QUBIT, Z, precision=0.5, shots=500)
    first, again, other = (
        hl.combine(plan, hl.run(plan, "reference.qubit", seed)).value for seed in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("lightning.gpu", r"pip install 'pennylane-lightning\[gpu\]'"),
        ("lightning.kokkos", r"pip install 'pennylane-lightning\[kokkos\]'"),
        ("ionq.nothing", "pip install pennylane-ionq"),
        ("no.such", "the plugin that has it"),
    ],
)
def test_a_missing_device_names_its_package(name, remedy):
    with pytest.raises(ValueError, match=remedy):
        hl.estimate(QUBIT, Z, device=name)


def test_a_preview_of_a_simulator():
    plan = hl.plan(QUBIT, Z, shots=1000)
    booking = plan.on("lightning.qubit")
    assert (booking.jobs, booking.circuits, booking.shots) == (1, plan.resources.circuits, 1000)
    assert "0.0% more" in str(booking)
    assert hl.plan(QUBIT, Z, shots=None).on("default.qubit").shots is None


@pytest.mark.slow
class TestTensor:
    @pytest.fixture(autouse=True)
    def _installed(self):
        pytest.importorskip("quimb")

    @pytest.mark.slow
    @pytest.mark.parametrize("pairs", ["mirrored", "all"])
    def test_it_agrees_with_a_state_vector(self, pairs):
        plan = hl.plan(PROBLEM, OBSERVABLE + 0.2 * qml.I(0), precision=0.5, shots=None, pairs=pairs)
        ours, theirs = (hl.combine(plan, hl.run(plan, name)) for name in ("default.tensor", None))
        assert (ours.value, ours.norm_squared.value) == pytest.approx(
            (theirs.value, theirs.norm_squared.value), abs=1e-4
        )

    @pytest.mark.slow
    def test_forty_sites(self):
        """In this time, nothing beyond the tenth site reaches the lossy end."""

        def chain(sites):
            H = qml.sum(
                *(qml.Z(n) @ qml.Z(n + 1) for n in range(sites - 1)), *map(qml.X, range(sites))
            )
            L = 0.25 * (2 * qml.I(0) - qml.Z(0) - qml.Z(1))
            return hl.Problem.from_parts(L=L, H=H, u0="0" * sites)

        settings = {"shots": None, "evolution": hl.Trotter(4), "precision": 0.02}
        result = hl.estimate(chain(40), qml.Z(0), 0.5, "default.tensor", **settings)
        assert np.abs(result.value - hl.exact(chain(10), qml.Z(0), 0.5)) < 0.02
        assert not result.certified

    def test_bonds_that_are_never_cut_are_refused(self):
        problem, device = hl.models.dissipative_ising(30), qml.device("default.tensor", wires=31)
        with pytest.raises(ValueError, match="cutoff="):
            hl.estimate(problem, qml.Z(0), 0.1, device, shots=None)

    def test_shots_are_refused(self):
        with pytest.raises(ValueError, match="shots=None"):
            hl.estimate(QUBIT, Z, device="default.tensor")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_a_process_with_too_little_memory_gets_a_refusal():
    script = """
import resource, pennylane as qml, hybrid_lchs as hl
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
for call, sites, options in [
    (hl.estimate, 27, {"precision": 0.1, "patch": None}),
    (hl.estimate, 27, {"method": "statevector", "max_bytes": 1e12, "patch": None}),
    (hl.exact, 24, {}),
]:
    try:
        call(hl.models.xxz(sites), qml.Z(0), 0.1, **options)
    except hl.LimitError as error:
        print([str(error), *getattr(error, "__notes__", ())])
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert ["too little memory" in line for line in printed.splitlines()] == [True] * 3
    assert "repeat the call" not in printed


def test_a_container_that_would_kill_the_process_is_heeded(monkeypatch, tmp_path):
    (limit := tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr("hybrid_lchs.common.limits._CONTAINER_LIMITS", [limit, tmp_path / "none"])
    assert hl.estimate(QUBIT, Z, shots=10).shots == 10
    limit.write_text("50\n")
    with pytest.raises(hl.LimitError, match="container allows 50"):
        hl.estimate(QUBIT, Z, shots=10)
