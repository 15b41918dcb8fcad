"""The table and the plot of partial differential equations in docs/benchmarks.md."""

import time
from functools import partial
from pathlib import Path

import fields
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
}


def million_points():
    print(hl.plan(*fields.plume(2**20).arguments, seed=0).resources)


def grids():
    for name, make in CASES.items():
        case, start = make(), time.perf_counter()
        plan = hl.plan(*case.arguments, seed=0)
        cost, planned = plan.resources, time.perf_counter()
        result = hl.combine(plan, hl.run(plan, seed=0, method="statevector"))
        seconds = f"{planned - start:.1f}, {time.perf_counter() - planned:.1f}"
        scalable = hl.plan(*case.arguments, seed=0, scalable=True)
        cells = [name, f"{result.reading.value}", f"{case.reference():.5f}"]
        cells += [f"{n:,}" for n in (cost.circuits, cost.shots, cost.two_qubit_gates)]
        cells += ["yes" if plan.certified else "no", seconds]
        cells += [f"{scalable.resources.two_qubit_gates:,}" + ", certified" * scalable.certified]
        print("|", " | ".join(cells), "|", flush=True)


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
