"""The rows and notes that plans and results both print."""

import math
import re
from collections.abc import Iterable, Mapping
from decimal import ROUND_CEILING, Context
from operator import attrgetter
from typing import NamedTuple

from hybrid_lchs.experiment.experiment import Description, Experiment

# A coherent error enters the signal only at second order, so a small loss would reassure falsely.
_NOTABLE_LOSS = 0.02
_FIGURE = re.compile(r"(?<![\w.])\d[\d,]*(?:\.\d+)?(?:e[+-]\d+)?")


def budget_rows(biases: Mapping[str, float], sampling: float) -> list[tuple[str, str]]:
    """Return table rows for the parts of the half-width, omitting those too small to show."""
    parts = {f"{cause} bias": size for cause, size in biases.items()} | {"sampling": sampling}
    least = 1e-4 * max(parts.values())
    return [(f"  {cause}", f"{size:.3g}") for cause, size in parts.items() if size > least]


def scalable_row(about: Description) -> tuple[str, str]:
    """Return the table row that says whether an experiment is scalable, and if not, why."""
    needed = about.classical_help
    return "scalable", f"no: it takes {' and '.join(needed)}" if needed else "yes"


class Note(NamedTuple):
    """A note's text. Notes of one `kind` differ only in a figure, whose `size` ranks them."""

    text: str
    kind: str = ""
    size: float = 0.0


def worst_of(notes: Iterable[Note]) -> list[str]:
    """Return each note once, and of each kind only the one with the largest figure."""
    worst: dict[str, Note] = {}
    for note in notes:
        name = note.kind or note.text
        worst[name] = max(worst.get(name, note), note, key=attrgetter("size"))
    return [note.text for note in worst.values()]


def missed_precision(precision: float, half_width: float) -> list[Note]:
    """Return the note that the interval is wider than was asked, if it is."""
    text = f"this misses precision={precision:g}: the half-width is {half_width:.3g}."
    return [Note(text, "precision", half_width)] * (half_width > precision)


def caveats(experiment: Experiment) -> list[Note]:
    """Return the notes on an experiment that a reader must see before trusting its intervals.

    Those that differ only in their figures are of one kind, and rank by the first.
    """
    notes = []
    for text in (*experiment.origin.notes, *experiment.notes):
        first = next(iter(_FIGURE.findall(text)), "0")
        notes.append(Note(text, _FIGURE.sub("", text), float(first.replace(",", ""))))
    return notes


def noise_left_out(effect: float, signal: float | None) -> list[Note]:
    """Return the notes on noise that the interval leaves out.

    `effect` is the most by which it can move the value, and `signal` the share of the value that
    the device's error rates lead one to expect.
    """
    text = "the interval leaves out device noise, "
    if effect < math.inf:
        text += f"which could move the value by {_rounded_up(effect):.2g} at most."
    else:
        text += "whose effect has no known bound, so no precision is promised."
    notes = [Note(text, "noise", effect)]
    if signal is not None and (loss := 1 - signal) >= _NOTABLE_LOSS:
        text = f"by the device's error rates, about {loss:.0%} of the signal is probably lost."
        notes.append(Note(f"{text} That is no bound: the value may move by more.", "loss", loss))
    return notes


def _rounded_up(figure: float) -> float:
    """Round up to two digits, so that a printed bound is still a bound."""
    return float(Context(prec=2, rounding=ROUND_CEILING).create_decimal(figure))
