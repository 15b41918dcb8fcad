"""A question is frozen data, and a change of variables maps it without changing its answers."""

import dataclasses
import pickle

import numpy as np
import pytest
from systems import X, Z

import hybrid_lchs as hl
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.planner import budgets_for, budgets_on, designs
from hybrid_lchs.questions.differences import Parameter
from hybrid_lchs.questions.normalized import Sizing, pilot_of, sized
from hybrid_lchs.questions.posing import pose_one
from hybrid_lchs.questions.profile import pose_profile
from hybrid_lchs.questions.question import derivative
from hybrid_lchs.reference import answers, trajectory
from hybrid_lchs.variables.scaling import Scaling
from hybrid_lchs.variables.units import Units

A = np.diag([2.0, 3.0]) + 1j * X
EQUATION = hl.Problem(A, [0.6, 0.8j]).equation
SCALING = Scaling(np.array([3.0, 0.2]), 2)
QUESTIONS = {
    "mean": pose_one(X + Z, EQUATION, 1.0),
    "linear": pose_one(hl.Linear([1, 2j]), EQUATION, 1.0),
    "ratio": pose_one(hl.Normalized(X + 2 * Z + np.eye(2), 0.01), EQUATION, 1.0),
    "density": pose_profile(EQUATION, "density", None),
    "imaginary parts": pose_profile(EQUATION, "imag", None),
}


def solved(question):
    """The answers at t = 1, from the exact means in the question's own variables."""
    means = question.means(trajectory(question.equation, [1.0])[0])
    found = question.at(1.0, 1.0, 0.01).answers
    if found.is_ratio:
        return means[:-1] / means[-1] + found.offsets
    return [found.in_users_units(index, mean) for index, mean in enumerate(means[:-1])]


@pytest.mark.parametrize("kind", QUESTIONS)
@pytest.mark.parametrize("changes", [[Units(7, -3)], [SCALING], [Units(-90, 4), SCALING]])
def test_a_change_of_variables_keeps_the_answers_and_the_original(kind, changes):
    asked = QUESTIONS[kind]
    changed, wanted = asked.changed(changes), answers(asked, [1.0])[:, 0]
    np.testing.assert_allclose(solved(changed), wanted, rtol=1e-10)
    np.testing.assert_allclose(solved(asked), wanted, rtol=1e-10)
    assert changed.as_asked is changed.changed([]) is asked
    with pytest.raises(dataclasses.FrozenInstanceError):
        changed.changes = ()


def test_a_ratio_keeps_what_its_pilot_found_in_other_variables():
    asked = QUESTIONS["ratio"]
    wanted = answers(asked, [1.0])[:, 0]
    known = sized(asked, {1.0: Sizing(0.5, wanted[:, None] + [-0.1, 0.1])}).changed([SCALING])
    np.testing.assert_allclose([known.offsets, solved(known)], [wanted, wanted], rtol=1e-10)


def test_a_pilot_in_other_units_reports_in_those_of_its_ratio():
    pilot = pilot_of(QUESTIONS["ratio"].changed([Units(5)]))
    norms = [
        each.answers.in_users_units(-1, each.means(trajectory(each.equation, [1.0])[0])[-1])
        for each in (pilot, pilot.changed([]), pilot.changed([Units(-2)]))
    ]
    np.testing.assert_allclose(norms, norms[0], rtol=1e-12)


def test_a_planned_question_gets_the_same_bases_when_it_is_planned_again():
    (first,) = budgets_for(QUESTIONS["ratio"].changed([SCALING]), [1.0], Options(shots=None))
    (again,) = budgets_on(first.fitted, first.question, first.options)
    for ours, theirs in zip(first.candidates, again.candidates, strict=True):
        assert np.array_equal(ours.probabilities, theirs.probabilities)


def test_designs_are_remembered_for_the_same_options_and_never_pickled():
    question, options = pose_one(Z, EQUATION, 1.0), Options()
    (design,) = designs(question, [1.0], options)
    assert designs(question, [1.0], options)[0] is design
    assert designs(question, [1.0], Options(precision=0.1))[0].options.precision == 0.1
    assert "Design" not in str(pickle.dumps(question))


def test_a_bug_in_a_change_of_variables_is_not_blamed_on_the_parameter():
    class Broken(Units):
        def equation(self, equation):
            if equation is not EQUATION:
                raise ValueError("a planted bug")
            return equation

    def shifted(shift):
        return hl.Problem(A + shift * Z, [0.6, 0.8j]).equation if shift else EQUATION

    slope = derivative(QUESTIONS["mean"], Parameter("rate", 0.0, shifted), 1.0)
    with pytest.raises(ValueError, match=r"^a planted bug$"):
        slope.changed([Broken(0)])
