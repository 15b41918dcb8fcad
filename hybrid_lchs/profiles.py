"""The whole solution at one time, from shots that all points share."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import pennylane as qml

from hybrid_lchs.arguments import names_its_options, options_from, settings_from
from hybrid_lchs.common.errors import checked_time, one_of
from hybrid_lchs.execution.tally import Tally
from hybrid_lchs.kernels.rule import Kernel, Rule
from hybrid_lchs.planning.choices import Evolution
from hybrid_lchs.planning.options import Options
from hybrid_lchs.problem.problem import Problem, equation_of
from hybrid_lchs.questions.profile import pose_profile
from hybrid_lchs.results.profile import Profile
from hybrid_lchs.running.strategies import answer


@names_its_options
def profile(
    problem: Problem,
    t: float = 1.0,
    of: str = "density",
    wires: Any = None,
    device: Any = None,
    *,
    precision: float = 1e-2,
    confidence: float = 0.95,
    shots: int | str | None = "auto",
    kernel: Kernel | Rule | None = None,
    evolution: Evolution | None = None,
    sampling: str = "stratified",
    seed: int | None = None,
    pairs: str = "auto",
    rescale: str | None = "auto",
    scalable: bool = False,
    max_circuits: int | None = None,
    mitigate: bool = False,
    zne: bool | Sequence[int] = False,
    mitigate_readout: bool = False,
    max_shots: float = Options.max_shots,
    max_gates: float = Options.max_gates,
    max_bytes: float = Options.max_bytes,
    checkpoint: Any = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    method: str = "hadamard",
    noise: qml.NoiseModel | None = None,
    resume: Tally | Sequence[Tally] | None = None,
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
        precision, confidence, shots, kernel, evolution, sampling: as in `plan`.
        pairs, rescale, scalable, max_circuits, mitigate, zne, mitigate_readout: as in `plan`.
        max_shots, max_gates, max_bytes: as in `plan`.
        device, checkpoint, executor, progress, method, noise, resume: as in `run`.
        seed: fixes which circuits are drawn, and the shots of a simulator that is given by name.

    Returns:
        The values, each with its interval.

    Raises:
        InputError: if an argument is wrong, or the checkpoint is another call's.
        LimitError: if there are too many points, or the run would pass a limit.

    Example:
        >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
        >>> profile(problem, t=1.0, of="imag", precision=0.05).values.shape
        (2,)
    """
    options, settings, t = options_from(locals()), settings_from(locals()), checked_time(t)
    equation, of = equation_of(problem), one_of("of", of, ("density", "real", "imag"))
    equation.require_floats(t)
    return Profile(answer([pose_profile(equation, of, wires)], [t], options, settings)[0][0])
