"""`mitigate=True` on each provider: the bill, and that no compiler can cancel an echo."""

import clouds
import noisy
import numpy as np
import pennylane as qml
import pytest

import hybrid_lchs as hl

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.slow]
CHAIN = {"problem": hl.models.dissipative_ising(2), "observable": qml.Z(0), "precision": 0.15}
CHAIN |= {"evolution": hl.Trotter(2), "seed": 0, "shots": 20_000}
XXZ = {"problem": hl.models.xxz(3), "observable": qml.Z(1), "t": 0.4}
XXZ |= {"evolution": hl.Trotter("calibrate"), "seed": 0}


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


def test_braket_gets_barriers(monkeypatch):
    cloud = clouds.Braket(
        monkeypatch, sets=(10, 60_000), gates=["rx", "ry", "rz", "cnot", "barrier"]
    )
    run(cloud, cloud.device())
    assert "barrier" in cloud.job(0).request["action"]


def test_braket_without_barriers_is_refused(monkeypatch):
    cloud = clouds.Braket(monkeypatch)
    with pytest.raises(hl.InputError, match="cancel"):
        hl.estimate(**CHAIN, mitigate=True, device=cloud.device())
    assert not cloud.jobs


def test_ionq_is_told_not_to_optimise(monkeypatch):
    cloud = clouds.IonQ(monkeypatch)
    with pytest.raises(hl.InputError, match="cancel"):
        hl.estimate(**CHAIN, mitigate=True, device=cloud.device(compilation={"opt": 1}))
    run(cloud, cloud.device())
    assert all(job.request["settings"]["compilation"]["opt"] == 0 for job in cloud.jobs.values())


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
