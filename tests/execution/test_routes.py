"""A mitigated run keeps its route on IBM, and finds its open jobs, whenever it is resumed."""

import json
import zlib

import clouds
import pennylane as qml
import pytest
from checks import is_right
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import hybrid_lchs as hl

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.slow]
CHAIN = {"problem": hl.models.dissipative_ising(2), "observable": qml.Z(0), "precision": 0.15}
CHAIN |= {"evolution": hl.Trotter(4), "seed": 0}
OPTIONS = pytest.mark.parametrize("option", ["mitigate", "zne"])


def ibm(monkeypatch, is_ring=True):
    """A line of five qubits, or a ring, on which a dead link leaves a longer way round."""
    monkeypatch.setattr("hybrid_lchs.execution.providers.ibm._ROWS", 6)
    cloud = clouds.Ibm(monkeypatch, FakeManilaV2)
    cloud.sampled = False
    for pair in ([0, 4], [4, 0]) if is_ring else ():
        like = next(gate for gate in cloud.properties["gates"] if gate["gate"] == "cx")
        cloud.properties["gates"].append(json.loads(json.dumps(like | {"qubits": pair})))
        cloud.configuration["coupling_map"].append(pair)
        for gate in cloud.configuration["gates"]:
            if gate["name"] == "cx":
                gate["coupling_map"].append(pair)
    return cloud


def links_of(job):
    circuits = [pub.circuit for pub in job.request["pubs"]]
    gates = [(c, each) for c in circuits for each in c.data if each.name == "cx"]
    return {frozenset(c.find_bit(q).index for q in each.qubits) for c, each in gates}


def last_links(cloud):
    """The links of the last job that has any. One of readouts alone has none."""
    return next(filter(None, map(links_of, reversed(cloud.jobs.values()))))


def set_in_service(cloud, link, is_on):
    flag = {"date": "2026-01-01T00:00:00Z", "name": "operational", "unit": "", "value": int(is_on)}
    for gate in cloud.properties["gates"]:
        if set(gate["qubits"]) == link:
            gate["parameters"] = [
                *(p for p in gate["parameters"] if p["name"] != flag["name"]),
                flag,
            ]


def forget_routes(path):
    """Make the file one from before a tag named its route."""
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    for line in lines:
        del line["crc"]
        if "order" in line:
            line["order"]["tag"] = line["order"]["tag"].partition("-via-")[0]
        line["crc"] = zlib.crc32(json.dumps(line, sort_keys=True).encode())
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))


@OPTIONS
@pytest.mark.parametrize(("is_ring", "is_older"), [(True, False), (False, False), (True, True)])
@pytest.mark.exhaustive
def test_a_run_stops_while_its_link_is_out_of_service(
    monkeypatch, tmp_path, option, is_ring, is_older
):
    cloud, path = ibm(monkeypatch, is_ring), tmp_path / "run"

    def call():
        return hl.estimate(**CHAIN, **{option: True}, device=cloud.device(), checkpoint=path)

    cloud.fates[2] = "failed"
    with pytest.raises(RuntimeError, match="job-2"):
        call()
    if is_older:
        forget_routes(path)
    route, sent = links_of(cloud.job(2)), len(cloud.jobs)
    link = min(route, key=sorted)
    set_in_service(cloud, link, False)
    with pytest.raises(hl.InputError, match=f"out of service.*{option} would be wrong"):
        call()
    assert len(cloud.jobs) == sent

    set_in_service(cloud, link, True)
    cloud.drift(link)
    result = call()
    assert (is_right(result), result.shots) == (True, cloud.billed)
    assert last_links(cloud) <= set().union(*map(links_of, [*cloud.jobs.values()][:sent]))


@OPTIONS
def test_a_top_up_keeps_the_route_or_leaves_the_file_as_it_was(monkeypatch, tmp_path, option):
    cloud, path = ibm(monkeypatch), tmp_path / "run"

    def call(precision):
        settings = {option: True, "precision": precision, "evolution": hl.Trotter(20)}
        return hl.estimate(**CHAIN | settings, device=cloud.device(), checkpoint=path)

    first, route, before = call(0.05), last_links(cloud), path.read_bytes()
    link = min(route, key=sorted)
    set_in_service(cloud, link, False)
    with pytest.raises(hl.InputError, match="two routes"):
        call(0.04)
    assert (path.read_bytes(), call(0.05).value) == (before, first.value)

    set_in_service(cloud, link, True)
    cloud.drift(link)
    assert call(0.04).shots > first.shots
    assert link in last_links(cloud)


@OPTIONS
def test_runs_add_only_on_one_route(monkeypatch, option):
    cloud, plan = ibm(monkeypatch), hl.plan(**CHAIN, **{option: True})
    cloud.sampled = True
    first, second = (hl.run(plan, cloud.device()) for _ in range(2))
    assert is_right(hl.combine(plan, first + second))
    set_in_service(cloud, min(last_links(cloud), key=sorted), False)
    with pytest.raises(hl.InputError, match="two routes"):
        hl.run(plan, cloud.device(), resume=[first, hl.run(plan, cloud.device())])


@pytest.mark.parametrize("kind", ["ibm", "ionq"])
@pytest.mark.parametrize(("stage", "fault"), [("send", 401), ("accept", "kill")])
@pytest.mark.exhaustive
def test_run_finds_an_unconfirmed_job_that_is_no_first_echo(
    monkeypatch, tmp_path, kind, stage, fault
):
    cloud, plan = clouds.KINDS[kind](monkeypatch), hl.plan(**CHAIN, mitigate=True)
    last = len(hl.run(plan, cloud.device()).ledger.orders) - 1
    cloud.jobs.clear()
    cloud.sampled = False
    cloud.fail(stage, fault, job=last)
    with pytest.raises((RuntimeError, clouds.Killed)):
        hl.run(plan, cloud.device(), checkpoint=tmp_path / "run")
    cloud.heal()
    result = hl.combine(plan, hl.run(plan, cloud.device(), checkpoint=tmp_path / "run"))
    assert (is_right(result), result.shots) == (True, cloud.billed)


@pytest.mark.parametrize("option", [None, "mitigate", "zne", "mitigate_readout"])
def test_a_back_end_of_separate_pairs_is_refused(option):
    backend = GenericBackendV2(4, coupling_map=[[0, 1], [1, 0], [2, 3], [3, 2]], seed=0)
    device = qml.device("qiskit.remote", wires=4, backend=backend)
    call = CHAIN | {"problem": hl.models.dissipative_ising(3)} | ({option: True} if option else {})
    for use in lambda: hl.estimate(**call, device=device), lambda: hl.plan(**call).on(device):
        with pytest.raises(hl.InputError, match=r"cannot hold circuits of \d connected qubits"):
            use()
