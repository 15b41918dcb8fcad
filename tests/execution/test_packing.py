from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from hybrid_lchs.circuits.keyed import Key
from hybrid_lchs.execution.packing import Quota, pack


@given(
    st.lists(st.integers(1, 30) | st.integers(1, 300_000), min_size=1, max_size=40),
    st.sampled_from([(1, 2000), (100, 5000), (500, 500), (1, 100_000)]),
    st.sampled_from([1, 2, 100]),
    st.sampled_from([6000, 10**7]),
    st.sampled_from([0, 25, 600]),
    st.booleans(),
)
def test_jobs_keep_to_the_quota_and_waste_little(counts, span, rows, total, row_cost, charged):
    quota = Quota(*span, rows, max(total, span[1]), 5000, row_cost, charges_rows=charged)
    runs = [(Key(index, 0, 0, 1), count) for index, count in enumerate(counts)]
    given_shots, given_rows = Counter(), 0
    for keys, shots in pack(runs, quota, gates=100):
        assert span[0] <= shots <= span[1]
        assert len(keys) <= min(rows, 50)
        assert len(keys) * shots <= quota.total_shots
        given_shots.update({key: shots * n for key, n in Counter(keys).items()})
        given_rows += len(keys)
    assert not charged or given_rows == sum(len(quota.pieces(count)) for count in counts)
    assert all(given_shots[key] >= count for key, count in runs)
    unavoidable = sum(sum(quota.pieces(count)) for count in counts)
    assert given_shots.total() <= 1.15 * unavoidable
