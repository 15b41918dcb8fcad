"""Every measured figure in the docs: python tests/benchmarks/run.py [--nwqlib PYTHON] [NAME ...]"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import baseline
import lattices
import numpy as np
import pennylane as qml
import scipy.sparse as sp
import stalls
from adaptive import adaptive
from correlations import correlations
from dilation import dilation, open_windows
from exhaustive import exhaustive
from grids import grid_picture, grids, million_points, plume_fit, projections
from noise import noise, noise_grid, noise_kinds
from pages import outputs
from patches import patch_on_a_device, patches, windows
from problems import problems
from readers import readers

import hybrid_lchs as hl
from hybrid_lchs import kernels
from hybrid_lchs.algebra.decomposition import decompose
from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.kernels.rule import _cached_design, moved
from hybrid_lchs.kernels.wide import _short_fit

ising, Z0 = hl.models.dissipative_ising, qml.Z(0)


def seconds(function, *arguments, repeats=3, **settings):
    """The median time, with no rule left in the cache."""
    times = []
    for _ in range(repeats):
        for cached in _cached_design, moved, _short_fit:
            cached.cache_clear()
        start = time.perf_counter()
        function(*arguments, **settings)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def alone(function, *arguments):
    """Run in a fresh process, and return the seconds and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function, *arguments):
    elapsed = seconds(function, *arguments, repeats=1)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    if (status := Path("/proc/self/status")).exists():
        # Linux carries ru_maxrss over from the parent.
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return elapsed, peak / 1e9


def _bare_seconds(plan, qubits):
    job, converter = plan.experiment, Converter(range(qubits), native=True)
    tapes = tuple(job.circuits.tape(key, shots, converter, qml.sample) for key, shots in job.runs)
    return seconds(qml.device("lightning.qubit", wires=qubits).execute, tapes, repeats=5)


def hadamard():
    problem, observable, t, _ = lattices.xxz(12)
    plan = hl.plan(problem, observable, t, seed=0)
    bare, run = _bare_seconds(plan, 13), seconds(hl.run, plan, repeats=5)
    ours = seconds(hl.estimate, problem, observable, t, seed=0, repeats=5)
    print(f"XXZ-12: estimate {ours:.2f} s, run {run:.2f} s, bare execute {bare:.2f} s")
    for n in 6, 10:
        bare = _bare_seconds(hl.plan(ising(n), Z0, seed=0), n + 1)
        ours = seconds(hl.estimate, ising(n), Z0, seed=0, repeats=5)
        device = qml.device("lightning.qubit", wires=n + 1)
        on_own = seconds(hl.estimate, ising(n), Z0, seed=0, device=device, repeats=5)
        published = seconds(hl.estimate, ising(n), Z0, seed=0, pairs="all", repeats=1)
        theirs = baseline.extrapolated_seconds(
            hl.plan(ising(n), Z0, seed=0, pairs="all", evolution=hl.Trotter(60)), n
        )
        print(f"Ising-{n}: estimate {ours:.2f} s, bare execute {bare:.2f} s ({ours / bare:.2f}×)")
        print(f"  on a device of the user's own {on_own:.2f} s ({on_own / bare:.2f}×)")
        print(f"  all pairs {published:.2f} s ({published / ours:.1f}×)")
        print(f"  baseline {theirs:.0f} s, extrapolated ({theirs / ours:.0f}×)")
    rng = np.random.default_rng(0)
    parts = rng.normal(size=(2, 4, 4)) + 1j * rng.normal(size=(2, 4, 4))
    steady, drive = (part / np.linalg.norm(part, 2) for part in parts)
    driven = hl.Problem(lambda t: steady + np.sin(2 * t) * drive, "00")
    settings = {"precision": 1e-3, "evolution": hl.Trotter(), "seed": 0, "repeats": 1}
    print(f"Driven, two qubits, 1e-3: {seconds(hl.estimate, driven, Z0, **settings):.1f} s")


def gradient_steps():
    """The steps of a fit on two qubits. Later ones find some of their rules in the cache."""

    def model(rate, coupling):
        H = coupling * qml.Z(0) @ qml.Z(1) + qml.X(0) + qml.X(1)
        return hl.Problem.from_parts(L=rate * qml.Projector([1], 0), H=H, u0="10")

    for call in hl.plan_gradient, hl.gradient:
        _cached_design.cache_clear()
        times = []
        for parameters in np.linspace([0.2, 0.5], [0.8, 1.5], 11):
            start = time.perf_counter()
            call(model, parameters, Z0, seed=0)
            times.append(time.perf_counter() - start)
        first, typical, most = times[0], np.median(times[1:]), max(times[1:])
        print(f"{call.__name__}: first {first:.2f} s, then {typical:.2f} s, at most {most:.2f} s")


def floor():
    """Ising-6 beside the same chain without loss."""
    for steps in None, "calibrate", 8:
        for damping, pairs in (0, "auto"), (0.5, "mirrored"), (0.5, "all"):
            settings = {"evolution": hl.Trotter(steps), "pairs": pairs, "patch": None, "seed": 0}
            plan = hl.plan(ising(6, damping=damping), Z0, **settings)
            print(f"steps={steps}, damping={damping}, {pairs}: {plan.resources}")
    for evolution in hl.Trotter(8), hl.Trotter(8, extrapolate=True):
        result = hl.estimate(ising(6), Z0, evolution=evolution, shots=None, precision=1e-7)
        print(f"{evolution}: error {result.compare().error:.2g}")
    wide = hl.Problem([[0, 1j], [1j, 60]], "0")
    print("X = 60:", [hl.plan(wide, Z0, pairs=p, seed=0).resources for p in ("mirrored", "all")])


def lattice_costs():
    """The rows of the table of lattices in docs/benchmarks.md."""
    names = "ising lossy_ising xxz hubbard cooling hatano_nelson open_ising ring ladder disordered"
    makers = {name: getattr(lattices, name) for name in names.split()}
    for name, make in (makers | {"t = 4": partial(lattices.hatano_nelson, 4.0)}).items():
        plan = partial(hl.plan, *make(), seed=0)
        scalable, calibrated = (
            partial(plan, scalable=True),
            partial(plan, evolution=hl.Trotter("calibrate")),
        )
        cost, second = scalable().resources, scalable(evolution=hl.Trotter(order=2)).resources
        counts = (
            cost.circuits,
            cost.shots,
            cost.t_gates,
            cost.two_qubit_gates,
            second.two_qubit_gates,
        )
        cells = [f"{n:,}" for n in (*counts, calibrated().resources.two_qubit_gates)]
        times = (f"{seconds(each, repeats=1):.1f}" for each in (scalable, calibrated))
        print("|", " | ".join([name, *cells, " and ".join(times)]), "|", flush=True)


def _by_states(n, evolution):
    hl.estimate(ising(n), Z0, evolution=evolution, method="statevector", seed=0)


def statevector():
    for pairs in "mirrored", "all":
        plan = hl.plan(ising(10), Z0, pairs=pairs, seed=0)
        circuits, states = (seconds(hl.run, plan, method=m) for m in ("hadamard", "statevector"))
        print(f"Ising-10, {pairs} pairs: hadamard {circuits:.2f} s, statevector {states:.2f} s")
    for n, evolution in (16, None), (20, hl.Trotter(3)):
        print(
            "Ising-{}, {}: {:.1f} s, {:.2f} GB".format(
                n, evolution, *alone(_by_states, n, evolution)
            )
        )


def _large_plan(n):
    """The whole chain loses what Ising-6 does, so the value stays far from zero."""
    print(hl.plan(ising(n, damping=3 / n), Z0, seed=0).resources)


def _long_xxz(n):
    print(hl.plan(*lattices.xxz(n), patch=None, seed=0).resources)


def planning():
    print("XXZ-200: {:.2f} s, {:.2f} GB".format(*alone(_long_xxz, 200)))
    print("Plume on 2^20 points: {:.2f} s, {:.2f} GB".format(*alone(million_points)))
    for n in 10, 100, 1000:
        print("{} qubits: {:.2f} s, {:.2f} GB".format(n, *alone(_large_plan, n)))
    matrix = sp.csr_array(sp.diags_array([-1.0, 2.5, -1.2], offsets=[-1, 0, 1], shape=(4096, 4096)))
    print(f"12-qubit tridiagonal decomposition: {seconds(decompose, matrix):.3f} s")


def profiles():
    for points in 256, 1024:
        plume, call = hl.models.advection_diffusion(points), {"precision": 0.05, "seed": 0}
        plain, mitigated = (
            seconds(hl.profile, plume, 0.5, mitigate=on, **call, repeats=3) for on in (False, True)
        )
        print(f"{points} points: {plain:.1f} s, and {mitigated:.1f} s with mitigate")


def slow_to_plan():
    for name in stalls.CASES:
        print("{}: {:.1f} s, {:.2f} GB".format(name, *alone(stalls.plan_or_refusal, name)))


def scaling():
    few, many = (
        seconds(hl.estimate, ising(10), Z0, shots=n, seed=0, repeats=1)
        for n in (150_000, 1_500_000)
    )
    print(f"Ising-10, ten times the shots: {few:.1f} s to {many:.1f} s ({many / few:.2f}×)")
    for cap in 300, 3000:
        elapsed, peak = alone(_with_circuits, cap)
        print(f"{cap} circuits: {elapsed:.1f} s, {peak:.3f} GB")
    tracemalloc.start()
    plan = hl.plan(
        hl.Problem(np.diag([0, 1100.0]), [1, 1]), Z0, precision=0.03, seed=0, pairs="all"
    )
    circuits, peak = plan.resources.circuits, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    nodes = len(plan.rule.nodes)
    print(
        f"{nodes} nodes, {circuits} circuits: peak {peak / 1e6:.0f} MB;",
        f"M × M floats are {8e-6 * nodes**2:.0f} MB",
    )


def _with_circuits(cap):
    settings = {
        "kernel": kernels.Beta(),
        "evolution": hl.Trotter(30),
        "shots": 10**6,
        "seed": 0,
        "pairs": "all",
    }
    assert hl.estimate(ising(10), Z0, max_circuits=cap, **settings).circuits > 0.9 * cap


def _wide_rule():
    print(kernels.Optimized().rule((0, 1000), 1e-3))


def rules():
    print("X = 1000: {:.2f} s, {:.2f} GB".format(*alone(_wide_rule)))
    families = [kernels.Optimized(), kernels.LowSomma(0.2), kernels.Cauchy(), kernels.Beta(0.8)]
    families += [
        kernels.Glue(1, 2),
        kernels.LowSomma(1),
        kernels.ApelBerntson(),
        kernels.Glue(2, 4),
        kernels.Glue(2, 8),
    ]
    least = kernels.Optimized().rule((0, 1), 1e-3).l1_norm
    for kernel in families:
        rule = kernel.rule((0, 1), 1e-3)
        print(f"{kernel}: {rule}, relative shots {(rule.l1_norm / least) ** 4:.3g}")
    sharp = [
        kernels.Optimized(5, "cutoff"),
        kernels.Optimized(5, "queries"),
        kernels.ApelBerntson(),
    ]
    for width in 1, 4, 16:
        for kernel in *sharp, kernels.Glue(2, 8), kernels.Glue(1, 2):
            rule = kernel.rule((0, width), 1e-8)
            print(f"{kernel}: {rule}, queries {rule.cutoff * rule.l1_norm:.1f}")
    for kernel in (
        kernels.Optimized(2),
        kernels.Optimized(),
        kernels.Optimized(1.05),
        kernels.Optimized(1.02),
    ):
        plans = [
            hl.plan(
                ising(6), Z0, kernel=kernel, evolution=hl.Trotter(shared=s), pairs="all", seed=0
            )
            for s in (False, True)
        ]
        print(
            f"{kernel}: K = {plans[0].rule.cutoff:.1f}, per-node and shared CNOTs",
            [p.resources.two_qubit_gates for p in plans],
        )


def dyson():
    """Counted, and not run, but for the first lines."""
    X, Z, loss = qml.X(0), qml.Z(0), 0.25 * (qml.I(0) - qml.Z(0))
    for name, H in ("constant", X), ("driven", lambda t: np.cos(3 * t) * X + 0.5 * Z):
        settings = {"precision": 0.03, "shots": None, "evolution": hl.Dyson()}
        qubit = hl.Problem.from_parts(L=loss, H=H, u0="0")
        cost, elapsed = (
            hl.plan(qubit, Z, **settings).resources,
            seconds(hl.estimate, qubit, Z, **settings),
        )
        print(f"One qubit, {name}: {elapsed:.1f} s, {cost.queries} queries, {cost}")
    large = hl.plan(ising(100, damping=0.03), Z0, evolution=hl.Dyson(), seed=0).resources
    print(f"100 qubits: {large.queries:,} queries, {large}")
    coherent = partial(hl.coherent_circuit, ising(4), 1, max_gates=np.inf)
    for precision in 10.0 ** -np.array([2, 4, 6, 7, 8, 9, 10]):
        series, steps = (coherent(precision, evolution=e).resources for e in (hl.Dyson(), None))
        print(f"Ising-4 at {precision:g}: {series.queries:,} queries, {series}; Trotter {steps}")
    papers = kernels.Beta(0.7), kernels.Beta(0.8), kernels.Glue(1, 2), kernels.Glue(2, 8)
    for kernel in *papers, kernels.Optimized(), kernels.Optimized(5, "queries"):
        circuit = coherent(1e-8, kernel, hl.Dyson())
        queries, l1 = circuit.resources.queries, circuit.rule.l1_norm
        print(
            f"{kernel}: K = {circuit.rule.cutoff:.1f}, {queries:,} × {l1:.2f} = {queries * l1:,.0f}"
        )


def picture():
    """Redraws the README's picture."""
    from matplotlib import pyplot

    H = qml.Z(0) @ qml.Z(1) + qml.X(0) + qml.X(1)
    problem = hl.Problem.from_parts(L=0.25 * (qml.I(0) - Z0), H=H, u0="00")
    asked = {"u†Z₀u": Z0, "‖u‖²": qml.I(0), "Re ⟨00|u⟩": hl.Linear("00")}
    figure, ax = pyplot.subplots(figsize=(7, 2.6), layout="constrained")
    hl.sweep(problem, asked, np.linspace(0, 5, 41), precision=0.05, seed=0).plot(ax, exact=True)
    ax.set_ylabel("estimate, 95% interval")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(Path(__file__).parents[2] / "docs" / "overview.png", dpi=110)


def providers():
    """Ising-6's jobs on the tests' stand-ins."""
    import clouds
    import pytest
    from qiskit_ibm_runtime.fake_provider import FakeJakartaV2

    kinds = {
        "IBM": partial(clouds.Ibm, fake=FakeJakartaV2),
        "Braket, 100 to 5,000 shots": clouds.Braket,
        "Braket, program sets": partial(clouds.Braket, shots=(1, 100_000), sets=(100, 100_000)),
        "IonQ": clouds.IonQ,
    }
    for pairs, (name, kind) in product(["mirrored", "all"], kinds.items()):
        with pytest.MonkeyPatch.context() as patch:
            booking = hl.plan(ising(6), Z0, pairs=pairs, seed=0).on(kind(patch).device(7))
            print(f"{name}, {pairs} pairs. {booking}")


def peers(python):
    coherent = hl.coherent_circuit(ising(6))
    print(f"Ising-6, coherent: {coherent.rule}, {coherent.resources}")
    planned = hl.plan(ising(6), Z0, seed=0)
    print(
        f"  statevector {seconds(_by_states, 6, None, repeats=7):.3f} s,",
        f"planning aside {seconds(hl.run, planned, method='statevector', repeats=7):.3f} s,",
        f"SciPy {seconds(hl.exact, ising(6), Z0, 1):.4f} s",
    )
    for _ in range(3 if python else 0):
        output = subprocess.check_output([python, Path(__file__).with_name("peer.py"), "6"])
        for kernel, figures in json.loads(output).items():
            print(f"  NWQLib, {kernel} kernel: {figures}")


if __name__ == "__main__":
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nwqlib", metavar="PYTHON", help="an interpreter with nwqlib and qiskit")
    ours = (
        hadamard,
        gradient_steps,
        floor,
        lattice_costs,
        patches,
        patch_on_a_device,
        windows,
        dilation,
        open_windows,
        correlations,
        adaptive,
        grids,
        grid_picture,
        plume_fit,
        projections,
        statevector,
        planning,
        profiles,
        slow_to_plan,
        scaling,
        rules,
        noise,
        noise_grid,
        noise_kinds,
        providers,
        readers,
    )
    benchmarks = {f.__name__: f for f in (*ours, problems, dyson, picture, outputs, exhaustive)}
    benchmarks["peers"] = lambda: peers(arguments.nwqlib)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(benchmarks)}")
    arguments = parser.parse_args()
    for name in arguments.names or benchmarks:
        print(f"\n== {name}", flush=True)
        benchmarks[name]()
