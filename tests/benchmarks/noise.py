"""The figures of mitigation in docs/benchmarks.md."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import noisy
import numpy as np
import pennylane as qml
import uneven_noise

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


def noise_kinds(cases=150):
    """Coverage of the noise-free value on each kind of question, under uneven noise."""
    for kind in uneven_noise.KINDS:
        with ProcessPoolExecutor(2, get_context("spawn")) as pool:
            table = np.abs(list(pool.map(uneven_noise.counted, [kind] * cases, range(cases))))
        error, half_width, correction = table.T
        held = (error <= half_width).reshape(-1, len(uneven_noise.NOISES))
        cells = [f"{held.sum()} of {cases}", *map(str, held.sum(axis=0))]
        cells += [f"{np.median(each):.3f}" for each in (correction, error, half_width)]
        print("|", " | ".join([kind, *cells]), "|", flush=True)


def noise():
    """The fake back ends, with idle noise. Those of 156 qubits take minutes each."""
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        list(pool.map(_on_back_end, ["FakeMarrakesh", "FakeFez", "FakeJakartaV2", "FakeManilaV2"]))


def _on_back_end(name):
    ising = hl.models.dissipative_ising(6), qml.Z(0), 1.0, hl.Trotter(8)
    xxz = hl.models.xxz(3), qml.Z(1), 0.4, hl.Trotter("calibrate")
    problem, observable, t, evolution = xxz if name == "FakeManilaV2" else ising
    call = {"problem": problem, "observable": observable, "t": t, "evolution": evolution}
    device, wanted = noisy.fake(name), hl.estimate(**call, shots=None, precision=1e-3)
    try:
        found = hl.estimate(**call, device=device, mitigate=True, seed=0)
        report = f"{_digits(found)}\n{found}"
    except hl.LimitError as stop:
        report = str(stop)
    booking = hl.plan(**call, mitigate=True, seed=0).on(device)
    print(f"{name}: {_digits(wanted)} without noise\n{booking}\n{report}", flush=True)


def _digits(result):
    """A printed result is rounded to its bias, which does not count beside the same circuits."""
    return f"u†Ou = {result.value:.4f} and ‖u‖² = {result.norm_squared.value:.4f}"
