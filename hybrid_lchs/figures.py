"""The three figures of Huang and An (arXiv:2508.19596), and a fourth of the hybrid cost."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import expm

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.plots import pyplot
from hybrid_lchs.kernels import ApelBerntson, Beta, Cauchy, Glue, LowSomma, Optimized
from hybrid_lchs.kernels.sampled import SampledKernel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ERRORS = 10.0 ** -np.arange(1, 9)
# The kernels are summed by the trapezoid rule at this spacing, up to |k| = 300.
_SPACING = 0.05
_NODES = _SPACING * np.arange(-6000, 6001)
# The cutoffs are medians over this many random problems.
_PROBLEMS = 5
_DELTAS = (2, 4, 6, 8)
_BETAS = (Beta(0.7), Beta(0.8))


def draw_all(folder: Path) -> list[Path]:
    """Write the four figures to `folder` as PNG files, and return their paths."""
    paths = []
    for draw in magnitudes, cutoffs, queries, hybrid_cost:
        figure, ax = pyplot().subplots(figsize=(8, 4.5), layout="constrained")
        draw(ax)
        paths.append(folder / f"{draw.__name__}.png")
        figure.savefig(paths[-1], dpi=150)
        pyplot().close(figure)
    return paths


def ratios() -> dict[str, list[float]]:
    """Return by what factors the best Glue kernel beats β = 0.7 and β = 0.8 at an error of 1e-8.

    "depth" compares the cutoff K, and "query" compares K·∫|g|.
    """
    glues = np.array([truncation(Glue(m, delta))[:, -1] for m in (1, 2, 3) for delta in _DELTAS])
    betas = np.array([truncation(beta)[:, -1] for beta in _BETAS])
    depth, query = (betas / glues.min(axis=0)).T.tolist()
    return {"depth": depth, "query": query}


@cache
def truncation(kernel: SampledKernel) -> Array:
    """Return the least cutoff K, and K·∫|g|, for the errors 1e-1 … 1e-8, as two rows.

    This is the paper's method: K is where the trapezoid sum first comes within the error, as a
    median over random problems. It is infinite if the sum never does.
    """
    weights, middle = _SPACING * kernel(_NODES), len(_NODES) // 2

    def outward_sums(terms: Array) -> Array:
        return np.cumsum(terms[middle:] + terms[middle::-1], axis=0) - terms[middle]

    reached = []
    for unitaries, exact in map(_problem, range(_PROBLEMS)):
        sums = outward_sums(weights[:, None, None] * unitaries)
        errors = np.linalg.norm(sums - exact, 2, axis=(1, 2))
        reached.append([np.argmax(np.append(errors <= error, True)) for error in _ERRORS])
    index = np.median(reached, axis=0).astype(int)
    cutoff = np.append(_NODES[middle:], np.inf)[index]
    return np.array([cutoff, cutoff * np.append(outward_sums(np.abs(weights)), np.inf)[index]])


def magnitudes(ax: Axes) -> Axes:
    """Draw `|g(k)|` against k for the paper's Glue and β kernels.

    The weights of an `Optimized` rule, divided by its spacing, are drawn beside them.

    Args:
        ax: The Matplotlib axes to draw on.

    Returns:
        The same axes.

    Example:
        >>> from matplotlib.figure import Figure
        >>> magnitudes(Figure().subplots()).get_xlabel()
        '$k$'
    """
    k = np.linspace(0, 60, 601)
    for delta in _DELTAS:
        ax.semilogy(k, np.abs(Glue(2, delta)(k)), label=f"Glue m=2, δ={delta}")
    for beta in np.arange(1, 10) / 10:
        label = "β = 0.1 (light) to 0.9" if beta == 0.9 else None
        ax.semilogy(k, np.abs(Beta(beta)(k)), "--", color=str(0.9 - beta), linewidth=1, label=label)
    rule = Optimized().rule((0, 1), 1e-8)
    density = np.abs(rule.weights) / (rule.nodes[1] - rule.nodes[0])
    ax.semilogy(rule.nodes, density, "k*", label="Optimized for few nodes, at 1e-8")
    ax.set(xlim=(0, 60), ylim=(1e-12, 30), xlabel="$k$", ylabel="$|g(k)|$")
    return _with_legend(ax)


def cutoffs(ax: Axes) -> Axes:
    """Draw the least cutoff K against the error, for the Glue, β and `Optimized` kernels.

    For Glue and β, K is where the trapezoid sum first comes within the error, as a median over five
    random problems. The `Optimized` rules are certified for all problems on [0, 1].

    Args:
        ax: The Matplotlib axes to draw on.

    Returns:
        The same axes.

    Example:
        >>> from matplotlib.figure import Figure
        >>> ax = Figure().subplots()
        >>> cutoffs(ax).has_data()
        True
    """
    _against_error(ax, (1, 2, 3), 0)
    rules = [Optimized(5, "cutoff").rule((0, 1), error) for error in _ERRORS]
    ax.loglog(_ERRORS, [rule.cutoff for rule in rules], "k*-", label="Optimized for K, certified")
    ax.set(ylabel="least $K$")
    return _with_legend(ax)


def queries(ax: Axes) -> Axes:
    """Draw K·‖c‖₁ against the error, for the Glue, β and `Optimized` kernels.

    K·‖c‖₁ is the paper's measure of the queries of the coherent algorithm. The cutoff K of the Glue
    and β kernels is found as in `cutoffs`.

    Args:
        ax: The Matplotlib axes to draw on.

    Returns:
        The same axes.

    Example:
        >>> from matplotlib.figure import Figure
        >>> ax = Figure().subplots()
        >>> queries(ax).has_data()
        True
    """
    _against_error(ax, (1, 2), 1)
    rules = [Optimized(5, "queries").rule((0, 1), error) for error in _ERRORS]
    ax.loglog(
        _ERRORS,
        [r.cutoff * r.l1_norm for r in rules],
        "k*-",
        label="Optimized for queries, certified",
    )
    ax.set(ylabel=r"$K \cdot \|c\|_1$")
    return _with_legend(ax)


def hybrid_cost(ax: Axes) -> Axes:
    """Draw each kernel's relative shots against its number of circuits, for all pairs.

    A rule of M nodes has M(M + 1)/2 pairs, and its shots grow as ‖c‖₁⁴. The rules are certified on
    [0, 1], at the tolerances 1e-2, 1e-3 and 1e-4.

    Args:
        ax: The Matplotlib axes to draw on.

    Returns:
        The same axes.

    Example:
        >>> from matplotlib.figure import Figure
        >>> ax = Figure().subplots()
        >>> hybrid_cost(ax).has_data()
        True
    """
    kernels = {
        "Optimized for few nodes": Optimized(),
        "Glue m=1, δ=2": Glue(1, 2),
        "Glue m=2, δ=4": Glue(2, 4),
        "Glue m=2, δ=8": Glue(2, 8),
        "β = 0.8": Beta(0.8),
        "Cauchy": Cauchy(),
        "Low–Somma, shift 1": LowSomma(1),
        "Apel–Berntson": ApelBerntson(),
    }
    for label, kernel in kernels.items():
        rules = [kernel.rule((0, 1), tolerance) for tolerance in (1e-2, 1e-3, 1e-4)]
        circuits = [len(rule.nodes) * (len(rule.nodes) + 1) / 2 for rule in rules]
        style = "k*-" if isinstance(kernel, Optimized) else ".-"
        ax.loglog(circuits, [rule.l1_norm**4 for rule in rules], style, label=label)
    ax.set(
        xlabel="pairs of nodes, at tolerance 1e-2, 1e-3 and 1e-4",
        ylabel=r"relative shots, $\|c\|_1^4$",
    )
    return _with_legend(ax)


def _against_error(ax: Axes, orders: tuple[int, ...], row: int) -> None:
    """Draw one row of `truncation` for the Glue kernels with m in `orders`, and for both β."""
    for m, style in zip(orders, (":", "-", "-."), strict=False):
        for colour, delta in enumerate(_DELTAS):
            values = truncation(Glue(m, delta))[row]
            ax.loglog(_ERRORS, values, style, color=f"C{colour}", label=f"Glue m={m}, δ={delta}")
    for beta, shade in zip(_BETAS, ("0.6", "0.3"), strict=True):
        ax.loglog(_ERRORS, truncation(beta)[row], "--", color=shade, label=f"β = {beta.beta}")
    ax.set(xlabel="error", xlim=(_ERRORS[0], _ERRORS[-1]))


def _with_legend(ax: Axes) -> Axes:
    """Put a legend to the right of the axes, and return the axes."""
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", frameon=False)
    return ax


@cache
def _problem(seed: int) -> tuple[Array, Any]:
    """Return U(k) at every node, and exp(−A), for a random 4 × 4 A with L ≥ 0, ‖L‖ = ‖H‖ = 1."""
    real, imaginary = np.random.default_rng(seed).normal(size=(2, 2, 4, 4))
    root, other = real + 1j * imaginary
    L, H = (m / np.linalg.norm(m, 2) for m in (root @ root.conj().T, other + other.conj().T))
    values, vectors = np.linalg.eigh(_NODES[:, None, None] * L + H)
    unitaries = (vectors * np.exp(-1j * values)[:, None]) @ vectors.conj().swapaxes(1, 2)
    return unitaries, expm(-L - 1j * H)
