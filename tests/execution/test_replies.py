"""A reply of the wrong form is found by an explicit check, wherever in it the damage lies."""

import copy

import pytest

from hybrid_lchs.execution.providers.faults import RequestError
from hybrid_lchs.execution.providers.ionq_results import ResultReader, state_of
from hybrid_lchs.execution.providers.replies import Gap

PAYLOADS = {
    "histogram.json.v1": {"0": 3, "2": 1},
    "probabilities.json.v1": {"0": 0.75, "2": 0.25},
    "shots.json.v1": ["0", "0", 0, "2"],
    "histogram.json.v2": {"histogram": {"registers": {"output_all": {"00": 3, "01": 1}}}},
    "probabilities.json.v2": {
        "probabilities": {"registers": {"output_all": {"00": 0.75, "01": 0.25}}}
    },
    "shots.json.v2": {"shots": [{"registers": {"output_all": [0, n // 3]}} for n in range(4)]},
}
JUNK = [None, "", "x", -1, 1.5, [], [None], [[]], {}, {"x": None}, {"0": "x"}, {"0": 1}]


def garbled(value):
    """Yield a JSON value with each of its parts in turn replaced by each kind of junk."""
    yield from JUNK
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            for part in garbled(value[key]):
                changed = copy.copy(value)
                changed[key] = part
                yield changed


def row_of(job, payload):
    try:
        (row,) = ResultReader(lambda _: payload, 4, 2).rows(state_of(job), [[0, 1]])
    except RequestError as error:
        return Gap(str(error))
    return row


@pytest.mark.filterwarnings("ignore:IonQ applied")
@pytest.mark.parametrize(("name", "payload"), PAYLOADS.items())
def test_ionqs_garbled_replies_raise_nothing_but_a_request_error(name, payload):
    job = {
        "id": "job",
        "status": "completed",
        "shots": 4,
        "child_job_ids": None,
        "stats": {"qubits": 2},
        "output": {"error_mitigation": {"symmetry_verification": {"applied": False}}},
        "results": {f"ionq.result.{name}": {"id": "artifact"}},
    }
    whole = row_of(job, payload)
    assert (whole.outcomes.tolist(), whole.amounts.tolist()) == ([0, 1], [3, 1])
    rows = [row_of(each, payload) for each in garbled(job)]
    rows += [row_of(job, each) for each in garbled(payload)]
    assert sum(isinstance(row, Gap) for row in rows) > len(rows) / 2


@pytest.mark.parametrize("off", [None, False, {}])
def test_an_optional_entry_may_be_switched_off_in_any_way(off):
    job = {
        "id": "job",
        "status": "completed",
        "output": {"error_mitigation": {"symmetry_verification": off}},
        "results": {"ionq.result.histogram.json.v1": {"id": "artifact"}},
    }
    assert row_of(job, PAYLOADS["histogram.json.v1"]).amounts.tolist() == [3, 1]
