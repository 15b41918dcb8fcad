"""IonQ's result formats, back ends and settings."""

import warnings

import clouds
import pennylane as qml
import pytest
from clouds.ionq import FORMATS
from systems import two_qubits

import hybrid_lchs as hl

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.slow]
PROBLEM, OBSERVABLE, _ = two_qubits()
SMALL = {"problem": PROBLEM, "observable": OBSERVABLE, "seed": 0, "precision": 0.3, "pairs": "all"}


@pytest.mark.parametrize("aggregate", [True, False])
@pytest.mark.parametrize("name", ["url", *FORMATS])
def test_each_format_gives_each_circuit_its_own_bits(monkeypatch, name, aggregate):
    """The stand-in's aggregate is neither in the circuits' order nor sorted."""
    cloud = clouds.IonQ(monkeypatch, (name,), aggregate)
    cloud.sampled = False
    result = hl.estimate(**SMALL, device=cloud.device(4), shots=6000)
    assert result.value == pytest.approx(hl.estimate(**SMALL, shots=10**8).value, abs=0.01)
    assert result.shots == cloud.billed
    assert max(job.rows for job in cloud.jobs.values()) > 2


def test_max_circuits_bounds_the_circuits_that_ionq_bills(monkeypatch):
    cloud = clouds.IonQ(monkeypatch)
    plan = hl.plan(hl.models.dissipative_ising(3), qml.Z(0), precision=0.1, max_circuits=30, seed=0)
    booking = plan.on(cloud.device(4))
    hl.run(plan, cloud.device(4))
    assert booking.circuits == sum(job.rows for job in cloud.jobs.values()) <= 30


def test_the_booking_shows_circuits_that_must_be_split(monkeypatch):
    plan = hl.plan(**SMALL, shots=500_000)
    booking = plan.on(clouds.IonQ(monkeypatch).device())
    assert f"{booking.circuits}, from splitting the shots of {plan.resources.circuits}" in str(
        booking
    )


def test_the_plugins_default_back_end_gets_a_warning_with_the_remedy(monkeypatch):
    cloud, plan = clouds.IonQ(monkeypatch), hl.plan(**SMALL)
    default = qml.device("ionq.qpu", wires=3, api_key="none")
    with (
        pytest.warns(UserWarning, match="backend='forte-1'"),
        pytest.raises(RuntimeError, match=r"no back end qpu\.aria-1"),
    ):
        hl.run(plan, default)
    assert not cloud.jobs
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plan.on(cloud.device())


@pytest.mark.parametrize("name", ["symmetry_verification", "debias"])
def test_any_mitigation_but_debiasing_is_refused(monkeypatch, name):
    cloud = clouds.IonQ(monkeypatch)
    with pytest.raises(ValueError, match=f"{name} in its error_mitigation"):
        hl.estimate(**SMALL, device=cloud.device(error_mitigation={name: True}))
    assert not cloud.jobs


def test_symmetry_verification_that_nobody_asked_for_gets_a_warning(monkeypatch):
    cloud = clouds.IonQ(monkeypatch)
    cloud.output = {"error_mitigation": {"symmetry_verification": {"applied": True}}}
    with pytest.warns(UserWarning, match="symmetry verification"):
        hl.estimate(**SMALL, device=cloud.device())


def test_the_other_settings_reach_every_job(monkeypatch):
    cloud, off = clouds.IonQ(monkeypatch), {"symmetry_verification": False}
    settings = {"job_name": "mine", "metadata": {"grant": "7"}, "compilation": {"opt": 0}}
    hl.estimate(**SMALL, device=cloud.device(**settings, error_mitigation=off))
    assert cloud.jobs
    for job in cloud.jobs.values():
        assert (job.request["name"], job.request["metadata"]["grant"]) == ("mine", "7")
        assert job.request["settings"] == {
            "compilation": {"opt": 0},
            "error_mitigation": {"debiasing": False, **off},
        }
