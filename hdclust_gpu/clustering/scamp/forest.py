"""The search for candidate clusters in one round, on one thread or spread over several."""

import math
from typing import NamedTuple

import numpy as np

from hdclust_gpu.backend import Backend, Engine
from hdclust_gpu.clustering.scamp import walk
from hdclust_gpu.clustering.scamp.columns import Columns
from hdclust_gpu.clustering.scamp.node import workspace
from hdclust_gpu.errors import InputError

_TASK_VALUES = 2**28  # Trees x rows x columns in one task: a few seconds.
_MAX_EFFORT = 2**31  # About ten seconds of an exhaustive search.


class Forest(NamedTuple):
    """What some trees hold. Trees are numbered within the round."""

    #: Per tree, its leaves, repeats included.
    leaves: np.ndarray
    #: Per candidate: its first tree, its traits and its rows as bits. A few may be repeats.
    trees: np.ndarray
    traits: np.ndarray
    members: np.ndarray
    #: Per split made: tree, column and number of cuts. `cuts` holds the cuts, end to end.
    splits: np.ndarray
    cuts: np.ndarray


def _with_room(record: walk.Record) -> walk.Record:
    """Double the arrays that are more than half full."""
    fills = {"pool": walk.CUTS, "splits": walk.SPLITS}
    fills |= dict.fromkeys(("trees", "traits", "members"), walk.CANDIDATES)
    grown = {}
    for name, counter in fills.items():
        old = getattr(record, name)
        if 2 * record.counts[counter] > len(old):
            grown[name] = np.empty((2 * len(old), *old.shape[1:]), old.dtype)
            grown[name][: len(old)] = old
    return record._replace(**grown)


def grow(
    backend: Backend | None,
    trees: range,
    columns: Columns,
    rules: walk.Rules,
    key: int,
    budget: int,
) -> tuple[np.ndarray, ...]:
    """The task that grows `trees`, until they have `budget` leaves. It gives a `Forest`."""
    n_columns, n_rows = columns.values.shape
    work = workspace(n_columns, n_rows)
    n_slots = 10**4 if rules.exhaustive else len(trees)
    memo, path, record = walk.begin(n_columns, n_rows, n_slots, rules.min_size)
    record = record._replace(leaves=record.leaves[: len(trees)])
    effort = _MAX_EFFORT if rules.exhaustive else 2**62
    settings = columns, rules, np.uint64(key), trees.start, budget, effort
    while not walk.walk(*settings, work, memo, path, record):
        if record.counts[walk.EFFORT] >= effort:
            raise InputError(
                f"An exhaustive search of {n_rows:,} samples x {n_columns} features is too large: "
                "its cost is factorial in the features. Use search='random'."
            )
        record = _with_room(record)

    counts = record.counts
    tree, column, place = record.splits[: counts[walk.SPLITS]].T
    n_cuts = record.pool[place].astype(np.int64)
    cut_places = np.repeat(place + 1 + n_cuts - np.cumsum(n_cuts), n_cuts) + np.arange(n_cuts.sum())
    found = slice(counts[walk.CANDIDATES])
    return Forest(
        record.leaves[: counts[walk.TREE]],
        record.trees[found] + trees.start,
        record.traits[found],
        record.members[found],
        np.column_stack([tree + trees.start, column, n_cuts]),
        record.pool[cut_places],
    )


def search(
    columns: Columns, rules: walk.Rules, key: int, n_candidates: int, engine: Engine | None
) -> Forest:
    """Add whole trees until there are `n_candidates` leaves, or as many trees.

    Without an engine, the trees grow in the calling task. The result is the same.
    """
    max_trees = 1 if rules.exhaustive else n_candidates
    longest = max(1, _TASK_VALUES // columns.values.size)
    n_tasks = 1 if engine is None else engine.n_threads
    parts: list[tuple[np.ndarray, ...]] = []
    n_trees = n_leaves = 0
    while n_trees < max_trees and n_leaves < n_candidates:
        budget = n_candidates - n_leaves
        # A lone task stops itself. Several must be given about as many trees as are needed.
        needed = max_trees if n_tasks == 1 else budget * n_trees / max(n_leaves, 1)
        step = min(longest, max(1, math.ceil(needed / n_tasks)))
        wave = range(n_trees, min(max_trees, n_trees + step * n_tasks))
        pieces = [wave[start : start + step] for start in range(0, len(wave), step)]
        shared = columns, rules, key, budget
        grown = (
            [grow(None, wave, *shared)]
            if engine is None
            else list(engine.map(grow, pieces, *shared))
        )
        parts += grown
        n_trees = wave.stop
        n_leaves += sum(int(part[0].sum()) for part in grown)
    if len(parts) == 1:
        return Forest(*parts[0])

    forest = Forest(*map(np.concatenate, zip(*parts, strict=True)))
    n_trees = int(np.searchsorted(np.cumsum(forest.leaves), n_candidates)) + 1
    found = slice(np.searchsorted(forest.trees, n_trees))
    splits = forest.splits[forest.splits[:, 0] < n_trees]
    return Forest(
        forest.leaves[:n_trees],
        forest.trees[found],
        forest.traits[found],
        forest.members[found],
        splits,
        forest.cuts[: splits[:, 2].sum()],
    )
