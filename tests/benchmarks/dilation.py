"""LCHS beside dilation, for the table in docs/when.md."""

import time

import lattices
import numpy as np
import open_systems as systems
import pennylane as qml

import hybrid_lchs as hl


def _cases():
    opened = {
        "damped Ising": systems.damped_ising(),
        "weakly damped Ising": systems.weakly_damped_ising(),
        "the same on 101": systems.weakly_damped_ising(101),
        "dephased Ising": systems.dephased_ising(),
        "the same on 20": systems.dephased_ising(20),
        "driven XXZ": systems.driven_xxz(),
        "pair decay": systems.pair_decay(),
    }
    yield from ((name, (*case.call, case.precision)) for name, case in opened.items())
    lossy = hl.models.dissipative_ising(8, damping=0.5)
    yield "strong loss", (lossy, hl.Normalized(qml.Z(0)), 3.0, 0.02)
    yield from (
        (each.__name__, each()) for each in (lattices.ising, lattices.xxz, lattices.cooling)
    )
    yield "frustrated cooling", lattices.frustrated()


def _cell(problem, observable, t, precision, evolution):
    """The shots and CNOTs: as spent by a dilation, and as planned by LCHS, whose runs take long."""
    options, start = (
        {"precision": precision, "evolution": evolution, "seed": 0},
        time.perf_counter(),
    )
    if not isinstance(evolution, hl.Dilation):
        if isinstance(observable, hl.Normalized):
            norm = hl.exact(problem, qml.I(0), t)
            observable = hl.Normalized(observable.O, norm)
        found = hl.plan(problem, observable, t, max_shots=1e15, **options).to_dict()
    else:
        found = hl.estimate(problem, observable, t, **options).to_dict()
    return f"{found['shots']:,}; {found['two_qubit_gates']:,} ({time.perf_counter() - start:.0f} s)"


def dilation():
    """Print each problem's costs by LCHS, by a proved dilation, and by a calibrated one."""
    for name, case in _cases():
        cells = []
        for evolution in None, hl.Dilation(), hl.Dilation(calibrate=True):
            try:
                cells.append(_cell(*case, evolution))
            except hl.LimitError as refusal:
                cells.append(f"refused: {str(refusal)[:45]}")
        print("|", " | ".join([name, *cells]), "|", flush=True)


def open_windows():
    """Count how often the windows' allowance holds as a particle passes a sink, on 10 sites.

    That is their hardest known case. Their constants were chosen on the seeds below 100.
    """
    margins = []
    for seed in range(100, 140):
        rng = np.random.default_rng(seed)
        rate, sink, site = rng.choice([0.3, 1, 2.25, 4, 8]), rng.integers(4), rng.integers(5, 10)
        *call, wanted = systems.past_a_sink(10, rate, int(sink), int(site), t := rng.uniform(3, 6))
        steps = hl.Dilation(int(np.ceil(t * rng.uniform(1, 4))), calibrate=True)
        result = hl.estimate(*call, shots=None, patch=None, evolution=steps)
        margins.append(result.bias_bound / abs(result.value - wanted))
    print(f"held {sum(each >= 1 for each in margins)} of {len(margins)}")
    print(f"allowance over error: median {np.median(margins):.1f}, least {min(margins):.2f}")
