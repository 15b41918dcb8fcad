"""The random generators behind a simulator's shots.

Shots are independent only if no random number serves twice. A device's own seed cannot ensure that,
since a script that is run again makes the same device again. So every batch of circuits restarts
the device's generators from a seed of its own.
"""

import hashlib
import random
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from threading import Lock
from types import ModuleType
from typing import Any

import numpy as np

OLD_SEEDS = 2**32
"""NumPy's older generator, which many plugins use, takes a seed below this."""

_GENERATORS = np.random.Generator | np.random.RandomState | random.Random
# Cirq's generator is the deepest: in the simulator of the device behind PennyLane's facade.
_DEPTH = 3
# PennyLane's simulators start again from this JAX key in every call.
_JAX_KEYS = ("_prng_key", "_prng_seed")
# Threads may share a generator, and no two may put back the same state.
_SWAPPING = Lock()


@contextmanager
def restarted(device: Any, seed: int, with_global: bool) -> Iterator[None]:
    """Let the device draw its shots from `seed`, and leave its generators as they were.

    `with_global` includes `numpy.random` itself, from which older plugins draw.
    """
    generators = _generators_of(device) + ([np.random] if with_global else [])
    keys = {name: key for name in _JAX_KEYS if (key := vars(device).get(name)) is not None}
    with _SWAPPING:
        states = [_restart(each, seed + number) for number, each in enumerate(generators)]
    vars(device).update(dict.fromkeys(keys))
    try:
        yield
    finally:
        vars(device).update(keys)
        with _SWAPPING:
            for generator, state in zip(generators, states, strict=True):
                _put_back(generator, state)


def seed_from(device: Any, seed: int | None) -> int:
    """Return the seed for one call on the user's own device, from its generators and `seed`.

    Two devices that were seeded alike give the same seed, which shows that their runs repeat each
    other. Two calls on one device give different ones.
    """
    key = vars(device).get(_JAX_KEYS[0])
    generators = _generators_of(device) or [np.random]
    drawn = str(key) if key is not None else [each.random() for each in generators]
    # JSON readers in any language keep 53 bits.
    return int(hashlib.sha256(repr((drawn, seed)).encode()).hexdigest(), 16) % 2**53


def has_hidden_seed(device: Any) -> bool:
    """Return whether the device has a fixed seed, for a generator that cannot be restarted."""
    seeds = (value for name, value in _attributes(device) if "seed" in name.lower().split("_"))
    is_seeded = any(isinstance(each, Integral) and not isinstance(each, bool) for each in seeds)
    return is_seeded and not _generators_of(device)


def _generators_of(device: Any) -> list[Any]:
    """Return the random generators that a device holds, each once."""
    found = {id(each): each for _, each in _attributes(device) if isinstance(each, _GENERATORS)}
    return list(found.values())


def _attributes(holder: Any, depth: int = _DEPTH) -> Iterator[tuple[str, Any]]:
    """Yield the name and value of an object's attributes, and of theirs, down to `depth` levels."""
    if depth and not isinstance(holder, ModuleType | type):
        own = list(getattr(holder, "__dict__", {}).items())
        yield from own
        for _, value in own:
            yield from _attributes(value, depth - 1)


def _restart(generator: Any, seed: int) -> Any:
    """Seed a generator in place, since several objects may hold it, and return its old state."""
    if isinstance(generator, np.random.Generator):
        bits = generator.bit_generator
        state, bits.state = bits.state, type(bits)(seed).state
        return state
    is_numpy = not isinstance(generator, random.Random)
    state = generator.get_state(legacy=False) if is_numpy else generator.getstate()
    generator.seed(seed % OLD_SEEDS)
    return state


def _put_back(generator: Any, state: Any) -> None:
    """Restore the state that `_restart` returned."""
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)
