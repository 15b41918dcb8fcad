"""What the planner minimises, and the ‖c‖₁ and the shares of the budget that do so.

Under per-node steps, the CNOTs are the geometric mean of a typical circuit's and the deepest one's,
since the deepest decides which devices can run the plan. Each other gate counts as a thousandth of
a CNOT, which only breaks ties.

The rule and the steps each get a *share* of the precision, and a larger share leaves less for
sampling. Likewise a smaller ‖c‖₁ saves shots, but needs more nodes. For mirrored pairs the planner
chooses ‖c‖₁ and both shares by the same cost, from a formula for the number of nodes. With shots,
all pairs keep ‖c‖₁ ≤ 1.2, a tenth for the rule and 18% for the steps. On a grid the planner pays up
to a quarter more to stay within about 300 circuits.
"""

import math
from itertools import product

from hybrid_lchs.kernels.economical import expected_pairs
from hybrid_lchs.planning.budget import Shares, StepCost

# Providers that charge for a circuit charge what tens to a thousand shots cost, and a simulator
# takes about as long to run one as to sample it this often.
SHOTS_PER_CIRCUIT = 600
# A readout counts as one CNOT, so no shot is free. Rotations only break ties.
_READOUT_COST, _ROTATION_COST = 1.0, 1e-3

# The factor on the cost of more circuits than one job holds, for the second wait in the queue.
_SECOND_JOB = 1.25

# ‖c‖₁ from 1.02, below which nodes grow steeply and save under 4%, to 1.5.
_L1_NORMS = tuple(round(math.exp(0.02 * 20 ** (rung / 20)), 4) for rung in range(21))
# Where depth grows with the cutoff, a smaller ‖c‖₁ costs more gates than it saves shots.
_LEAST_L1_PER_NODE = 1.2
_RULE_SHARES = (0.005, 0.01, 0.02, 0.03, 0.045, 0.07, 0.1, 0.15)
# A fifth is best for shots alone. More would save under 2% of the cost, for a sixth more shots.
_EVOLUTION_SHARES = (0.05, 0.1, 0.15, 0.2)


def cost(shots: float, circuits: float, cnots: float, gates: float = 0.0) -> float:
    """Return the planner's cost, (shots + 600 × circuits) × (CNOTs of a shot + 1)."""
    return (shots + SHOTS_PER_CIRCUIT * circuits) * (cnots + _READOUT_COST + _ROTATION_COST * gates)


def cheapest_shares(
    least_shots: float,
    circuits_per_pair: float,
    width: float,
    relative: float,
    steps: StepCost,
    one_job: float,
) -> Shares:
    """Return the shares and ‖c‖₁ that minimise a model of `cost`, for a rule applied once.

    With no bias and ‖c‖₁ = 1 the sum takes `least_shots`. The shots grow as (‖c‖₁/room)², where
    `room` is the share left to sampling. The rule's window has this `width`, and its relative
    tolerance is its share times `relative`. The minimum is found on a fixed grid.

    The cost is flat near its minimum, so a little more is paid to stay within `one_job` circuits.
    """

    def modelled(shares: Shares) -> float:
        shots = least_shots * (shares.l1 / (1 - shares.rule - shares.evolution)) ** 2
        circuits = circuits_per_pair * expected_pairs(
            width, max(shares.rule * relative, 1e-300), shares.l1
        )
        total = cost(shots, circuits, 0) * shares.evolution**-steps.exponent
        return float(total * (_SECOND_JOB if circuits > one_job else 1))

    norms = [l1 for l1 in _L1_NORMS if l1 >= _LEAST_L1_PER_NODE or not steps.grows_with_cutoff]
    evolutions = _EVOLUTION_SHARES if steps.exponent else (steps.free_share,)
    return min((Shares(*each) for each in product(_RULE_SHARES, evolutions, norms)), key=modelled)
