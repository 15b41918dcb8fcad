"""The classical work in a design that grows exponentially with the qubits."""

from hybrid_lchs.circuits.propagators import DenseMatrices
from hybrid_lchs.planning.design import Design


def classical_help(design: Design) -> list[str]:
    """Name each part of the design that would not scale. A scalable design has none."""
    question, t, grid = design.budget.question, design.budget.t, design.budget.grid
    kinds = {change.kind for change in question.changes}
    is_matrix = question.as_asked.equation.operator.at(0.0).is_matrix if "diagonal" in kinds else 0
    parts = {
        "dense unitaries": isinstance(design.propagator.plain, DenseMatrices) and t,
        "a calibration of the steps": getattr(design.options.evolution, "steps", 0) == "calibrate",
        "a classical solve, to calibrate the split steps": grid is not None
        and grid.evidence.solves,
        "a dense change of variables": "dense" in kinds,
        "the matrix of a Pauli sum, to rescale it": "diagonal" in kinds and not is_matrix,
        "the observable's eigenvectors": not design.measurement.is_scalable,
    }
    return [name for name, is_used in parts.items() if is_used]
