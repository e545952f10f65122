"""One iteration: noise, rounds of search and selection, and annotation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdclust_gpu.backend import Backend, Engine, stream
from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.backend.kernels.dip import dip_scan, dip_scratch
from hdclust_gpu.clustering.scamp.columns import Columns, add_noise, restrict
from hdclust_gpu.clustering.scamp.cuts import MAX_CUTS, find_cuts
from hdclust_gpu.clustering.scamp.forest import Forest, search
from hdclust_gpu.clustering.scamp.preference import preference, select
from hdclust_gpu.clustering.scamp.walk import Rules


@dataclass(frozen=True)
class Plan:
    """What all iterations share, besides the data."""

    rules: Rules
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


def _multimodal(columns: Columns, rules: Rules) -> np.ndarray:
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
    columns: Columns, rules: Rules, annotated: np.ndarray, first: Forest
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
            count = find_cuts(x, rules.mode_limits, *dip_scratch(len(x)), ends)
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
    columns: Columns, plan: Plan, rng: np.random.Generator, engine: Engine | None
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
