"""Records: how a tally or a file names its experiment, and how that is found again.

A plan's record has these fields:

- `seed`: the seed of its draws
- `request`: a hash of the kind of question, and of the options that are no floats
- `inputs`: a sketch of each input's numbers: the largest `values` with their `places`, and
  `projections` of the `others`. With a patch, a projection or a steady state, they cover the
  problem as it was given too
- `design`: the planner's choices: any patch or other changes of variables, whether its time was
  planned `alone`, the `formula` with the `groups` of its splitting or a grid's live `modes`, the
  terms or a `dilation`'s outer and inner steps, the shots and the biases; with `mitigate`, the
  `signal` that sized the shots, whether it `is_echo`, and `revisions`. A record without those has
  the half echoes of earlier releases, and ends on them
- `fingerprint`: a hash of the three above, and of the groups and bases that give the keys their
  meaning
- `wires`: a hash of the wires that the `counts` are of
- `round`: if these are not the plan's own shots: each drawn term's `shots`, the `precision` that
  they serve, whether it `is_sizing`, its `number`, and its plan's `place` in the first round
- `progress`: for a ratio, what the pilots before it found
- `experiment`: all that is needed to read the outcomes, as `descriptions.py` lists. A further round
  has none, since its first round does
- `seal`: a hash of all the above, which shows any edit
"""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from hybrid_lchs.common.errors import InputError, whole_number
from hybrid_lchs.experiment.experiment import Experiment, Holder, Record
from hybrid_lchs.experiment.weights import Round
from hybrid_lchs.storage.descriptions import described, has_decoders_of, stored_circuits

_FIRST_SEALED = 6


def written(experiment: Experiment, further: Mapping[str, Any] = {}) -> Record:
    """Return the record for a file: with the experiment in full, and sealed against edits.

    A further round needs no description, since its first round has one. `further` entries, such as
    what earlier stages of the call found, are sealed with it.
    """
    record = {**experiment.record, **further}
    if experiment.round is None or not experiment.round.number:
        record["experiment"] = described(experiment.base)
    # The seal must be of what a reader will find, in which NumPy's numbers are plain ones.
    record = json.loads(json.dumps(record, default=lambda number: number.item()))
    return {**record, "seal": _seal(record)}


def opened(record: Record, holder: Holder, version: int) -> Record:
    """Return a record from a file of this version without its seal, or refuse an edited one."""
    rest = {name: value for name, value in record.items() if name != "seal"}
    if ("seal" in record or version >= _FIRST_SEALED) and record.get("seal") != _seal(rest):
        raise holder.refusal("no longer describes its circuits. Undo any edit to it")
    return rest


def as_recorded(
    experiment: Experiment, record: Record, holder: Holder, may_be_looser: bool = False
) -> Experiment:
    """Return the experiment of a record, or refuse it if it does not ask what `experiment` does.

    With `may_be_looser`, the record may be for a larger precision.
    """
    found, weights = experiment.base, experiment.weights
    if record.get("fingerprint") != found.record["fingerprint"]:
        found = found.origin.restored(record, holder, may_be_looser)
    if found.is_probe and not experiment.is_probe:
        raise holder.refusal(
            "begins with the first echo of a mitigated call, which gives no answer. Repeat the "
            "original call"
        )
    return drawn_as_recorded(found, record, holder, None if weights.is_any_seed else weights.seed)


def drawn_as_recorded(
    experiment: Experiment, record: Record, holder: Holder, users_seed: int | None
) -> Experiment:
    """Return the record's own experiment with the draws, and any round, that the record holds."""
    seed = whole_number(f"{holder.name}'s seed", record.get("seed"), at_least=0, at_most=math.inf)
    if users_seed not in (None, seed):
        raise holder.refusal("was drawn with another seed. Give that seed or none")
    if seed != experiment.weights.seed:
        weights = replace(experiment.weights, seed=seed, drawn=None)
        experiment = replace(experiment, weights=weights, listed=None)
    if (description := record.get("experiment")) is not None:
        experiment = experiment.with_circuits(*stored_circuits(description))
        if experiment.circuits.keeps_counts and not has_decoders_of(experiment, description):
            raise InputError(
                f"{holder.name} holds counts of other circuits than this release builds. Finish it "
                "with the release that began it, or read a finished one by hl.load."
            )
    return experiment.in_round(Round.restored(record["round"])) if "round" in record else experiment


def hash_of(items: Iterable[Any]) -> str:
    """Return the SHA-256 of plain Python values."""
    return hashlib.sha256(repr(list(items)).encode()).hexdigest()


def _seal(record: Record) -> str:
    return hash_of([json.dumps(record, sort_keys=True)])
