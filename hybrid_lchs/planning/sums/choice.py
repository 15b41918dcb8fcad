"""Which summations serve a question."""

from hybrid_lchs.common.errors import InputError
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.sums.all_pairs import AllPairsSum
from hybrid_lchs.planning.sums.inserted import InsertedSum
from hybrid_lchs.planning.sums.mirrored import MirroredSum
from hybrid_lchs.planning.sums.once import LinearSum
from hybrid_lchs.planning.sums.summation import Summation


def summations(budget: Budget) -> list[Summation]:
    """Return the ways to write the budget's question as a sum that its options allow.

    The likeliest to be cheapest comes first. Only the question's form matters: whether it is a
    derivative, and whether it has u or a fixed state on the left of its operators.
    """
    question, pairs = budget.question, budget.options.pairs
    known: dict[str, type[Summation]] = {"mirrored": MirroredSum, "all": AllPairsSum}
    if question.slope is not None:
        known = {"mirrored": InsertedSum}
    elif question.bra is not None:
        known = {"auto": LinearSum}
    if pairs != "auto" and pairs not in known:
        raise InputError(
            f"pairs={pairs!r} has no meaning for {question.symbol}, which applies the rule only "
            "once. Leave pairs out."
        )
    if pairs == "auto" and "all" in known and budget.sums_states and len(budget.start_times) > 1:
        # All pairs then need one state for each branch, and no circuits.
        pairs = "all"
    return [make(budget) for name, make in known.items() if pairs in ("auto", name)]
