"""An iteration's rounds (section 3.1.4), its annotation (3.1.5), and the vote among many (3.2)."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import numpy as np

from hdclust_gpu.backend import Backend, Engine, stream
from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.backend.kernels.dip import dip_scan, dip_scratch
from hdclust_gpu.clustering.scamp.cuts import MAX_CUTS, find_cuts
from hdclust_gpu.clustering.scamp.forest import Forest, SearchRules, search
from hdclust_gpu.clustering.scamp.node import preference, select
from hdclust_gpu.clustering.scamp.noise import SortedColumns, add_noise, restrict

#: A cluster's level, from 0 to 1, in each annotated column, by rising column.
Label: TypeAlias = tuple[tuple[int, Fraction], ...]
_BASE = 128  # A level is coded as numerator * _BASE + denominator, and an absent one as 0.


@dataclass(frozen=True)
class Plan:
    """What all iterations share, besides the data."""

    rules: SearchRules
    gamma: float
    n_candidates: int
    seed: int


class Ballot(NamedTuple):
    """What one iteration says."""

    #: Per row, its cluster before clusters of one label merge.
    clusters: np.ndarray
    #: Per cluster and column, the boundaries at or below the cluster's median.
    levels: np.ndarray
    #: Per column, its number of boundaries; 0 if it is not annotated.
    n_boundaries: np.ndarray
    #: The boundaries, end to end, in standard units.
    boundaries: np.ndarray
    #: One flag: some column is multimodal, and yet no candidate was found.
    barren: np.ndarray


def _multimodal(columns: SortedColumns, rules: SearchRules) -> np.ndarray:
    n = columns.values.shape[1]
    return n * dip_scan(columns.values) > rules.limits[n]


def typical_cuts(
    n_columns: int, columns: np.ndarray, n_cuts: np.ndarray, cuts: np.ndarray
) -> list[np.ndarray]:
    """Per column, the medians of its splits that have the commonest number of cuts.

    Split i is of `columns[i]`, and has the next `n_cuts[i]` of `cuts`. Ties take fewer cuts.
    """
    starts = np.cumsum(n_cuts) - n_cuts
    typical = [np.empty(0)] * n_columns
    for column in np.unique(columns):
        here = columns == column
        count = np.bincount(n_cuts[here]).argmax()
        chosen = np.sort(cuts[starts[here & (n_cuts == count), None] + np.arange(count)], axis=0)
        typical[column] = (chosen[len(chosen) // 2] + chosen[(len(chosen) - 1) // 2]) / 2
    return typical


def _boundaries(
    columns: SortedColumns, rules: SearchRules, annotated: np.ndarray, first: Forest
) -> list[np.ndarray]:
    """Each column's boundaries, from the splits of the first round (equation 3.14)."""
    logged = typical_cuts(len(annotated), first.splits[:, 1], first.splits[:, 2], first.cuts)
    boundaries = [
        cuts if keep else np.empty(0) for cuts, keep in zip(logged, annotated, strict=True)
    ]
    ends = np.empty(MAX_CUTS + 1, np.int64)
    for column in np.flatnonzero(annotated):
        if not len(boundaries[column]):
            x = columns.values[column]
            count = find_cuts(x, rules.mode_limits, *dip_scratch(len(x)), ends, rules.published)
            boundaries[column] = x[ends[: count if count <= MAX_CUTS else 0]]
    return boundaries


@jit
def _medians(
    values: np.ndarray, rows: np.ndarray, clusters: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Return each cluster's median in each column, from one pass along the sorted column."""
    medians = np.zeros((len(values), len(sizes)))
    for column in range(len(values)):
        seen = np.zeros(len(sizes), np.int64)
        for rank in range(values.shape[1]):
            cluster = clusters[rows[column, rank]]
            off_centre = abs(2 * seen[cluster] + 1 - sizes[cluster])
            if off_centre <= 1:
                medians[column, cluster] += values[column, rank] / (1 + off_centre)
            seen[cluster] += 1
    return medians


def _partition(
    columns: SortedColumns, plan: Plan, rng: np.random.Generator, engine: Engine | None
) -> tuple[np.ndarray, Forest]:
    """Select clusters round after round; what is left over is one more. Give the first forest."""
    left = np.arange(columns.values.shape[1])
    clusters, n_clusters, first = np.empty(len(left), np.int32), 0, None
    while True:
        forest = search(columns, plan.rules, int(rng.integers(2**63)), plan.n_candidates, engine)
        first = first or forest
        if not len(forest.traits):
            break
        chosen = np.full(len(left), -1, np.int32)
        ranking = np.argsort(-preference(forest.traits), kind="stable")
        count = select(forest.members, ranking, chosen)
        clusters[left] = n_clusters + chosen
        left, n_clusters = left[chosen < 0], n_clusters + count
        if len(left) <= plan.rules.min_size:
            break
        columns = restrict(columns, chosen < 0)
        if not _multimodal(columns, plan.rules).any():
            break
    clusters[left] = n_clusters
    return clusters, first


def iterate(
    backend: Backend | None,
    iteration: int,
    values: np.ndarray,
    rows: np.ndarray,
    plan: Plan,
    engine: Engine | None = None,
) -> tuple[np.ndarray, ...]:
    """The task that gives the `Ballot` of one iteration on sorted, standardised columns.

    Called outside a map, it may be given an engine to spread its trees over.
    """
    n_columns, n_rows = values.shape
    rng = stream(plan.seed, iteration)
    columns = add_noise(values, rows, plan.gamma, rng)
    annotated = _multimodal(columns, plan.rules)
    if annotated.any():
        clusters, first = _partition(columns, plan, rng, engine)
        boundaries = _boundaries(columns, plan.rules, annotated, first)
        barren = not len(first.traits)
    else:
        clusters, boundaries, barren = np.zeros(n_rows, np.int32), [np.empty(0)] * n_columns, False
    medians = _medians(values, rows, clusters, np.bincount(clusters))
    levels = [
        cuts.searchsorted(row, "right") for cuts, row in zip(boundaries, medians, strict=True)
    ]
    return Ballot(
        clusters,
        np.array(levels, np.int8).T,
        np.array([len(cuts) for cuts in boundaries]),
        np.concatenate(boundaries),
        np.array([barren]),
    )


def _codes(ballot: Ballot) -> np.ndarray:
    """Each cluster's levels in lowest terms, so that 1/1 and 2/2 are one vote."""
    levels = ballot.levels.astype(np.int64)
    divisor = np.maximum(np.gcd(levels, ballot.n_boundaries), 1)
    return (levels // divisor * _BASE + ballot.n_boundaries // divisor).astype(np.int16)


def _decode(codes: bytes) -> Label:
    levels = np.frombuffer(codes, np.int16).tolist()
    return tuple(
        (column, Fraction(*divmod(code, _BASE))) for column, code in enumerate(levels) if code
    )


@jit
def _tally(votes: np.ndarray, n_labels: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's three commonest labels, ties by first seen, and their votes."""
    n_rows, n_iter = votes.shape
    leaders, counts = np.zeros((n_rows, 3), np.int64), np.zeros((n_rows, 3), np.int64)
    seen = np.zeros(n_labels, np.int64)
    for row in range(n_rows):
        for i in range(n_iter):
            seen[votes[row, i]] += 1
        for i in range(n_iter):
            label = np.int64(votes[row, i])
            count, seen[label] = seen[label], 0
            overtaken = False
            for place in range(3):
                if overtaken or count > counts[row, place]:
                    overtaken = True
                    leaders[row, place], label = label, leaders[row, place]
                    counts[row, place], count = count, counts[row, place]
    return leaders, counts


def run_off(shares: np.ndarray) -> np.ndarray:
    """How many of each row's three leading labels are averaged; 0 if the row is uncertain.

    The shares are those of section 3.2; where it is silent, those of the authors' package.
    """
    first, second, third = shares.T
    return np.select(
        [first >= 0.5, first >= 0.3, first < 0.2, third >= 0.15],
        [1, 1 + (second >= 0.2), 0, 3],
        1 + (second >= 0.175),
    )


def mean_label(labels: Sequence[Label]) -> Label:
    """Average the levels of each column that the first label has, or that both others have."""
    levels = [dict(label) for label in labels]
    columns = set(levels[0]) | (set(levels[1]) & set(levels[2]) if len(levels) == 3 else set())
    given = {
        column: [each[column] for each in levels if column in each] for column in sorted(columns)
    }
    return tuple((column, sum(found, Fraction(0)) / len(found)) for column, found in given.items())


def count_votes(ballots: Sequence[Ballot], vote: str) -> tuple[np.ndarray, list[Label], np.ndarray]:
    """Return each row's place in the final labels or -1, those labels, and the leader's share."""
    numbers: dict[bytes, int] = {}
    votes = np.empty((len(ballots[0].clusters), len(ballots)), np.int32)
    for place, ballot in enumerate(ballots):
        own = [numbers.setdefault(codes.tobytes(), len(numbers)) for codes in _codes(ballot)]
        votes[:, place] = np.array(own, np.int32)[ballot.clusters]
    leaders, counts = _tally(votes, len(numbers))
    shares = counts / len(ballots)
    averaged = run_off(shares) if vote == "runoff" else np.ones(len(votes), np.int64)
    leaders[np.arange(3) >= averaged[:, None]] = -1

    # Number the distinct triples one place at a time: sorting whole rows is far slower.
    outcome = leaders[:, 0]
    for place in (1, 2):
        _, example, outcome = np.unique(
            outcome * (len(numbers) + 1) + leaders[:, place], return_index=True, return_inverse=True
        )
    coded = list(numbers)
    final: dict[Label, int] = {}
    winners = []
    for triple in leaders[example].tolist():
        labels = [_decode(coded[number]) for number in triple if number >= 0]
        label = mean_label(labels) if len(labels) > 1 else next(iter(labels), None)
        winners.append(-1 if label is None else final.setdefault(label, len(final)))
    return np.array(winners)[outcome], list(final), shares[:, 0]


def _word(level: Fraction) -> str:
    if level.denominator <= 2:
        return ("lowest", "medium", "highest")[int(2 * level)]
    return "medium-low" if 2 * level < 1 else "medium-high"


def name_clusters(labels: Sequence[Label], columns: Sequence[str]) -> list[str]:
    """Write labels as "CD4 highest, CD8 lowest". Levels that share a word get their fraction."""
    levels = {pair for label in labels for pair in label}
    uses = Counter((column, _word(level)) for column, level in levels)
    phrases = {
        (column, level): f"{columns[column]} {_word(level)}"
        + f" ({level})" * (uses[column, _word(level)] > 1)
        for column, level in levels
    }
    return [
        ", ".join(phrases[pair] for pair in label) or "no multimodal feature" for label in labels
    ]
