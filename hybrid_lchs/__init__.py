"""Observables of linear dynamics by hybrid linear combination of Hamiltonian simulation.

Start with `Problem` and `estimate`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hybrid_lchs import kernels, models
    from hybrid_lchs.api import combine, estimate, export_qasm, import_counts, plan, run
    from hybrid_lchs.autodiff.function import Differentiable, differentiable
    from hybrid_lchs.coherent import CircuitResources, CoherentCircuit, coherent_circuit
    from hybrid_lchs.common.errors import InputError, LimitError
    from hybrid_lchs.correlations import correlation
    from hybrid_lchs.execution.tally import Tally
    from hybrid_lchs.files.loading import load_matrix, load_vector
    from hybrid_lchs.gradients import gradient, plan_gradient
    from hybrid_lchs.overlap import hadamard_test
    from hybrid_lchs.planning.choices import DenseUnitary, Dilation, Dyson, Trotter
    from hybrid_lchs.planning.options import Relative
    from hybrid_lchs.plans import Plan
    from hybrid_lchs.problem.lindblad import Lindblad
    from hybrid_lchs.problem.problem import Problem
    from hybrid_lchs.profiles import profile
    from hybrid_lchs.questions.linear import Linear
    from hybrid_lchs.questions.normalized import Normalized
    from hybrid_lchs.reference import exact, exact_state
    from hybrid_lchs.results.assembly import load
    from hybrid_lchs.results.correlation import Correlation, Spectrum
    from hybrid_lchs.results.estimate import Comparison, Estimate, Noise
    from hybrid_lchs.results.resources import Booking, Resources
    from hybrid_lchs.results.tables import Gradient, Profile, Sweep
    from hybrid_lchs.results.values import Value
    from hybrid_lchs.sweeps import plan_sweep, sweep

__version__ = "0.1.0"

__all__ = [
    "Booking",
    "CircuitResources",
    "CoherentCircuit",
    "Comparison",
    "Correlation",
    "DenseUnitary",
    "Differentiable",
    "Dilation",
    "Dyson",
    "Estimate",
    "Gradient",
    "InputError",
    "LimitError",
    "Lindblad",
    "Linear",
    "Noise",
    "Normalized",
    "Plan",
    "Problem",
    "Profile",
    "Relative",
    "Resources",
    "Spectrum",
    "Sweep",
    "Tally",
    "Trotter",
    "Value",
    "coherent_circuit",
    "combine",
    "correlation",
    "differentiable",
    "estimate",
    "exact",
    "exact_state",
    "export_qasm",
    "gradient",
    "hadamard_test",
    "import_counts",
    "kernels",
    "load",
    "load_matrix",
    "load_vector",
    "models",
    "plan",
    "plan_gradient",
    "plan_sweep",
    "profile",
    "run",
    "sweep",
]

# Names load on first use, since importing PennyLane takes seconds.
_HOMES = {
    "api": ("combine", "estimate", "export_qasm", "import_counts", "plan", "run"),
    "autodiff.function": ("Differentiable", "differentiable"),
    "coherent": ("CircuitResources", "CoherentCircuit", "coherent_circuit"),
    "common.errors": ("InputError", "LimitError"),
    "correlations": ("correlation",),
    "execution.tally": ("Tally",),
    "files.loading": ("load_matrix", "load_vector"),
    "gradients": ("gradient", "plan_gradient"),
    "problem.lindblad": ("Lindblad",),
    "questions.linear": ("Linear",),
    "questions.normalized": ("Normalized",),
    "overlap": ("hadamard_test",),
    "planning.choices": ("DenseUnitary", "Dilation", "Dyson", "Trotter"),
    "planning.options": ("Relative",),
    "plans": ("Plan",),
    "problem.problem": ("Problem",),
    "reference": ("exact", "exact_state"),
    "results.correlation": ("Correlation", "Spectrum"),
    "results.estimate": ("Comparison", "Estimate", "Noise"),
    "results.assembly": ("load",),
    "results.resources": ("Booking", "Resources"),
    "results.values": ("Value",),
    "results.tables": ("Gradient", "Profile", "Sweep"),
    "sweeps": ("plan_sweep", "sweep"),
    "profiles": ("profile",),
}


def __getattr__(name: str) -> Any:
    if name in ("kernels", "models"):
        return import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
