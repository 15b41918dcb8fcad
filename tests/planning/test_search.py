"""The search takes the cheapest offer, and keeps only our own refusals for later."""

import pytest

import hybrid_lchs as hl
from hybrid_lchs.planning.search import Price, Search


def offer(name, miss, cost):
    return lambda: (Price(miss, cost), name)


def failing(error):
    def fail():
        raise error

    return fail


def test_meeting_the_precision_comes_before_the_cost():
    missing = [offer("far", 2.0, 1), offer("nearest", 1.0, 3), offer("near", 1.05, 2)]
    assert Search(missing).cheapest() == "near"
    assert Search([*missing, offer("dear", 0, 9), offer("cheap", 0, 8)]).cheapest() == "cheap"


def test_the_nearest_refusal_is_raised_only_if_nothing_is_left():
    refused = [failing(hl.LimitError(f"by {n}", "max_gates", n)) for n in (5, 2, 3)]
    assert Search([*refused, offer("left", 1.0, 1)]).cheapest() == "left"
    with pytest.raises(hl.LimitError, match="by 2"):
        Search(refused).cheapest()


@pytest.mark.parametrize("error", [ValueError(), KeyError(), hl.InputError("wrong")])
def test_no_other_error_is_passed_over(error):
    with pytest.raises(type(error)):
        Search([offer("fine", 0, 1), failing(error)])
