"""Shots that are pooled are independent, however the device was made and seeded."""

from functools import partial

import numpy as np
import pennylane as qml
import pytest
from checks import is_right
from systems import X, Z, facts, holds

import hybrid_lchs as hl

# One circuit on one qubit, whose counts are too few to show that they repeat.
TURN, WANTED = hl.Problem(0.78j * X, [1, 0]), np.cos(1.56)
LOSSY = hl.Problem(np.diag([0, 0.5]) + 0.8j * X, [1, 0])


class FromGlobalGenerator(qml.devices.DefaultQubit):
    """Draws from `numpy.random`, as plugins on PennyLane's older interface do."""

    def __init__(self, seed):
        super().__init__(seed=0)
        del self._rng
        np.random.seed(seed)  # noqa: NPY002

    def execute(self, circuits, execution_config=None):
        seed = np.random.randint(2**31)  # noqa: NPY002
        return qml.devices.DefaultQubit(seed=seed).execute(circuits)

    def setup_execution_config(self, config=None, circuit=None):
        return qml.devices.DefaultQubit(seed=0).setup_execution_config(config, circuit)


class WithHiddenSeed(FromGlobalGenerator):
    def __init__(self, seed):
        super().__init__(0)
        self.seed = seed


def with_jax_key(seed):
    key = pytest.importorskip("jax").random.PRNGKey(seed)
    return qml.device("default.mixed", wires=2, seed=key)


def with_cirq_seed(seed):
    cirq = pytest.importorskip("cirq")
    return qml.device("cirq.simulator", wires=2, simulator=cirq.Simulator(seed=seed))


MAKERS = [
    pytest.param(lambda seed: qml.device("default.qubit", seed=seed), id="default.qubit"),
    pytest.param(lambda seed: qml.device("lightning.qubit", wires=2, seed=seed), id="lightning"),
    pytest.param(lambda seed: qml.device("default.mixed", wires=2, seed=seed), id="mixed"),
    pytest.param(
        lambda seed: qml.transforms.undo_swaps(qml.device("default.qubit", seed=seed)),
        id="transformed",
    ),
    pytest.param(FromGlobalGenerator, id="global generator"),
    pytest.param(with_jax_key, id="JAX key", marks=pytest.mark.slow),
    pytest.param(with_cirq_seed, id="Cirq", marks=pytest.mark.slow),
]


def means(tally):
    """The mean of Z in each round of the one circuit."""
    return [each.moments[0, 0] for part in tally.parts for each in part.outcomes.values()]


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("as_function", [False, True])
def test_a_top_up_on_a_device_with_the_same_seed_takes_new_random_numbers(make, as_function):
    plan = hl.plan(TURN, Z, precision=0.2, seed=0)
    finer, rounds = plan.refined(0.14), []
    for seed in range(40):
        first, second = (partial(make, seed) if as_function else make(seed) for _ in range(2))
        rounds.append(means(hl.run(finer, second, seed, resume=hl.run(plan, first, seed))))
    # Repeated random numbers give a correlation near 1, and independent ones 0 ± 0.16.
    assert abs(np.corrcoef(np.transpose(rounds))[0, 1]) < 0.5


@pytest.mark.slow
def test_the_intervals_of_a_script_that_is_run_again_cover(tmp_path):
    held = 0
    for seed in range(200):
        for precision in 0.05, 0.035:
            device, path = qml.device("default.qubit", seed=seed), tmp_path / f"{seed}"
            result = hl.estimate(TURN, Z, device=device, precision=precision, checkpoint=path)
        held += holds(result, WANTED)
    assert held >= 184


@pytest.mark.parametrize("make", MAKERS)
def test_runs_on_devices_with_one_seed_repeat_and_do_not_add(make):
    plan = hl.plan(TURN, Z, precision=0.05, seed=0)
    first = hl.run(plan, make(3))
    assert means(hl.run(plan, make(3))) == means(first)
    for again in plan, plan.refined(0.035):
        with pytest.raises(hl.InputError, match="count twice"):
            _ = first + hl.run(again, make(3))
    for other in hl.run(plan, make(4)), hl.run(plan, make(3), seed=1):
        assert (first + other).shots == 2 * first.shots


def test_runs_on_one_device_add():
    plan, device = hl.plan(TURN, Z, precision=0.05, seed=0), qml.device("default.qubit", seed=1)
    assert is_right(hl.combine(plan, hl.run(plan, device) + hl.run(plan, device)), WANTED)


def test_one_seed_on_two_simulators_does_not_add():
    plan = hl.plan(TURN, Z, precision=0.05, seed=0)
    with pytest.raises(hl.InputError, match="count twice"):
        _ = hl.run(plan, "default.qubit", seed=1) + hl.run(plan, "default.mixed", seed=1)


@pytest.mark.parametrize("make", MAKERS)
def test_an_interrupted_run_goes_on_with_the_numbers_that_it_has_not_used(make, tmp_path):
    call = partial(hl.estimate, LOSSY, Z, shots=400, precision=0.3, pairs="all", max_circuits=40)
    with pytest.MonkeyPatch.context() as patch:
        for kind in "Simulator", "DefaultQubit":
            name = f"hybrid_lchs.execution.providers.simulators.{kind}.circuits_per_batch"
            patch.setattr(name, 4)
        whole = call(device=make(5), checkpoint=tmp_path / "run")
        lines = (tmp_path / "run").read_text().splitlines(keepends=True)
        assert len(lines) > 2
        (tmp_path / "run").write_text("".join(lines[:2]))
        assert facts(call(device=make(5), checkpoint=tmp_path / "run")) == facts(whole)


def test_the_users_generators_are_left_as_they_were():
    own, untouched = np.random.default_rng(7), np.random.default_rng(7)
    hl.estimate(TURN, Z, device=lambda: qml.device("default.qubit", seed=own), seed=0)
    assert own.random() == untouched.random()


def test_a_seed_that_cannot_be_reached_is_refused():
    with pytest.raises(hl.InputError, match="without a seed"):
        hl.estimate(TURN, Z, device=WithHiddenSeed(1))
    assert is_right(hl.estimate(TURN, Z, device=WithHiddenSeed(None), seed=0), WANTED)
    assert is_right(hl.estimate(TURN, Z, device=WithHiddenSeed(1), shots=None), WANTED)


@pytest.mark.parametrize("shots", ["auto", "adaptive"])
def test_a_list_of_runs_resumes_as_their_sum(shots):
    plan = hl.plan(LOSSY, Z, precision=0.01, confidence=0.999, shots=shots, seed=0)
    finer, (a, b) = plan.refined(0.006), (hl.run(plan, seed=seed) for seed in (1, 2))
    listed, summed = (hl.combine(finer, hl.run(finer, seed=3, resume=r)) for r in ([a, b], a + b))
    assert facts(listed) == facts(summed)
    assert (listed.meets_precision, is_right(listed)) == (True, True)
    with pytest.raises(hl.InputError, match="count twice"):
        hl.run(finer, resume=[a, a])


def test_no_tally_in_a_list_is_dropped():
    plan = hl.plan(LOSSY, Z, precision=0.05, seed=0)
    own, foreign = hl.run(plan, seed=1), hl.run(hl.plan(LOSSY, X, precision=0.05))
    with pytest.raises(hl.InputError, match="other plans"):
        hl.run(plan.refined(0.04), resume=[own, foreign])
    with pytest.raises(hl.InputError, match="other plans"):
        hl.estimate(LOSSY, Z, precision=0.05, resume=[own, foreign])
    with pytest.raises(hl.InputError, match="other plans"):
        hl.run(plan, resume=[own, hl.run(plan, seed=2), foreign])


def test_the_first_echo_is_never_taken_for_the_run(tmp_path):
    options = {"precision": 0.1, "mitigate": True, "seed": 0}
    whole = hl.estimate(LOSSY, Z, checkpoint=tmp_path / "run", **options)
    plan = hl.plan(LOSSY, Z, **options)
    with pytest.raises(hl.InputError, match="first echo"):
        hl.run(plan, checkpoint=tmp_path / "run")
    assert hl.combine(plan, tmp_path / "run").value == whole.value
