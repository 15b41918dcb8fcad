import numpy as np
import pennylane as qml
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from systems import X, Z, by_expm

import hybrid_lchs as hl

A, U0 = np.array([[0.1, 0.8j], [0.8j, 0.5]]), [1, 0]
PROBLEM = hl.Problem(A, U0)


@pytest.mark.parametrize("method", ["hadamard", "statevector"])
def test_values_are_indexed_by_observable_and_time(method):
    times = [1.0, 0, 0.3, 1.0]
    found = hl.sweep(
        PROBLEM, [Z, X + 2 * Z, qml.I(0)], times, shots=None, precision=1e-4, method=method
    )
    wanted = [[by_expm(A, U0, O, t) for t in times] for O in (Z, X + 2 * Z, np.eye(2))]  # noqa: E741
    np.testing.assert_allclose(found.values, wanted, atol=1e-4)
    np.testing.assert_allclose(found.exact(), wanted, atol=1e-12)
    assert found.stderrs.shape == (3, 4)
    assert found.method == method


def test_observables_in_one_basis_share_shots():
    one, three = (
        hl.sweep(PROBLEM, each, [0.5, 1], precision=0.05, seed=1)
        for each in ([Z], [Z, np.diag([1, 0]), -Z])
    )
    assert (three.shots, three.circuits) == (one.shots, one.circuits)
    np.testing.assert_allclose(three.values[[0, 2]], [one.values[0], -one.values[0]])
    assert (np.diff(three.intervals) <= 2 * 0.05).all()


def test_repeated_times_are_independent():
    assert len(set(hl.sweep(PROBLEM, Z, [1, 1, 1], precision=0.1, seed=0).values[0])) == 3


def test_a_function_of_time_is_sampled_once_for_all_times():
    def calls(times):
        seen = []
        hl.sweep(hl.Problem(lambda t: seen.append(t) or A * (1 + t), U0), Z, times, shots=100)
        return len(seen)

    assert calls(np.linspace(0.1, 1, 10)) < 4 * calls([1])


@pytest.mark.parametrize(
    "observable", [qml.Z(0), qml.Z(0) + qml.X(0), Z, Z.tolist(), sp.csr_array(Z)]
)
def test_one_observable_needs_no_list(observable):
    assert hl.sweep(PROBLEM, observable, [0.5], shots=50).values.shape == (1, 1)
    assert hl.sweep(PROBLEM, [observable] * 2, [0.5], shots=50).values.shape == (2, 1)


def test_labels_stay_text():
    found = hl.sweep(PROBLEM, {"<b>$x^{$</b>": Z}, [0, 1], shots=100)
    assert "&lt;b&gt;" in found._repr_html_()
    assert "misses precision" in str(found)
    ax = Figure().subplots()
    assert found.plot(ax, exact=True) is ax
    ax.figure.canvas.draw()
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), found.values[0])
    assert ax.lines[1].get_ydata()[-1] == pytest.approx(by_expm(A, U0, Z, 1))


def test_any_label_shows_in_the_legend_and_keeps_to_its_line():
    labels = ["_a", "a\nb", "\x1b[2J\t"]
    found, ax = hl.sweep(PROBLEM, dict.fromkeys(labels, Z), [1], shots=100), Figure().subplots()
    ax.plot([0, 1], label="mine")
    ax.plot([1, 0])
    legend = found.plot(ax, exact=True).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == [*labels, "mine", "exact"]
    _, heading, row, *_ = str(found).splitlines()
    assert (heading.split(), row.split()[0]) == (["t", "_a", r"a\nb", r"\x1b[2J\t"], "1")


def test_intervals_are_drawn_only_where_they_were_measured():
    found = hl.sweep(PROBLEM, Z, [0.5, 1], shots=100)
    ax = found.plot(Figure().subplots())
    ((bars,), (points,)) = ax.collections, ax.lines
    wanted = np.stack([np.column_stack([found.times] * 2), found.intervals[0]], axis=-1)
    np.testing.assert_array_equal(bars.get_segments(), wanted)
    assert points.get_linestyle() == "None"


def test_plans_and_rules_draw_themselves():
    plan, (left, right) = hl.plan(PROBLEM, Z), Figure().subplots(1, 2)
    np.testing.assert_array_equal(plan.rule.plot(left).lines[0].get_xdata(), plan.rule.nodes)
    assert plan.plot(right).images[0].get_array().sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("observables", "times", "message"),
    [
        ([], [1], "observables is empty"),
        ([Z], [], "times is"),
        ([Z], 1, "times is"),
        ([Z, 1j * Z], [1], r"observables\[1\]"),
    ],
)
def test_clear_errors(observables, times, message):
    with pytest.raises(ValueError, match=message):
        hl.sweep(PROBLEM, observables, times)
