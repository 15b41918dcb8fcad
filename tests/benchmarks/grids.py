"""The table and the plot of partial differential equations in docs/benchmarks.md."""

import time
from functools import partial
from pathlib import Path

import fields
import numpy as np
import random_fields
import scipy.sparse as sp
from matplotlib import pyplot

import hybrid_lchs as hl

CASES = {
    "plume": fields.plume,
    "insulated rod": fields.rod,
    "plate, 32 × 32": fields.plate,
    "double well": fields.double_well,
    "absorbed packet": fields.packet,
    "varying sink": fields.sink,
    "Schrödinger well": fields.oscillator,
    "shear flow, 32 × 32": fields.shear,
    "box, 16 × 16 × 16": fields.box,
    "the box with a sink": partial(fields.box, absorption=2.0),
    "hot wall": fields.hot_wall,
    "graded rod": fields.graded_rod,
    "graded rod with a hot wall, Σu²": fields.heated_graded_rod,
    "graded plate with a hot wall, 40 × 30": fields.heated_plate,
    "plume on 100 points": partial(fields.plume, 100),
    "gusty plume": fields.gusty_plume,
    "acoustics, 2 × 512": fields.acoustics,
    "small plate, 10 × 10, to ±0.02": fields.small_plate,
    "Robin walls": fields.robin_rod,
    "a flux in at one wall": fields.fed_rod,
    "the flux out of a wall, to ±0.05": fields.wall_flux,
    "Ornstein–Uhlenbeck": fields.ornstein_uhlenbeck,
    "Black–Scholes in S": fields.black_scholes,
    "Black–Scholes in log S": partial(fields.black_scholes, in_log=True),
}


def million_points():
    print(hl.plan(*fields.plume(2**20).arguments, seed=0).resources)


def grids():
    for name, make in CASES.items():
        case, start = make(), time.perf_counter()
        plan = hl.plan(*case.arguments, case.precision, seed=0)
        cost, planned = plan.resources, time.perf_counter()
        result = hl.combine(plan, hl.run(plan, seed=0, method="statevector"))
        seconds = f"{planned - start:.1f}, {time.perf_counter() - planned:.1f}"
        cells = [name, f"{result.reading.value}", f"{case.reference():.5f}"]
        cells += [f"{n:,}" for n in (cost.circuits, cost.shots, cost.two_qubit_gates)]
        cells += ["yes" if plan.certified else "no", seconds]
        cells.append(_scalable(case))
        print("|", " | ".join(cells), "|", flush=True)


def _scalable(case):
    try:
        plan = hl.plan(*case.arguments, case.precision, seed=0, scalable=True)
    except hl.LimitError:
        return "refused"
    return f"{plan.resources.two_qubit_gates:,}" + ", certified" * plan.certified


def projections(cases=200):
    """How often the bias of the fewest live modes holds their error, on fresh random equations."""
    for family in random_fields.FAMILIES:
        seeds = range(1000, 1000 + cases // (4 if family == "driven" else 1))
        found = filter(None, (random_fields.projected(family, seed) for seed in seeds))
        error, bias, is_proved = np.transpose(list(found))
        cells = [family, len(seeds), len(error), int(is_proved.sum()), np.sum(error <= bias + 1e-7)]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def plume_fit(rounds=4):
    """Recovers a plume's diffusivity and velocity on 1,024 points, by Gauss–Newton in JAX."""
    import jax

    jax.config.update("jax_enable_x64", True)
    x, truth, start = np.arange(1024) / 1024, np.array([0.01, 0.5]), time.perf_counter()
    halves = [sp.diags_array(1.0 * each) for each in (x >= 0.5, x < 0.5)]

    def plume(parameters):
        # The diffusivity is in hundredths, so that both derivatives are about 1.
        return hl.models.advection_diffusion(1024, parameters[1], parameters[0] / 100)

    data = np.array([hl.exact(plume(truth * [100, 1]), half, 0.5) for half in halves])
    every = [hl.differentiable(plume, half, 0.5, (0.003, 0.1), n) for n, half in enumerate(halves)]
    guess = np.array([1.6, 0.35])
    for _ in range(rounds):
        values, slopes = zip(*(jax.value_and_grad(f)(guess) for f in every), strict=True)
        guess = guess - np.linalg.solve(np.array(slopes), np.array(values) - data)
        print(guess / [100, 1], f"{sum(f.shots for f in every):,} shots", flush=True)
    print(f"{time.perf_counter() - start:.0f} s, where the truth is {truth}")


def grid_picture():
    """Redraws CNOTs against points."""
    figure, ax = pyplot.subplots(figsize=(7, 3.4), layout="constrained")
    points = [4**power for power in range(4, 9)]
    for name in list(CASES)[:6]:
        cnots = [hl.plan(*CASES[name](n).arguments).resources.two_qubit_gates for n in points]
        print(name, dict(zip(points, cnots, strict=True)), flush=True)
        ax.loglog(points, cnots, "o-", label=name.partition(",")[0])
    ax.loglog(points, points, ":", color="grey", label="one CNOT a point")
    ax.set_xticks(points, [f"{n:,}" for n in points])
    ax.set_xticks([], minor=True)
    ax.set(xlabel="grid points", ylabel="CNOTs of the deepest circuit")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(Path(__file__).parents[2] / "docs" / "grids.png", dpi=110)
