"""The cost of correlations and of small answers, for the table in docs/benchmarks.md."""

import time

import lattices
import numpy as np
import open_systems as systems
import qutip
from open_systems import lift, lower

import hybrid_lchs as hl


def _row(name, function, *arguments, **options):
    start = time.perf_counter()
    try:
        found = function(*arguments, seed=0, progress=False, **options).to_dict()
    except hl.LimitError as refusal:
        print(f"| {name} | refused: {refusal} |", flush=True)
        return
    cost = f"{found['shots']:,} | {found['two_qubit_gates']:,} | {found['qubits']}"
    print(f"| {name} | {cost} | {time.perf_counter() - start:.0f} s |", flush=True)


def correlations():
    """Print the shots, CNOTs, qubits and time of each run."""
    H, jump = 2.5 * qutip.sigmax(), qutip.destroy(2)
    atom, delays = hl.Lindblad(H, [jump], qutip.steadystate(H, [jump])), np.linspace(0, 6, 31)
    for name, evolution in ("LCHS", None), ("dilation", hl.Dilation()):
        _row(f"atom, {name}", hl.correlation, atom, jump.dag(), jump, delays, evolution=evolution)
    chain, _, t = systems.damped_ising().call
    for delay in 0, 3, 30:
        options = {"precision": 0.02, "evolution": hl.Dilation()}
        _row(f"chain, τ = {delay}", hl.correlation, chain, lift(1), lower(2), [delay], t, **options)
    fifth, lossy = hl.Relative(0.2), lattices.return_probability(0.1, 1.28)
    _row("return probability", hl.estimate, *lattices.return_probability(), precision=fifth)
    for name, evolution in ("LCHS", None), ("dilation", hl.Dilation()):
        _row(f"with loss, {name}", hl.estimate, *lossy, precision=fifth, evolution=evolution)
