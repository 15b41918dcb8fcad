"""Drawing, from plain arrays. Matplotlib is imported only when something is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hybrid_lchs.common.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_SWEEP_LINE = "hybrid_lchs sweep"


def pyplot() -> Any:
    """Import and return `matplotlib.pyplot`, or say how to install it."""
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install 'hybrid_lchs[plot]'.") from error
    return matplotlib.pyplot


def rule(ax: Axes | None, nodes: Array, weights: Array) -> Axes:
    """Draw the sizes of a rule's weights against its nodes."""
    ax = _axes(ax)
    order = np.argsort(nodes)
    ax.semilogy(nodes[order], np.abs(weights[order]), marker="." if len(nodes) < 200 else "")
    ax.set(xlabel="node $k_j$", ylabel="$|c_j|$")
    return ax


def chances(ax: Axes | None, table: Array, rows: str, columns: str) -> Axes:
    """Draw the terms' probabilities as a heat map, with the axis labels `rows` and `columns`."""
    ax = _axes(ax)
    if table.size:
        image = ax.imshow(table, origin="lower", aspect="auto", norm="log")
        ax.figure.colorbar(image, ax=ax, label="probability")
    ax.set(xlabel=columns, ylabel=rows)
    ax.locator_params(integer=True)
    return ax


def sweep(
    ax: Axes | None,
    labels: Sequence[str],
    times: Array,
    values: Array,
    intervals: Array,
    exact: tuple[Array, Array] | None,
) -> Axes:
    """Draw each observable against time, and the `exact` curves if given.

    Each interval is a bar, and nothing joins them, since nothing was measured in between.
    """
    ax, order = _axes(ax), np.argsort(times)
    for index, label in enumerate(labels):
        text = label.replace("$", r"\$")
        (line,) = ax.plot(times[order], values[index, order], "o", markersize=3)
        line.set(label=text, gid=_SWEEP_LINE)
        low, high = intervals[index, order].T
        ax.vlines(times[order], low, high, color=line.get_color())
    if exact is not None:
        for index, curve in enumerate(exact[1]):
            ax.plot(exact[0], curve, "k--", linewidth=0.8, label=None if index else "exact")
    ax.set(xlabel="$t$")
    _legend(ax)
    return ax


def profile(
    ax: Axes | None, label: str, values: Array, intervals: Array, exact: Array | None
) -> Axes:
    """Draw each point's value with its interval as a bar, and the `exact` curve if given."""
    ax, x = _axes(ax), np.arange(len(values))
    size, bars = 4 if len(x) <= 128 else 1.5, np.abs(intervals.T - values)
    ax.errorbar(x, values, bars, fmt="o", markersize=size, elinewidth=size / 4, label="estimate")
    if exact is not None:
        ax.plot(x, exact, "k--", linewidth=0.8, label="exact", zorder=3)
    ax.set(xlabel="$x$", ylabel=label)
    ax.locator_params("x", integer=True)
    ax.legend()
    return ax


def spectrum(ax: Axes | None, frequencies: Array, values: Array, intervals: Array) -> Axes:
    """Draw a spectrum as a line, inside the band of its intervals."""
    ax, order = _axes(ax), np.argsort(frequencies)
    (line,) = ax.plot(frequencies[order], values[order], label="estimate")
    ax.fill_between(frequencies[order], *intervals[order].T, color=line.get_color(), alpha=0.25)
    ax.set(xlabel=r"$\omega$", ylabel=r"$S(\omega)$")
    return ax


def _legend(ax: Axes) -> None:
    """Add a legend with every sweep's lines. Matplotlib skips a label that begins with "_"."""
    own = [line for line in ax.lines if line.get_gid() == _SWEEP_LINE]
    labelled = ax.get_legend_handles_labels()[0]
    handles = [*own, *(each for each in labelled if each not in own)]
    legend = ax.legend(handles, ["label"] * len(handles))
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(handle.get_label())


def _axes(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure."""
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax
