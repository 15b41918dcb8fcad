"""Which summations serve a question."""

from hybrid_lchs.common.errors import InputError
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.sums.all_pairs import AllPairsSum
from hybrid_lchs.planning.sums.inserted import InsertedSum
from hybrid_lchs.planning.sums.linear import LinearSum
from hybrid_lchs.planning.sums.mirrored import MirroredSum
from hybrid_lchs.planning.sums.summation import Summation
from hybrid_lchs.questions.derivative import Derivative
from hybrid_lchs.questions.linear import Overlap
from hybrid_lchs.questions.quadratic import Quadratic

# For each kind of question, by the value of `pairs`. The likeliest to be cheapest comes first.
_SUMMATIONS: dict[type, dict[str, type[Summation]]] = {
    Quadratic: {"mirrored": MirroredSum, "all": AllPairsSum},
    Overlap: {"auto": LinearSum},
    Derivative: {"mirrored": InsertedSum},
}


def summations(budget: Budget) -> list[Summation]:
    """Those that the options allow."""
    question, pairs = budget.question, budget.options.pairs
    known = next(each for kind, each in _SUMMATIONS.items() if isinstance(question, kind))
    if pairs != "auto" and pairs not in known:
        raise InputError(
            f"pairs={pairs!r} has no meaning for {question.symbol}, which applies the rule only "
            "once. Leave pairs out."
        )
    if pairs == "auto" and "all" in known and budget.sums_states and len(budget.start_times) > 1:
        # All pairs then need one state for each branch, and no circuits.
        pairs = "all"
    return [make(budget) for name, make in known.items() if pairs in ("auto", name)]
