"""`mitigate=True` on each provider: the bill, and that no compiler can cancel an echo."""

import shutil
import warnings
from functools import partial
from pathlib import Path

import clouds
import noisy
import numpy as np
import pennylane as qml
import pytest
from checks import is_right
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend

import hybrid_lchs as hl

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.slow]
CHAIN = {"problem": hl.models.dissipative_ising(2), "observable": qml.Z(0), "precision": 0.15}
CHAIN |= {"evolution": hl.Trotter(2), "seed": 0, "shots": 20_000}
XXZ = {"problem": hl.models.xxz(3), "observable": qml.Z(1), "t": 0.4}
XXZ |= {"evolution": hl.Trotter("calibrate"), "seed": 0}
ABSTRACT_RUN = partial(hl.estimate, **CHAIN | {"shots": 4000}, mitigate=True, max_circuits=40)
ABSTRACT_CLOUDS = {
    "ionq": clouds.IonQ,
    "braket": partial(
        clouds.Braket, sets=(20, 60_000), gates=["rx", "ry", "rz", "cnot", "barrier"]
    ),
}


def run(cloud, device):
    """Run without sampling error, and check the value and the bill."""
    cloud.sampled, plan = False, hl.plan(**CHAIN, mitigate=True)
    booking, result = plan.on(device), hl.combine(plan, hl.run(plan, device))
    wanted = hl.estimate(**CHAIN | {"shots": None, "precision": 1e-4}).value
    assert result.value == pytest.approx(wanted, abs=0.02 + result.reading.biases["rule"])
    assert (booking.jobs, booking.shots) == (len(cloud.jobs), result.shots)
    assert result.shots == cloud.billed
    return result


def test_ibm_keeps_the_echoes_and_decouples(monkeypatch):
    cloud = clouds.Ibm(monkeypatch)
    cloud.misread = dict.fromkeys(range(5), 0.1)
    assert run(cloud, cloud.device(optimization_level=3)).noise.signal < 0.9
    for job in cloud.jobs.values():
        assert job.request["params"]["options"]["dynamical_decoupling"]["enable"]
    assert all(pub.circuit.count_ops()["cx"] >= 4 for pub in cloud.job(0).request["pubs"])


def test_ibm_avoids_bad_qubits(monkeypatch):
    cloud, plan = clouds.Ibm(monkeypatch), hl.plan(**CHAIN, mitigate=True)
    cloud.drift([0, 1, 2])
    hl.run(plan, cloud.device())
    circuits = [pub.circuit for job in cloud.jobs.values() for pub in job.request["pubs"]]
    assert {c.find_bit(q).index for c in circuits for op in c.data for q in op.qubits} == {3, 4}


UNKNOWN_GATES = {"native": ["rx", "rz", "iswap"]}


def test_braket_gets_barriers_where_we_cannot_write_its_native_gates(monkeypatch):
    gates = ["rx", "ry", "rz", "cnot", "barrier"]
    cloud = clouds.Braket(monkeypatch, sets=(10, 60_000), gates=gates, **UNKNOWN_GATES)
    run(cloud, cloud.device())
    assert "barrier" in cloud.job(0).request["action"]


def test_braket_with_neither_is_refused(monkeypatch):
    cloud = clouds.Braket(monkeypatch, **UNKNOWN_GATES)
    with pytest.raises(hl.InputError, match=r"iswap.*cancel"):
        hl.estimate(**CHAIN, mitigate=True, device=cloud.device())
    assert not cloud.jobs


@pytest.mark.parametrize("backend", ["forte-1", "aria-1"])
def test_ionq_gets_native_gates(monkeypatch, backend):
    cloud = clouds.IonQ(monkeypatch)
    cloud.backends.add("qpu.aria-1")
    with pytest.raises(hl.InputError, match="cancel"):
        hl.estimate(**CHAIN, mitigate=True, device=cloud.device(compilation={"opt": 1}))
    run(cloud, cloud.device(backend=backend))
    assert {job.request["input"]["gateset"] for job in cloud.jobs.values()} == {"native"}
    assert not any("compilation" in job.request["settings"] for job in cloud.jobs.values())


@pytest.mark.parametrize(
    ("options", "settings", "gateset"),
    [({}, {}, "qis"), ({"zne": True}, {}, "native"), ({}, {"gateset": "native"}, "native")],
)
def test_ionq_compiles_only_what_may_be_compiled(monkeypatch, options, settings, gateset):
    cloud = clouds.IonQ(monkeypatch)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert is_right(hl.estimate(**CHAIN, **options, device=cloud.device(**settings)))
    assert {job.request["input"]["gateset"] for job in cloud.jobs.values()} == {gateset}


def test_ionq_is_not_booked_for_more_qubits_than_it_has(monkeypatch):
    with pytest.raises(hl.InputError, match="only 36 qubits"):
        hl.plan(**CHAIN).on(clouds.IonQ(monkeypatch).device(37))


@pytest.mark.parametrize("kind", ["ionq", "braket"])
def test_a_run_that_a_release_began_in_abstract_gates_ends_in_them(monkeypatch, tmp_path, kind):
    """The file is from a release, whose last job failed."""
    stored = Path(__file__).with_name("stored") / f"checkpoint-v5-echoed-{kind}.jsonl"
    cloud = ABSTRACT_CLOUDS[kind](monkeypatch)
    with pytest.warns(UserWarning, match="sent again"):
        result = ABSTRACT_RUN(device=cloud.device(), checkpoint=shutil.copy(stored, tmp_path))
    assert is_right(result)
    assert "earlier release" in str(result)
    assert cloud.jobs
    for job in cloud.jobs.values():
        if kind == "ionq":
            assert job.request["input"]["gateset"] == "qis"
            assert job.request["settings"]["compilation"] == {"opt": 0}
        else:
            assert "barrier" in job.request["action"]


@pytest.mark.parametrize("fractional", [True, None])
def test_ibm_twirls_no_gates_beside_fractional_ones(monkeypatch, fractional):
    cloud = clouds.Ibm(monkeypatch, FakeFractionalBackend)
    run(cloud, cloud.device(fractional=fractional))
    for job in cloud.jobs.values():
        twirling = job.request["params"]["options"]["twirling"]
        assert (twirling["enable_gates"], twirling["enable_measure"]) == (False, True)
    with pytest.raises(hl.InputError, match="fractional gates"):
        hl.plan(**CHAIN).on(cloud.device(fractional=fractional, twirling={"enable_gates": True}))


def test_ibms_options_are_vetted_as_they_will_be_sent(monkeypatch):
    cloud, plan = clouds.Ibm(monkeypatch), hl.plan(**CHAIN, mitigate=True)
    few = cloud.device(twirling={"num_randomizations": 2})
    assert hl.plan(**CHAIN).on(few).jobs
    with pytest.raises(hl.InputError, match="few randomisations"):
        plan.on(few)
    fixed = cloud.device(twirling={"num_randomizations": 32, "shots_per_randomization": 4})
    hl.run(plan, fixed)
    assert max(job.shots for job in cloud.jobs.values()) <= 32 * 4


def test_twirled_circuits_are_held_to_ibms_instruction_set(monkeypatch):
    from qiskit.providers.fake_provider import GenericBackendV2

    other = GenericBackendV2(5, ["cz", "rz", "sx", "x"], seed=0)
    device = clouds.Ibm(monkeypatch).device(compile_backend=other)
    with pytest.raises(hl.InputError, match="cannot run the transpiled circuits"):
        hl.plan(**CHAIN, mitigate=True).on(device)


@pytest.fixture
def seeded_aer(monkeypatch):
    """Give each job of a fake back end its own fixed seed, which no option of the device can do."""
    from qiskit_aer import AerSimulator

    seeds, run = np.random.default_rng(0), AerSimulator.run

    def seeded(simulator, *circuits, **options):
        return run(simulator, *circuits, **options | {"seed_simulator": int(seeds.integers(2**31))})

    monkeypatch.setattr(AerSimulator, "run", seeded)


def test_the_xxz_chain_on_a_fake_back_end(seeded_aer):
    device, wanted = noisy.fake("FakeManilaV2"), 0.965
    raw, mitigated = (hl.estimate(**XXZ, device=device, mitigate=on) for on in (False, True))
    assert raw.norm_squared.interval[1] < wanted
    assert not raw.meets_precision
    assert mitigated.norm_squared.value == pytest.approx(wanted, abs=0.05)
    booking = hl.plan(**XXZ, mitigate=True).on(device)
    assert booking.signal == pytest.approx(mitigated.noise.signal, abs=0.1)
