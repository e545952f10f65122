"""The search for candidate clusters through the trees of the annotation forest (section 3.1.2).

A node is a stretch of one permutation of the rows, and a split reorders only its own stretch.
Each choice of a column is keyed by tree and node, so no tree depends on another or on the memo.
"""

import math
from typing import NamedTuple

import numpy as np

from hdclust_gpu.backend import Backend, Engine
from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.backend.kernels.dip import lean_jit
from hdclust_gpu.backend.kernels.splitmix import GOLDEN, scramble
from hdclust_gpu.clustering.scamp.cuts import MAX_CUTS, find_cuts
from hdclust_gpu.clustering.scamp.node import (
    N_TRAITS,
    NodeScratch,
    describe,
    forget,
    is_multimodal,
    node_scratch,
    read_column,
)
from hdclust_gpu.clustering.scamp.noise import SortedColumns, draw_below
from hdclust_gpu.errors import InputError

# What the memo holds of a column. Anything else is the place of its cuts in the pool.
_UNTESTED, _UNIMODAL = -1, -2
_MEMO_ENTRIES = 2**21  # 8 MB for each thread. It changes the time, never the answer.
# The counters of a `Record`.
CUTS, SPLITS, CANDIDATES, LEAVES, EFFORT, PENDING, TREE = range(7)
_TASK_VALUES = 2**28  # Trees x rows x columns in one task: a few seconds.
_MAX_EFFORT = 2**31  # About ten seconds of an exhaustive search.


class SearchRules(NamedTuple):
    """The settings of a search. The limits are those of `dip_limits`."""

    limits: np.ndarray
    mode_limits: np.ndarray
    min_size: int
    exhaustive: bool
    published: bool = False


class Memo(NamedTuple):
    """What is known of recent sets of rows. A new set evicts the one in its slot."""

    keys: np.ndarray
    #: Per slot, a verdict for each column, and last whether the set is a candidate already.
    verdicts: np.ndarray


class Position(NamedTuple):
    """Where the walk stands."""

    rows: np.ndarray
    #: Nodes to visit: start, stop, depth, and the first column left to try if exhaustive.
    stack: np.ndarray
    #: The depth at which each column was split, or the number of columns if it is unused.
    used: np.ndarray
    choices: np.ndarray
    ends: np.ndarray


class Record(NamedTuple):
    """What the walk has found. `counts` says how much of each array is filled."""

    counts: np.ndarray
    #: For each distinct split, its number of cuts and then the cuts.
    pool: np.ndarray
    #: For each split made: tree, column, place in the pool.
    splits: np.ndarray
    #: For each candidate, the tree in which it was found, its traits, and its rows as bits.
    trees: np.ndarray
    traits: np.ndarray
    members: np.ndarray
    #: For each tree, its leaves, repeats included.
    leaves: np.ndarray


def begin(
    n_columns: int, n_rows: int, n_trees: int, min_size: int
) -> tuple[Memo, Position, Record]:
    """Return the state of a walk that has not started."""
    n_slots = min(16 * n_trees * (1 + n_rows // min_size), _MEMO_ENTRIES // n_columns + 1)
    memo = Memo(np.zeros(n_slots, np.uint64), np.empty((n_slots, n_columns + 1), np.int32))
    path = Position(
        np.arange(n_rows, dtype=np.int32),
        np.empty((n_rows // min_size + n_columns + 1, 4), np.int64),
        np.full(n_columns, n_columns, np.int64),
        np.empty(n_columns, np.int64),
        np.empty(MAX_CUTS + 1, np.int64),
    )
    room = 512
    record = Record(
        np.zeros(7, np.int64),
        np.empty(8 * room),
        np.empty((4 * room, 3), np.int64),
        np.empty(room, np.int64),
        np.empty((room, N_TRAITS)),
        np.empty((room, -(-n_rows // 64)), np.uint64),
        np.zeros(n_trees, np.int64),
    )
    return memo, path, record


@lean_jit
def _recall(rows: np.ndarray, memo: Memo) -> tuple[np.uint64, np.uint64]:
    """Return the 64-bit name of a set of rows, and its slot in the memo."""
    name = np.uint64(0)
    for i in range(len(rows)):
        name += scramble(np.uint64(rows[i] + 1) * GOLDEN)
    slot = name % np.uint64(len(memo.keys))
    verdicts = memo.verdicts[slot]
    if memo.keys[slot] != name:
        memo.keys[slot] = name
        for column in range(len(verdicts)):
            verdicts[column] = _UNTESTED
    return name, slot


@lean_jit
def _unused(path: Position, depth: int, first: int) -> int:
    """List the columns from `first` on that no ancestor has split; return their number."""
    count = 0
    for column in range(len(path.used)):
        if path.used[column] >= depth:
            path.used[column] = len(path.used)
            if column >= first:
                path.choices[count] = column
                count += 1
    return count


@lean_jit
def _push(
    path: Position, counts: np.ndarray, start: int, stop: int, depth: int, first: int
) -> None:
    entry = path.stack[counts[PENDING]]
    entry[0], entry[1], entry[2], entry[3] = start, stop, depth, first
    counts[PENDING] += 1


@jit
def walk(
    columns: SortedColumns,
    rules: SearchRules,
    key: np.uint64,
    first_tree: int,
    budget: int,
    max_effort: int,
    work: NodeScratch,
    memo: Memo,
    path: Position,
    record: Record,
) -> bool:
    """Grow whole trees until they have `budget` leaves or `record.leaves` is full; return True.

    Return False, ready to go on, when the record needs more room or `max_effort` is spent.
    """
    values, ranks, counts, pool = columns.values, columns.ranks, record.counts, record.pool
    n_columns, n_rows = values.shape
    zero = np.int64(0)
    while (
        counts[CUTS] + MAX_CUTS < len(pool)
        and counts[SPLITS] < len(record.splits)
        and counts[CANDIDATES] < len(record.trees)
        and counts[EFFORT] < max_effort
    ):
        if counts[PENDING] == 0:
            if counts[TREE] == len(record.leaves) or counts[LEAVES] >= budget:
                return True
            counts[TREE] += 1
            _push(path, counts, zero, n_rows, zero, zero)
        tree = counts[TREE] - 1
        counts[PENDING] -= 1
        entry = path.stack[counts[PENDING]]
        start, stop, depth, first = entry[0], entry[1], entry[2], entry[3]
        rows, n = path.rows[start:stop], stop - start
        name, slot = _recall(rows, memo)
        verdicts = memo.verdicts[slot]
        node_key = scramble(scramble(key + np.uint64(first_tree + tree)) + name)
        forget(work)
        counts[EFFORT] += n + n_columns

        # The first multimodal column of a random order is a uniform choice among them.
        n_choices, chosen = _unused(path, depth, first), -1
        for place in range(n_choices):
            pick = (
                place
                if rules.exhaustive
                else place + draw_below(node_key, place, n_choices - place)
            )
            column, path.choices[pick] = path.choices[pick], path.choices[place]
            if verdicts[column] == _UNIMODAL:
                continue
            read_column(values, ranks, column, rows, work)
            if verdicts[column] == _UNTESTED:
                counts[EFFORT] += 4 * n
                if not is_multimodal(column, n, rules.limits[n], work):
                    verdicts[column] = _UNIMODAL
                    continue
                x = work.values[column * n : (column + 1) * n]
                n_cuts = find_cuts(
                    x, rules.mode_limits, work.floats, work.integers, path.ends, rules.published
                )
                n_cuts = n_cuts if n_cuts <= MAX_CUTS else 0
                verdicts[column], pool[counts[CUTS]] = counts[CUTS], n_cuts
                for cut in range(n_cuts):
                    pool[counts[CUTS] + 1 + cut] = x[path.ends[cut]]
                counts[CUTS] += n_cuts + 1
            chosen = column
            break

        if chosen < 0:
            if first == 0:
                counts[LEAVES] += 1
                record.leaves[tree] += 1
                if verdicts[n_columns] == _UNTESTED:
                    found = verdicts[n_columns] = counts[CANDIDATES]
                    record.trees[found] = tree
                    describe(values, ranks, rows, work, record.traits[found], record.members[found])
                    counts[CANDIDATES] += 1
                    counts[EFFORT] += n_rows // 8
            continue
        if rules.exhaustive:
            _push(path, counts, start, stop, depth, chosen + 1)
        place = verdicts[chosen]
        if pool[place] == 0:  # Abandoned for its many cuts.
            continue
        split = record.splits[counts[SPLITS]]
        split[0], split[1], split[2] = tree, chosen, place
        counts[SPLITS] += 1
        path.used[chosen] = depth
        for i in range(n):
            rows[i] = columns.rows[chosen, work.ranks[i]]
        x, high = work.values[chosen * n : (chosen + 1) * n], n
        for cut in range(int(pool[place]), -1, -1):
            low = high if cut else zero
            while low > 0 and x[np.uint64(low - 1)] > pool[place + cut]:
                low -= 1
            if high - low >= rules.min_size:
                _push(path, counts, start + low, start + high, depth + 1, zero)
            high = low
    return False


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


def _with_room(record: Record) -> Record:
    """Double the arrays that are more than half full."""
    fills = {"pool": CUTS, "splits": SPLITS}
    fills |= dict.fromkeys(("trees", "traits", "members"), CANDIDATES)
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
    columns: SortedColumns,
    rules: SearchRules,
    key: int,
    budget: int,
) -> tuple[np.ndarray, ...]:
    """The task that grows `trees`, until they have `budget` leaves. It gives a `Forest`."""
    n_columns, n_rows = columns.values.shape
    work = node_scratch(n_columns, n_rows)
    n_slots = 10**4 if rules.exhaustive else len(trees)
    memo, path, record = begin(n_columns, n_rows, n_slots, rules.min_size)
    record = record._replace(leaves=record.leaves[: len(trees)])
    effort = _MAX_EFFORT if rules.exhaustive else 2**62
    settings = columns, rules, np.uint64(key), trees.start, budget, effort
    while not walk(*settings, work, memo, path, record):
        if record.counts[EFFORT] >= effort:
            raise InputError(
                f"An exhaustive search of {n_rows:,} samples x {n_columns} features is too large: "
                "its cost is factorial in the features. Use search='random'."
            )
        record = _with_room(record)

    counts = record.counts
    tree, column, place = record.splits[: counts[SPLITS]].T
    n_cuts = record.pool[place].astype(np.int64)
    cut_places = np.repeat(place + 1 + n_cuts - np.cumsum(n_cuts), n_cuts) + np.arange(n_cuts.sum())
    found = slice(counts[CANDIDATES])
    return Forest(
        record.leaves[: counts[TREE]],
        record.trees[found] + trees.start,
        record.traits[found],
        record.members[found],
        np.column_stack([tree + trees.start, column, n_cuts]),
        record.pool[cut_places],
    )


def search(
    columns: SortedColumns, rules: SearchRules, key: int, n_candidates: int, engine: Engine | None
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
