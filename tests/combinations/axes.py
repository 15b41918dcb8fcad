"""The table of features, the pairs that exclude each other, and cases that cover all pairs.

To add a feature, add its value to `AXES`. A value is the options that it passes, if any.
"""

import random
from itertools import combinations, product

import hybrid_lchs as hl

AXES = {
    "entry": dict.fromkeys(
        [
            *("estimate", "stages", "sweep", "profile", "correlation"),
            *("gradient", "differentiable", "export", "command"),
        ]
    ),
    "question": dict.fromkeys(["mean", "ratio", "ratio with a guess", "linear"]),
    "dynamics": dict.fromkeys(
        ["Pauli sum", "matrix", "gain", "driven", "source", "open", "grid", "rod", "lattice"]
    ),
    "evolution": {
        "cheapest": {},
        "Trotter": {"evolution": hl.Trotter()},
        "steps by node": {"evolution": hl.Trotter(shared=False)},
        "fourth order": {"evolution": hl.Trotter(order=4)},
        "fixed steps": {"evolution": hl.Trotter(3)},
        "calibrated": {"evolution": hl.Trotter("calibrate")},
        "calibrated fixed steps": {"evolution": hl.Trotter(3, calibrate=True)},
        "extrapolated": {"evolution": hl.Trotter(extrapolate=True)},
        "dense unitaries": {"evolution": hl.DenseUnitary()},
        "Dyson": {"evolution": hl.Dyson()},
        "dilation": {"evolution": hl.Dilation()},
        "calibrated dilation": {"evolution": hl.Dilation(calibrate=True)},
        "dilation in fixed steps": {"evolution": hl.Dilation(3)},
    },
    "variables": {
        "as given": {"rescale": None},
        "best": {},
        "extreme units": {},
        "diagonal": {"rescale": "diagonal"},
        "dense": {"rescale": "dense"},
        "product": {"rescale": "diagonal", "scalable": True},
        "sector": {"scalable": True},
    },
    "pairs": {"mirrored": {}, "all": {"pairs": "all"}},
    "shots": {
        "auto": {},
        "adaptive": {"shots": "adaptive"},
        "fixed": {"shots": 60_000},
        "exact": {"shots": None},
        "iid": {"sampling": "iid"},
        "relative": {},
        "capped": {"max_circuits": 240},
    },
    "mitigation": {
        "none": {},
        "echo": {"mitigate": True},
        "zne": {"zne": True},
        "readout": {"mitigate_readout": True},
        "echo and zne": {"mitigate": True, "zne": True},
    },
    "device": {
        "name": {},
        "seeded object": {},
        "seeded function": {},
        "states": {"method": "statevector"},
        "faint noise": {},
    },
    "storage": dict.fromkeys(["none", "checkpoint", "interrupted checkpoint", "resume"]),
    "then": dict.fromkeys(["nothing", "top-up", "sum", "read a mean", "read a ratio"]),
}

_DERIVATIVES, _REREADS = ["gradient", "differentiable"], ["read a mean", "read a ratio"]
_RATIOS, _ECHOES = ["ratio", "ratio with a guess"], ["echo", "echo and zne"]
_CALIBRATED = ["calibrated", "calibrated fixed steps", "calibrated dilation"]
_SCALABLE, _RESCALED = ["product", "sector"], ["diagonal", "dense", "product"]
_WITHOUT_PILOTS = [each for each in AXES["entry"] if each not in ("estimate", "sweep")]
_DILATIONS = [each for each in AXES["evolution"] if "dilation" in each]
_NO_WINDOWS = ["matrix", "gain", "source", "open", "grid", "rod"]
_FORMULAS = [each for each in AXES["evolution"] if each != "cheapest"]

# The interface has no way to ask for these.
INEXPRESSIBLE = [
    {"entry": ["profile"], "question": _RATIOS},
    {"entry": ["correlation"], "question": [*_RATIOS, "linear"]},
    {"entry": ["correlation"], "then": ["sum", *_REREADS]},
    {"shots": ["relative"], "entry": ["command"]},
    {"entry": ["profile", "differentiable", "command"], "then": _REREADS},
    {"entry": ["profile", "differentiable", "command"], "then": ["sum"]},
    {"entry": ["differentiable", "export"], "storage": list(AXES["storage"])[1:]},
    {"entry": ["differentiable", "export"], "then": ["top-up"]},
    {"entry": ["export", "command"], "device": ["seeded object", "seeded function", "faint noise"]},
    {"entry": ["export"], "device": ["states"]},
    {"entry": ["command"], "storage": ["resume"]},
    {"entry": ["command"], "dynamics": ["driven", "lattice"]},
    # The lattice is there for its patch, which needs a circuit for u₀ and no fixed bra.
    {"dynamics": ["lattice"], "variables": ["extreme units"]},
    {"dynamics": ["lattice"], "question": ["linear"]},
    # The rod is there for its steady state and its live modes, which these options turn off.
    {"dynamics": ["rod"], "variables": ["as given", "diagonal", "dense", "product"]},
    {"entry": ["command"], "evolution": ["steps by node", "dense unitaries"]},
    {"entry": ["command"], "shots": ["iid"]},
    {"entry": ["command"], "mitigation": ["zne", "echo and zne"]},
]

# These may be refused, with an error that matches the pattern. Anything else must be right.
REFUSALS = [
    ({"entry": ["stages", "export"], "question": ["ratio"]}, "needs norm_squared"),
    ({"question": ["ratio"], "then": ["sum", *_REREADS]}, "needs norm_squared"),
    ({"entry": ["gradient"], "question": _RATIOS, "then": ["sum"]}, "one of several runs"),
    ({"entry": ["gradient"], "then": _REREADS}, "only where both|one of several runs"),
    ({"entry": ["export"], "shots": ["exact"]}, "shots"),
    ({"entry": _DERIVATIVES, "pairs": ["all"]}, "no meaning for a gradient"),
    (
        {
            "entry": _DERIVATIVES,
            "evolution": [*_CALIBRATED, *_DILATIONS],
        },
        "takes LCHS, with no calibration",
    ),
    (
        {
            "entry": [*_DERIVATIVES, "correlation"],
            "evolution": ["steps by node", "extrapolated", "Dyson"],
        },
        "takes shared steps",
    ),
    ({"entry": ["correlation"], "pairs": ["all"]}, "no meaning for a correlation"),
    ({"entry": ["correlation"], "dynamics": ["source", "rod"]}, "Leave the source out"),
    ({"entry": ["correlation"], "variables": _SCALABLE, "evolution": _CALIBRATED}, "Windows"),
    (
        {"entry": ["correlation"], "evolution": _DILATIONS, "variables": _RESCALED},
        "for a correlation|for an open system",
    ),
    ({"shots": ["relative"], "entry": _WITHOUT_PILOTS}, "only hl.estimate and hl.sweep"),
    ({"shots": ["relative"], "then": ["sum", *_REREADS]}, "only hl.estimate and hl.sweep"),
    ({"shots": ["relative"], "then": ["top-up"]}, "another plan|fresh plan"),
    ({"question": ["linear"], "pairs": ["all"]}, "applies the rule only once"),
    ({"dynamics": ["open"], "pairs": ["all"]}, "applies the rule only once"),
    ({"entry": ["gradient"], "question": _RATIOS, "then": ["top-up"]}, "cannot be topped up"),
    ({"variables": ["dense"], "then": _REREADS}, "not determined"),
    ({"dynamics": ["source", "rod"], "then": _REREADS}, "not determined"),
    ({"shots": ["exact"], "device": ["states"], "then": _REREADS}, "no counts"),
    ({"entry": ["profile"], "variables": ["dense"]}, "mixes the points"),
    ({"dynamics": ["open"], "question": [*_RATIOS, "linear"]}, "no meaning"),
    ({"dynamics": ["open"], "then": _REREADS}, "only where both|no meaning"),
    ({"question": ["linear"], "then": _REREADS}, "only where both"),
    ({"dynamics": ["driven"], "evolution": ["fourth order"]}, "needs a constant A"),
    ({"variables": _SCALABLE, "evolution": ["dense unitaries"]}, "scalable=True rules out"),
    ({"variables": _SCALABLE, "evolution": _CALIBRATED, "question": ["linear"]}, "Windows cannot"),
    ({"variables": _SCALABLE, "evolution": _CALIBRATED, "dynamics": _NO_WINDOWS}, "Windows cannot"),
    ({"variables": _SCALABLE, "evolution": _CALIBRATED, "entry": ["command"]}, "Windows cannot"),
    ({"dynamics": ["lattice"], "question": _RATIOS, "then": ["read a mean"]}, "only ratios"),
    ({"variables": ["product"], "mitigation": _ECHOES}, "cannot correct"),
    ({"device": ["states"], "mitigation": [*_ECHOES, "readout"]}, "makes none"),
    ({"device": ["states"], "evolution": ["Dyson"]}, "work wires"),
    ({"shots": ["fixed", "exact"], "then": ["top-up"]}, "can be topped up|no room"),
    ({"storage": ["resume"], "then": ["top-up"]}, "fresh plan is cheaper"),
    ({"shots": ["iid", "capped"], "then": ["top-up"]}, "a random choice among many"),
    ({"mitigation": _ECHOES, "then": _REREADS}, "without an ancilla"),
    ({"evolution": _DILATIONS, "mitigation": _ECHOES}, "which no reset allows"),
    ({"evolution": _DILATIONS, "pairs": ["all"]}, "pairs of nodes"),
    ({"evolution": _DILATIONS, "question": ["linear"]}, "no shot shows a phase"),
    ({"evolution": _DILATIONS, "dynamics": ["source", "rod"]}, "cannot take a source"),
    ({"evolution": _DILATIONS, "device": ["states"]}, "cannot follow the resets"),
    ({"evolution": _DILATIONS, "dynamics": ["open"], "variables": _RESCALED}, "for an open system"),
    (
        {"evolution": _DILATIONS, "dynamics": ["grid"], "variables": _SCALABLE},
        "scalable=True rules",
    ),
    (
        {"evolution": _DILATIONS, "mitigation": ["readout"], "device": ["faint noise"]},
        "shots that do not survive",
    ),
]

# Each of these makes a case about 2ⁿ times slower. A case takes more than the most only for the
# pair that it is made for.
_SLOWNESS = {"Dyson": 4, "correlation": 3, "echo and zne": 3, "faint noise": 3}
_SLOWNESS |= dict.fromkeys(
    ["echo", "export", "grid", "rod", "source", "gradient", "differentiable"], 2
)
_SLOWNESS |= dict.fromkeys(["sweep", "driven", "open", "dense", "zne", "all", "ratio"], 1)
_SLOWNESS |= dict.fromkeys(["extrapolated", "sum", "top-up", "resume", "interrupted checkpoint"], 1)
_SLOWNESS |= dict.fromkeys(["steps by node", "profile", "readout", "lattice", "relative"], 1)
_MOST_SLOWNESS = 5


def applies(rule, case):
    return all(case.get(axis) in values for axis, values in rule.items())


def refusal_of(case):
    """The pattern of the errors with which the case may be refused, or "" if it may not be."""
    return "|".join(pattern for rule, pattern in REFUSALS if applies(rule, case))


def pairs_in(case):
    return set(combinations([(axis, case[axis]) for axis in AXES if axis in case], 2))


def expressible_pairs():
    every = (
        dict(zip(axes, values, strict=True))
        for axes in combinations(AXES, 2)
        for values in product(*map(AXES.get, axes))
    )
    return sorted(
        tuple(each.items()) for each in every if not any(applies(r, each) for r in INEXPRESSIBLE)
    )


def covering_cases(seed=0):
    """Cases that hold every pair. A pair that is allowed counts only in a case that must run."""
    rng, pairs = random.Random(seed), expressible_pairs()
    lacking, cases = {pair for pair in pairs if not refusal_of(dict(pair))}, []
    for pair in pairs:
        if pair in lacking:
            tries = (_completed(dict(pair), lacking, rng) for _ in range(4))
            cases.append(max(filter(None, tries), key=lambda case: len(pairs_in(case) & lacking)))
            lacking -= pairs_in(cases[-1])
    for pair in pairs:
        if refusal_of(dict(pair)):
            cases.append(next(filter(None, (_completed(dict(pair), set(), rng) for _ in range(9)))))
    return cases


def _completed(case, lacking, rng):
    """Give each other axis the value that adds most lacking pairs, and no cause for a refusal."""
    ruled_out = INEXPRESSIBLE + [rule for rule, _ in REFUSALS if not applies(rule, case)]
    for axis in rng.sample([each for each in AXES if each not in case], len(AXES) - len(case)):
        spare = max(_MOST_SLOWNESS - sum(_SLOWNESS.get(each, 0) for each in case.values()), 0)
        choices = [
            case | {axis: value}
            for value in AXES[axis]
            if _SLOWNESS.get(value, 0) <= spare
            and not any(axis in rule and applies(rule, case | {axis: value}) for rule in ruled_out)
        ]
        if not choices:
            return None
        case = max(choices, key=lambda each: len(pairs_in(each) & lacking) + rng.random())
    return {axis: case[axis] for axis in AXES}
