"""`Answers` turns the exact means of a planned question into the user's exact answers."""

import numpy as np
import pytest
from systems import X, Z

import hybrid_lchs as hl
from hybrid_lchs.recipes.origins import design_behind
from hybrid_lchs.reference import trajectory

A = np.diag([2.0, 3.0]) + 1j * X


@pytest.mark.parametrize("size", [1.0, 1e40])
@pytest.mark.parametrize("observable", [X, hl.Linear([1, 2]), hl.Normalized(Z + 2 * np.eye(2))])
def test_the_means_give_the_answer_and_the_norm(observable, size):
    problem = hl.Problem(A, [0.6 * size, 0.8 * size])
    power = 0 if isinstance(observable, hl.Normalized) else 1 + (observable is X)
    result = hl.estimate(problem, observable, 1.0, shots=None, precision=0.01 * size**power)
    question = design_behind(result.experiment).budget.question
    answers, means = question.answers, question.means(trajectory(question.equation, [1.0])[0])
    if answers.is_ratio:
        found = means[0] / means[-1] + answers.offsets[0]
    else:
        found = answers.in_users_units(0, means[0])
    assert found == pytest.approx(hl.exact(problem, observable, 1.0))
    if answers.gives_norm:
        norm = np.linalg.norm(hl.exact_state(problem, 1.0)) ** 2
        assert answers.in_users_units(-1, means[-1]) == pytest.approx(norm)
        assert np.exp(answers.log_scale) * means[-1] == pytest.approx(norm)
