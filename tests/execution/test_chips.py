"""Circuits for Braket's processors. The stand-in puts each through Braket's `LocalEmulator`."""

import clouds
import pennylane as qml
import pytest
from checks import is_right
from clouds.chips import CHIPS, LADDER, superconducting

import hybrid_lchs as hl

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.slow]
# Its ancilla meets both spins, which takes a swap on a chip that has no triangle.
TRIANGLE = {"problem": hl.models.dissipative_ising(2, u0=[0.1, 0.5, 0.7j, 0.5]), "t": 0.5}
TRIANGLE |= {"observable": qml.Z(0) + qml.X(1), "evolution": hl.Trotter(1), "precision": 0.3}
TRIANGLE |= {"seed": 0, "shots": 20_000}
CHAIN = {"problem": hl.models.dissipative_ising(3), "observable": qml.Z(0), "t": 0.5, "seed": 0}
CHAIN |= {"evolution": hl.Trotter("calibrate"), "precision": 0.1}
OPTIONS = ["", "mitigate", "zne", "mitigate_readout", "zne mitigate_readout", "zne mitigate"]


def cloud_of(monkeypatch, chip=CHIPS["prx"], **changes):
    cloud = clouds.Braket(monkeypatch, (1, 20_000), (20, 200_000), chip=chip, **changes)
    cloud.sampled = False
    return cloud


def turned_on(options):
    return dict.fromkeys(options.split(), True)


def links_of(*jobs):
    circuits = (circuit for job in jobs for circuit in job.request["circuits"])
    targets = (each.target for circuit in circuits for each in circuit.instructions)
    return {tuple(sorted(map(int, target))) for target in targets if len(target) == 2}


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("chip", CHIPS)
@pytest.mark.exhaustive(most=8)
def test_every_request_passes_the_emulator_and_gives_the_value(monkeypatch, chip, options):
    cloud, call = cloud_of(monkeypatch, CHIPS[chip]), TRIANGLE | turned_on(options)
    plan, device = hl.plan(**call), cloud.device()
    booking, result = plan.on(device), hl.combine(plan, hl.run(plan, device))
    assert result.value == pytest.approx(hl.estimate(**call | {"shots": 10**9}).value, abs=0.03)
    assert (booking.jobs, booking.shots, result.shots) == (len(cloud.jobs), *[cloud.billed] * 2)
    circuits = [circuit for job in cloud.jobs.values() for circuit in job.request["circuits"]]
    pairs = [sum(len(each.target) == 2 for each in circuit.instructions) for circuit in circuits]
    assert max(pairs) == booking.two_qubit_gates >= plan.resources.two_qubit_gates


@pytest.mark.parametrize("chip", ["prx", "zz"])
def test_a_mitigated_run_holds_the_exact_value_under_the_listed_noise(monkeypatch, chip):
    cloud = cloud_of(monkeypatch, CHIPS[chip], noisy=True)
    cloud.sampled = True
    result = hl.estimate(**CHAIN, device=cloud.device(), mitigate=True, shots=20_000)
    assert is_right(result)
    assert result.noise.signal < 0.95
    expected = hl.plan(**CHAIN, mitigate=True).on(cloud.device()).signal
    assert expected == pytest.approx(result.noise.signal, abs=0.06)


def test_bad_links_are_avoided_and_a_placeholder_is_no_error_rate(monkeypatch):
    plan, worse = hl.plan(**CHAIN, mitigate=True), {(1, 2): 0.5, (2, 7): 0.5, (3, 8): 0.1}
    worse |= {(6, 7): 0.1, (2, 3): 0.1, (7, 8): 0.1}
    even = plan.on(cloud_of(monkeypatch).device())
    cloud = cloud_of(monkeypatch, superconducting(errors=worse))
    assert plan.on(cloud.device()).signal == pytest.approx(even.signal, abs=0.01)
    hl.run(plan, cloud.device())
    assert links_of(*cloud.jobs.values()) < {(3, 4), (4, 9), (8, 9)}


@pytest.mark.parametrize("setting", ["disable_qubit_rewiring", "verbatim"])
def test_with_rewiring_off_the_wires_name_the_qubits(monkeypatch, setting):
    cloud, plan = cloud_of(monkeypatch), hl.plan(**TRIANGLE)
    assert is_right(hl.combine(plan, hl.run(plan, cloud.device([7, 2, 8], **{setting: True}))))
    assert links_of(*cloud.jobs.values()) == {(2, 7), (7, 8)}
    assert plan.on(cloud.device(3, **{setting: True})).signal > 0.5
    for wires, message in ([4, 5, 6], "has no qubit 5"), ([1, 2, 4], "no 3 of them are joined"):
        with pytest.raises(hl.InputError, match=message):
            plan.on(cloud.device(wires, **{setting: True}))


def test_wires_that_no_gate_joins_get_qubits_that_links_do(monkeypatch):
    """The best links are far apart, and the circuits do not mind."""
    cloud = cloud_of(monkeypatch, superconducting(errors={(1, 6): 1e-4, (4, 9): 1e-4}))
    A = 1j * (qml.X(0) @ qml.X(1) + qml.X(2) @ qml.X(3))
    call = {"evolution": hl.Trotter(1), "zne": True, "precision": 0.1}
    assert is_right(
        hl.estimate(hl.Problem(A, "0000"), qml.Z(0) @ qml.Z(2), **call, device=cloud.device(4))
    )
    assert links_of(*cloud.jobs.values()) == {(1, 6), (4, 9)}


@pytest.mark.parametrize("options", OPTIONS[:4])
def test_a_chip_without_enough_joined_qubits_is_refused(monkeypatch, options):
    cloud = cloud_of(monkeypatch, superconducting(links=LADDER[:3], errors={(2, 3): 0.5}))
    with pytest.raises(hl.InputError, match="only 2 of its qubits are joined"):
        hl.plan(**TRIANGLE | turned_on(options)).on(cloud.device())


def test_without_qiskit_a_plain_run_is_left_to_brakets_compiler(monkeypatch):
    monkeypatch.setattr("hybrid_lchs.execution.providers.braket_native.find_spec", lambda _: None)
    device = cloud_of(monkeypatch).device()
    assert 0.5 < hl.plan(**TRIANGLE).on(device).signal < 1
    with pytest.raises(hl.InputError, match="pip install qiskit"):
        hl.plan(**TRIANGLE, mitigate=True).on(device)


def interrupted(monkeypatch, path, options):
    """Return a cloud whose last job of a run has failed, the call, and a link of that job."""
    cloud = cloud_of(monkeypatch)

    def call(**changes):
        settings = TRIANGLE | turned_on(options) | {"checkpoint": path} | changes
        return hl.estimate(**settings, device=cloud.device())

    call(checkpoint=None)
    last = len(cloud.jobs) - 1
    cloud.jobs.clear()
    cloud.fates[last] = "failed"
    with pytest.raises(RuntimeError, match="gave no result"):
        call()
    return cloud, call, min(links_of(cloud.job(last)))


@pytest.mark.parametrize("option", ["mitigate", "zne"])
def test_a_run_keeps_its_route_and_stops_while_a_link_of_it_is_gone(monkeypatch, tmp_path, option):
    cloud, call, link = interrupted(monkeypatch, tmp_path / "run", option)
    route, sent = links_of(*cloud.jobs.values()), len(cloud.jobs)
    cloud.changes["chip"] = superconducting(errors={link: 0.5})
    with pytest.raises(hl.InputError, match=f"out of service.*{option} would be wrong"):
        call()
    assert len(cloud.jobs) == sent

    # The route is now the worst on the chip, and every other link is gone.
    cloud.changes["chip"] = superconducting(errors={k: 0.1 if k in route else 0.5 for k in LADDER})
    with pytest.warns(UserWarning, match="sent again"):
        result = call()
    assert (is_right(result), result.shots) == (True, cloud.billed)
    assert links_of(*cloud.jobs.values()) == route


@pytest.mark.parametrize("options", ["", "mitigate_readout"])
def test_a_run_that_compares_no_gates_moves_off_a_link_that_is_gone(monkeypatch, tmp_path, options):
    cloud, call, link = interrupted(monkeypatch, tmp_path / "run", options)
    sent, cloud.changes["chip"] = len(cloud.jobs), superconducting(errors={link: 0.5})
    assert is_right(call())
    assert link not in links_of(*[*cloud.jobs.values()][sent:])


@pytest.mark.parametrize("options", ["", "mitigate"])
def test_a_task_rejected_for_a_link_just_gone_does_not_block_the_run(
    monkeypatch, tmp_path, options
):
    cloud, call = cloud_of(monkeypatch), TRIANGLE | turned_on(options)
    hl.estimate(**call, device=(stale := cloud.device()))
    link = min(links_of(*cloud.jobs.values()))
    cloud.jobs.clear()
    cloud.changes["chip"] = superconducting(links=[each for each in LADDER if each != link])
    with pytest.raises(RuntimeError, match=r"rejected a job.*create the device anew"):
        hl.estimate(**call, device=stale, checkpoint=tmp_path / "run")
    assert not cloud.jobs
    assert is_right(hl.estimate(**call, device=cloud.device(), checkpoint=tmp_path / "run"))


def test_paid_results_are_collected_though_the_named_qubits_are_apart(monkeypatch, tmp_path):
    cloud = cloud_of(monkeypatch)
    call = TRIANGLE | {"checkpoint": tmp_path / "run", "observable": qml.Z(0), "max_circuits": 2}
    cloud.fail("fetch", 403)
    with pytest.raises(RuntimeError, match="could not be fetched"):
        hl.estimate(**call, device=cloud.device([7, 2, 8], verbatim=True))
    cloud.heal()
    sent, cloud.changes["chip"] = len(cloud.jobs), superconducting(errors={(2, 7): 0.5})
    assert is_right(hl.estimate(**call, device=cloud.device([7, 2, 8], verbatim=True)))
    assert len(cloud.jobs) == sent


def test_every_test_is_read_on_the_qubits_of_its_references(monkeypatch):
    """With a source the terms have several shapes, whose swaps would leave the wires apart."""
    chip = superconducting(links=[(1, 2), (2, 3)], errors={(1, 2): 1e-5, (2, 3): 1e-5})
    for qubit, error in zip((1, 2, 3), (0.005, 0.005, 0.08), strict=True):
        listed = [("RANDOMIZED_BENCHMARKING", 1e-6), ("READOUT", error)]
        chip["standardized"]["oneQubitProperties"][qubit]["oneQubitFidelity"] = [
            {"fidelityType": {"name": name}, "fidelity": 1 - own} for name, own in listed
        ]
    cloud = clouds.Braket(monkeypatch, (1, 10**7), None, chip=chip, frequencies=True, noisy=True)
    cloud.sampled = False
    A = 0.3 * qml.Projector([1], 0) + 1j * (qml.Z(0) @ qml.Z(1) + qml.X(0) + qml.X(1))
    call = {"precision": 0.1, "max_circuits": 90, "shots": 10**7, "evolution": hl.Trotter(1)}
    plan = hl.plan(hl.Problem(A, "00", [1, 0, 0, 0]), qml.Z(1), 0.5, mitigate=True, seed=0, **call)
    noisy, ideal = (hl.combine(plan, hl.run(plan, on)) for on in (cloud.device(3), "default.qubit"))
    assert noisy.value == pytest.approx(ideal.value, abs=0.004)


@pytest.mark.parametrize("stage", ["send", "accept"])
@pytest.mark.parametrize("options", ["", "mitigate", "mitigate_readout"])
@pytest.mark.exhaustive(most=3)
def test_an_unconfirmed_task_is_sent_as_it_was_ordered(monkeypatch, tmp_path, options, stage):
    cloud, call = cloud_of(monkeypatch), TRIANGLE | turned_on(options)
    whole = hl.estimate(**call, device=cloud.device())
    route, last = links_of(*cloud.jobs.values()), len(cloud.jobs) - 1
    cloud.jobs.clear()
    cloud.fail(stage, "kill", job=last)
    with pytest.raises(clouds.Killed):
        hl.estimate(**call, device=cloud.device(), checkpoint=tmp_path / "run")
    cloud.heal()
    cloud.changes["chip"] = superconducting(errors=dict.fromkeys(route, 0.1))
    result = hl.estimate(**call, device=cloud.device(), checkpoint=tmp_path / "run")
    assert (result.value, result.shots) == (pytest.approx(whole.value), cloud.billed)
    assert links_of(*cloud.jobs.values()) == route


@pytest.mark.parametrize("option", ["mitigate", "zne"])
def test_a_circuit_past_ionqs_limit_is_refused_before_any_shot(monkeypatch, option):
    """The tests fit, and so would the first echo. The longest circuits fit only a reservation."""
    cloud = cloud_of(monkeypatch, CHIPS["zz"], reserved=(1, 5000))
    call = CHAIN | {"evolution": hl.Trotter({"mitigate": 70, "zne": 100}[option])}
    call |= {"shots": 2000, option: True}
    device = cloud.device(4)
    for use in lambda: hl.plan(**call).on(device), lambda: hl.estimate(**call, device=device):
        with pytest.raises(hl.InputError, match=r"has 2,\d+ gates.*at most 2,000"):
            use()
    assert not cloud.jobs
    assert hl.plan(**call).on(cloud.device(4, reservation_arn="arn:aws:reservation")).jobs


def test_a_refusal_after_pilots_says_what_they_spent(monkeypatch):
    """The limit is lowered once a pilot has run, as if the next stage's circuits were deeper."""
    cloud, ratio = cloud_of(monkeypatch, CHIPS["zz"]), hl.Normalized(qml.Z(0))

    def accept(*task):
        monkeypatch.setattr("hybrid_lchs.execution.providers.braket_settings._IONQ_GATES", 5)
        return type(cloud).accept(cloud, *task)

    cloud.accept, call = accept, {"precision": 0.01, "max_circuits": 20, "seed": 0}
    with pytest.raises(hl.LimitError, match="at most 5") as refusal:
        hl.estimate(hl.models.dissipative_ising(2), ratio, 1.0, cloud.device(3), **call)
    assert f"spent {cloud.billed:,} shots" in str(refusal.value)
