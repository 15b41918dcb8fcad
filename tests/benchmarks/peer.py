"""NWQLib on the Ising chain, as JSON. It runs in an environment that has nwqlib and qiskit."""

import json
import sys
import time
from importlib.metadata import version

import numpy as np
import nwqlib
from nwqlib.algorithms import LCHS
from nwqlib.resources import ResourceContext

KERNELS = {
    "default": {},
    "Low–Somma": {"lchs_kernel": "low_somma_f2", "k_quadrature": "symmetric_uniform_trapezoid"},
}
LIMITS = {f"max_{kind}_work": 10**15 for kind in ("svd", "spectral", "select", "readout")}


def measure(n, kernel):
    def on(matrix, site):
        return np.kron(np.kron(np.eye(2**site), matrix), np.eye(2 ** (n - site - 1)))

    z = [on(np.diag([1.0, -1.0]), i) for i in range(n)]
    H = sum(z[i] * z[i + 1] for i in range(n - 1)) + sum(on(np.eye(2)[::-1], i) for i in range(n))
    A = sum(np.eye(2**n) - each for each in z) / 4 + 1j * H
    problem = nwqlib.LinearDynamics(A=A, initial_state=np.eye(2**n)[0], time=1.0)
    settings = {"approximation_tolerance": 1e-2, "max_bytes": 2**34, **LIMITS, **KERNELS[kernel]}

    start = time.perf_counter()
    state = nwqlib.solve(problem, method=LCHS(**settings), execution="classical").solution
    seconds = time.perf_counter() - start
    method = LCHS(hamiltonian_evolution_backend="trotter_error_budgeted", **settings)
    plan = nwqlib.plan(problem, method=method)
    cost = nwqlib.estimate(plan, context=ResourceContext(basis="cx"))
    return {
        "version": version("nwqlib"),
        "seconds": seconds,
        "value": np.vdot(state, z[0] @ state).real,
        "nodes": plan.reconstruction.physical_branches,
        "l1_norm": plan.reconstruction.coefficient_l1_norm,
        "cnots": cost.quantity("cx").fact.value.numerator,
        "qubits": cost.quantity("logical_width", location="logical_device").fact.value.numerator,
    }


if __name__ == "__main__":
    print(json.dumps({kernel: measure(int(sys.argv[1]), kernel) for kernel in KERNELS}))
