"""The whole solution at one time, from shots that all points share."""

from typing import Any, Unpack, cast

from hybrid_lchs.arguments import Keywords, options_from, settings_from, with_options
from hybrid_lchs.common.errors import checked_time, one_of
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.planning.options import Options
from hybrid_lchs.problem.problem import Problem, equation_of
from hybrid_lchs.questions.profile import pose_profile
from hybrid_lchs.results.assembly import Outline
from hybrid_lchs.results.tables import Profile
from hybrid_lchs.running.strategies import answer


@with_options(Options, Settings, in_order="device")
def profile(
    problem: Problem,
    t: float = 1.0,
    of: str = "density",
    wires: Any = None,
    *ordered: Any,
    **named: Unpack[Keywords],
) -> Profile:
    """Estimate `|u_x|²`, Re u_x or Im u_x at every point x, each to `precision`.

    A density costs the shots of one point. The other two, and an open system's populations, take
    adaptive shots unless `shots` is a number or None.

    Args:
        problem: the system du/dt = −A(t) u + source(t). A `Lindblad` gives its populations ρ_xx.
        t: the time.
        of: "density", "real" or "imag".
        wires: for a density, the wires whose bits spell x, most significant first. The others are
            summed over. None is all of them, and there may be at most 10.

    Returns:
        The values, each with its interval.

    Raises:
        InputError: if an argument is wrong, or the checkpoint is another call's.
        LimitError: if there are too many points, or the run would pass a limit.

    Example:
        >>> import pennylane as qml
        >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
        >>> profile(problem, t=1.0, of="imag", precision=0.05).values.shape
        (2,)
    """
    options, settings, t = options_from(named), settings_from(named), checked_time(t)
    equation, of = equation_of(problem), one_of("of", of, ("density", "real", "imag"))
    equation.require_floats(t)
    question = pose_profile(equation, of, wires, options.dilates)
    outline = Outline("profile", cells=[(0, point) for point in range(len(question.operators))])
    return cast(Profile, answer([question], [t], options, settings, outline))
