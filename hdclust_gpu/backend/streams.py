"""Random streams, keyed so that no draw depends on which thread or worker makes it."""

import numbers
from typing import TypeAlias

import numpy as np

from hdclust_gpu.errors import InputError

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None


def resolve_seed(random_state: Seed) -> int:
    """Return the integer below 2**63 that stands for `random_state`; None gives a fresh one."""
    if random_state is None:
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(8), "little") >> 1
    if isinstance(random_state, numbers.Integral) and 0 <= random_state < 2**63:
        return int(random_state)
    raise InputError(
        "random_state must be None, a NumPy generator or a whole number from 0 to 2**63 - 1, "
        f"but it is {random_state!r}."
    )


def stream(seed: int, *keys: int) -> np.random.Generator:
    """Return the host generator that belongs to `seed` and `keys`, such as a replicate's number."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=keys))
