"""The figures of mitigation in docs/hardware.md."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import noisy
import numpy as np
import pennylane as qml

import hybrid_lchs as hl


def noise_grid():
    """Coverage of the noise-free value over the whole grid, in two processes."""
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        table = np.abs(list(pool.map(noisy.counted, noisy.CASES, range(len(noisy.CASES)))))
    for name in "all", *noisy.DEVICES, *noisy.PROBLEMS:
        rows = [name == "all" or name in case for case in noisy.CASES]
        error, half_width, allowance, correction = table[rows].T
        cells = [f"{np.median(each):.3f}" for each in (correction, error, half_width)]
        held, share = f"{np.sum(error <= half_width)} of {len(error)}", allowance / correction
        print("|", " | ".join([name, held, *cells, f"{np.median(share):.2f}"]), "|", flush=True)


def noise():
    """The fake back ends, with idle noise. Those of 156 qubits take minutes each."""
    ising = hl.models.dissipative_ising(6), qml.Z(0), 1.0, hl.Trotter(8)
    xxz = hl.models.xxz(3), qml.I(0), 0.4, hl.Trotter("calibrate")
    cases = {"FakeManilaV2": xxz, "FakeJakartaV2": ising, "FakeMarrakesh": ising, "FakeFez": ising}
    for name, (problem, observable, t, evolution) in cases.items():
        call = {"problem": problem, "observable": observable, "t": t, "evolution": evolution}
        device, wanted = noisy.fake(name), hl.estimate(**call, shots=None).value
        booking = hl.plan(**call, mitigate=True).on(device)
        print(f"{name}: {wanted:.4f} without noise,", end=" ")
        print(f"{booking.two_qubit_gates} routed gates, expected signal {booking.signal:.2f}")
        try:
            found = hl.estimate(**call, device=device, mitigate=True, seed=0)
            print(f"  {found.value:.4f}, stderr {found.stderr:.4f}, {found.shots:,} shots")
            print(f"  {found.circuits} circuits", found.noise, flush=True)
        except hl.LimitError as stop:
            print(" ", stop, flush=True)
