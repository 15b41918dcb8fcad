"""Correlations between two times."""

from collections.abc import Iterable
from typing import Any, Unpack, cast

from hybrid_lchs.arguments import Keywords, options_from, settings_from, with_options
from hybrid_lchs.common.errors import checked_time, listed_numbers
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.planning.options import Options
from hybrid_lchs.problem.problem import Problem, equation_of
from hybrid_lchs.questions.correlation import correlation_parts
from hybrid_lchs.results.assembly import Outline
from hybrid_lchs.results.correlation import Correlation
from hybrid_lchs.running.strategies import answer


@with_options(Options, Settings, in_order="device")
def correlation(
    problem: Problem,
    A: Any,
    B: Any,
    delays: Iterable[float],
    t: float = 0.0,
    C: Any = None,
    *ordered: Any,
    **named: Unpack[Keywords],
) -> Correlation:
    """Estimate ⟨C(t) A(t + τ) B(t)⟩ at several delays τ, each part to `precision`.

    For a `Lindblad` that is Tr[A e^(τ𝓛)(Bρ(t)C)], by the quantum regression theorem. For a
    `Problem` it is u(t)† C U† A U B u(t), where U evolves from t to t + τ.

    Args:
        problem: a `Lindblad`, or a `Problem` without a source.
        A: the operator at the later time: a PennyLane operator or a matrix, Hermitian or not.
        B: the operator that acts on the state at time t, in the same forms.
        delays: the delays τ, each at least 0. They share their planning.
        t: the time at which B and C act.
        C: the operator that acts from the other side at time t. None is the identity.
        evolution: a `Trotter` with shared steps and no extrapolation, a `DenseUnitary` or a
            `Dilation`. None takes the cheaper of the first two.
        pairs: "mirrored" or "auto", since a correlation applies the rule only once.

    Returns:
        The complex values, with an interval for the real and for the imaginary part of each.

    Raises:
        InputError: if an argument is wrong, or the checkpoint is another call's.
        LimitError: if the run would pass a limit on shots, gates or memory.

    Example:
        An excited atom emits light whose field has the correlation exp(−τ/2):

        >>> import hybrid_lchs as hl
        >>> lower, lift = [[0, 1], [0, 0]], [[0, 0], [1, 0]]
        >>> atom = hl.Lindblad(None, [lower], rho0="1")
        >>> correlation(atom, lift, lower, [0, 2], precision=0.05).exact().real.round(3)
        array([1.   , 0.368])
    """
    options, settings, t = options_from(named), settings_from(named), checked_time(t)
    options.require_insertions("a correlation")
    delays = listed_numbers("delays", delays, at_least=0)
    times = [t + delay for delay in delays]
    given = {"A": A, "B": B, "C": C}
    parts = correlation_parts(equation_of(problem), given, t, max(times), options.dilates)
    cells = [(place, 0) for place in range(len(parts) * len(times))]
    outline = Outline("correlation", cells=cells, delays=(t, delays))
    return cast(Correlation, answer(parts, times, options, settings, outline))
