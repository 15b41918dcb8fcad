"""Every measured figure in the docs: python tests/benchmarks/run.py [--nwqlib PYTHON] [NAME ...]"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import baseline
import numpy as np
import pennylane as qml
import scipy.sparse as sp

import hybrid_lchs as hl
from hybrid_lchs import kernels
from hybrid_lchs.algebra.paulis import PauliSum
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


def hadamard():
    for n in 6, 10:
        plan = hl.plan(ising(n), Z0, seed=0)
        tests, converter = plan._design.tests, Converter(range(n + 1), native=True)
        tapes = tuple(
            tests.tape(key, shots, converter, qml.sample)
            for key, shots in plan._schedule.job.runs()
        )
        bare = seconds(qml.device("lightning.qubit", wires=n + 1).execute, tapes)
        del tapes, converter
        ours, theirs = (
            seconds(hl.estimate, ising(n), Z0, seed=0),
            baseline.extrapolated_seconds(plan, n),
        )
        print(f"Ising-{n}: estimate {ours:.2f} s, bare execute {bare:.2f} s ({ours / bare:.2f}×)")
        print(f"  baseline {theirs:.0f} s, extrapolated ({theirs / ours:.0f}×); {plan.resources}")
    broadcast = seconds(hl.estimate, ising(6), Z0, device="default.qubit", repeats=1)
    # A tracker makes the circuits run one by one.
    device = qml.device("default.qubit")
    with qml.Tracker(device):
        one_by_one = seconds(hl.estimate, ising(6), Z0, device=device, repeats=1)
    print(f"Ising-6 on default.qubit: broadcast {broadcast:.2f} s, one by one {one_by_one:.2f} s")


def threads():
    plan = hl.plan(ising(15), Z0, evolution=hl.Trotter(1), seed=0)
    with ThreadPoolExecutor(2) as executor:
        start = time.process_time()
        elapsed = seconds(hl.run, plan, executor=executor, repeats=1)
    print(f"Ising-15 on two threads keeps {(time.process_time() - start) / elapsed:.2f} cores busy")


def _by_states(n, evolution):
    hl.estimate(ising(n), Z0, evolution=evolution, method="statevector", seed=0)


def statevector():
    plan = hl.plan(ising(10), Z0, seed=0)
    circuits, states = seconds(hl.run, plan, repeats=1), seconds(hl.run, plan, method="statevector")
    print(
        f"Ising-10 run: hadamard {circuits:.2f} s, statevector {states:.2f} s",
        f"({circuits / states:.0f}×)",
    )
    for n, evolution in (16, None), (20, hl.Trotter(3)):
        print(
            "Ising-{}, {}: {:.1f} s, {:.2f} GB".format(
                n, evolution, *alone(_by_states, n, evolution)
            )
        )


def planning():
    for n in 10, 100:
        elapsed = seconds(lambda n=n: str(hl.plan(ising(n), Z0, seed=0)))
        print(f"Ising-{n}: {elapsed:.2f} s, {hl.plan(ising(n), Z0, seed=0).resources}")
    matrix = sp.csr_array(sp.diags_array([-1.0, 2.5, -1.2], offsets=[-1, 0, 1], shape=(4096, 4096)))
    print(f"12-qubit tridiagonal decomposition: {seconds(PauliSum.from_matrix, matrix):.3f} s")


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
    plan = hl.plan(hl.Problem(np.diag([0, 1100.0]), [1, 1]), Z0, precision=0.03, seed=0)
    circuits, peak = plan.resources.circuits, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    nodes = len(plan.rule.nodes)
    print(
        f"{nodes} nodes, {circuits} circuits: peak {peak / 1e6:.0f} MB;",
        f"M × M floats are {8e-6 * nodes**2:.0f} MB",
    )


def _with_circuits(cap):
    settings = {"kernel": kernels.Beta(), "evolution": hl.Trotter(30), "shots": 10**6, "seed": 0}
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
            hl.plan(ising(6), Z0, kernel=kernel, evolution=hl.Trotter(shared=s), seed=0)
            for s in (False, True)
        ]
        print(
            f"{kernel}: K = {plans[0].rule.cutoff:.1f}, per-node and shared CNOTs",
            [p.resources.two_qubit_gates for p in plans],
        )


def noise():
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    from hybrid_lchs.execution.providers.ibm import routed

    def depolarise(op, **_):
        for wire in op.wires:
            qml.DepolarizingChannel(0.002, wire)

    model = qml.NoiseModel({qml.noise.op_eq(qml.CNOT): depolarise})
    device = qml.device("qiskit.remote", wires=4, backend=FakeManilaV2())
    settings = {"problem": ising(3), "observable": Z0, "evolution": hl.Trotter(4), "seed": 0}
    ideal = hl.estimate(**settings, shots=None).value
    print(f"Ising-3 at 4 steps: {ideal:.4f} without noise, {hl.exact(ising(3), Z0, 1):.4f} exact")
    for zne in False, True:
        bias = hl.estimate(**settings, shots=None, noise=model, zne=zne).value - ideal
        print(f"zne={zne}: depolarising bias {bias:.4f}")
        plan = hl.plan(**settings, zne=zne)
        circuits = routed(device, plan._design.tests, [key for key, _ in plan._schedule.job.runs()])
        result = hl.combine(plan, hl.run(plan, device))
        print(f"  {plan.resources}; routed CNOTs {max(c.count_ops()['cx'] for c in circuits)}")
        print(
            f"  FakeManilaV2 error {result.value - ideal:.4f}, standard error {result.stderr:.4f}"
        )


def peers(python):
    for n in 6, 10:
        plan, coherent = hl.plan(ising(n), Z0, seed=0), hl.coherent_circuit(ising(n))
        print(f"Ising-{n}: {plan.rule}, {plan.resources}")
        print(f"  coherent: {coherent.rule}, {coherent.resources}")
        print(
            f"  statevector {seconds(_by_states, n, None):.3f} s,",
            f"SciPy {seconds(hl.exact, ising(n), Z0, 1):.4f} s",
        )
        if python:
            output = subprocess.check_output([python, Path(__file__).with_name("peer.py"), str(n)])
            for kernel, figures in json.loads(output).items():
                print(f"  NWQLib, {kernel} kernel: {figures}")


if __name__ == "__main__":
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nwqlib", metavar="PYTHON", help="an interpreter with nwqlib and qiskit")
    parser.add_argument("names", nargs="*")
    arguments = parser.parse_args()
    benchmarks = {
        f.__name__: f for f in (hadamard, threads, statevector, planning, scaling, rules, noise)
    }
    benchmarks["peers"] = lambda: peers(arguments.nwqlib)
    for name in arguments.names or benchmarks:
        print(f"\n== {name}", flush=True)
        benchmarks[name]()
