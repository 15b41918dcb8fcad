"""The rows and notes that plans and results both print."""

from collections.abc import Mapping

from hybrid_lchs.circuits.ancilla_free import AncillaFreeTests
from hybrid_lchs.circuits.propagators import DenseMatrices
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.scalability import classical_help
from hybrid_lchs.planning.variables import nearest_grid


def budget_rows(biases: Mapping[str, float], sampling: float) -> list[tuple[str, str]]:
    """Return table rows for the parts of the half-width, omitting those too small to show."""
    parts = {f"{cause} bias": size for cause, size in biases.items()} | {"sampling": sampling}
    least = 1e-4 * max(parts.values())
    return [(f"  {cause}", f"{size:.3g}") for cause, size in parts.items() if size > least]


def scalable_row(design: Design) -> tuple[str, str]:
    """Return the table row that says whether the design is scalable, and if not, why."""
    needed = classical_help(design)
    return "scalable", f"no: it takes {' and '.join(needed)}" if needed else "yes"


def caveats(design: Design, half_width: float) -> list[str]:
    """Return the notes that a reader must see before trusting the interval."""
    options, notes = design.options, []
    if half_width > design.precision:
        notes.append(
            f"this misses precision={design.precision:g}: the half-width is {half_width:.3g}."
        )
    if (caveat := design.budget.question.caveat or design.budget.caveat) is not None:
        notes.append(f"not certified: {caveat}.")
    elif not design.certified:
        notes.append(
            "not certified: the bias of a calibration, an extrapolation or a function of time is "
            "an estimate."
        )
    if isinstance(design.propagator.plain, DenseMatrices) and design.budget.t:
        notes.append(
            "each U(k) is computed classically, which does not scale. scalable=True gives circuits "
            "that do."
        )
    elif needed := classical_help(design):
        notes.append(f"not scalable: it takes {' and '.join(needed)}. scalable=True avoids that.")
    notes += [change.note for change in design.budget.question.changes if change.note]
    notes += filter(None, [nearest_grid(design.budget.question, design.budget.t)])
    if options.is_echoed:
        notes.append(
            "not certified: the allowance for the noise that mitigation leaves is an estimate."
        )
        if design.terms.uses_ancilla and not isinstance(design.tests, AncillaFreeTests):
            notes.append(
                "the circuits keep their ancilla. To drop it takes u†Ou of at most 8 words, a "
                "basis state as u0, no source, and a Pauli string that reverses L."
            )
    return notes + [each.note for each in options.mitigations]
