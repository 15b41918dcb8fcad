"""Patches on large lattices, and how often the allowance of calibration by windows holds."""

import time
from collections import Counter

import lattices
import noisy
import numpy as np
from checks import truth_of
from random_lattices import random_lattice

import hybrid_lchs as hl
from hybrid_lchs.planning.evolutions.calibration import Calibration

# The allowance's constants were chosen on the seeds below this one.
FIRST_SEED, LATTICES = 1000, 200


def window_case(seed):
    """Return a lattice's kinds, and the true errors and allowances of its answer and ‖u‖²."""
    rng = np.random.default_rng([seed, 1])
    lattice, t = random_lattice(seed, int(rng.integers(12, 15))), float(rng.uniform(0.5, 4))
    truth = truth_of(
        lattice.solution(t), lattice.matrix(lattice.observable), is_ratio=seed % 3 == 0
    )
    asked = lattice.observable
    if seed % 3 == 0:
        asked = hl.Normalized(asked, 0.9 * truth.norm_squared)
    # A quarter have fixed steps, about as long as hardware needs them.
    steps = None if seed % 4 else int(np.ceil(t * rng.uniform(2, 5)))
    settings = {"precision": float(rng.choice([0.003, 0.01, 0.03])), "max_shots": 1e15}
    settings |= {"evolution": hl.Trotter(steps, calibrate=True), "scalable": True, "patch": None}
    design = hl.plan(lattice.problem, asked, t, **settings).design
    question = design.budget.question
    whole = Calibration(design.propagator.plain, design.budget)
    both = whole(design.step_factors, design.terms.most_steps) / 1.02, design.biases["evolution"]
    return lattice.kinds, *(np.array([question.effect(each)[0], each[-1]]) for each in both)


def windows():
    """Count the random lattices of 12 to 14 sites on which the allowance covers the true error."""
    held, counts, margins = Counter(), Counter(), []
    for seed in range(FIRST_SEED, FIRST_SEED + LATTICES):
        kinds, (error, of_norm), (allowance, for_norm) = window_case(seed)
        counts["‖u‖²"] += 1
        held["‖u‖²"] += of_norm <= for_norm + 1e-12
        for kind in "all", kinds["graph"], kinds["start"]:
            counts[kind] += 1
            held[kind] += error <= allowance + 1e-12
        margins += [allowance / error] if error > 1e-9 else []
    print(", ".join(f"{kind} {held[kind]} of {count}" for kind, count in counts.items()))
    print(f"allowance over error: median {np.median(margins):.1f}, least {min(margins):.2f}")


def patches():
    """Plan the large lattices on patches, whole, and at ten times the sites."""
    for name, (make, size, larger) in lattices.LARGE.items():
        problem, observable, t, _ = make(size)
        whole, cut = (
            hl.plan(problem, observable, t, scalable=True, patch=p) for p in (None, "auto")
        )
        problem, observable, t, _ = make(larger)
        start = time.perf_counter()
        longer = hl.plan(problem, observable, t, scalable=True)
        seconds = time.perf_counter() - start
        costs = (_cost(each) for each in (whole, cut, longer))
        bias = cut.experiment.biases["patch"][0]
        print(f"{name}: {'; '.join(costs)}; patch bias {bias:.1g}; the last in {seconds:.1f} s")
    problem, observable, t, _ = lattices.far_loss()
    print("far loss, ratio:", _cost(hl.plan(problem, hl.Normalized(observable, 0.3), t)))
    start = time.perf_counter()
    result = hl.estimate(*lattices.impurity(1001)[:3], seed=0)
    print(result.compare(), f"\n1,001 sites, run and compared: {time.perf_counter() - start:.1f} s")
    calibrated = {"evolution": hl.Trotter("calibrate"), "scalable": True, "seed": 0}
    for n in 101, 1001:
        found = hl.estimate(*lattices.uniform_loss(n)[:3], **calibrated).to_dict()
        print(f"uniform loss, {n}:", *(found[k] for k in ("qubits", "two_qubit_gates", "shots")))
    for settings in {"scalable": True}, calibrated:
        start = time.perf_counter()
        made = hl.plan(*lattices.far_loss(100, t=6.0)[:3], **settings)
        print(f"far loss, t = 6: {_cost(made)} in {time.perf_counter() - start:.1f} s")


def patch_on_a_device():
    """A hundred sites with four calibrated steps, mitigated, on a fake IBM device."""
    device, steps = noisy.fake("FakeMarrakesh"), hl.Trotter(4, calibrate=True)
    for seed in range(3):
        result = hl.estimate(
            *lattices.impurity()[:3], device, 0.05, evolution=steps, mitigate=True, seed=seed
        )
        print(result, result.compare(), sep="\n", flush=True)


def _cost(plan):
    cost = plan.resources
    return f"{cost.qubits} qubits, {cost.two_qubit_gates:,} CNOTs, {cost.shots:,} shots"
