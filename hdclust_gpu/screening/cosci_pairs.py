"""COSCI on projections of pairs of features (section 4.3 of Banerjee et al. 2017)."""

from typing import Any

import numpy as np

from hdclust_gpu.backend import Array, Backend, Engine, FeatureBlock, Matrix, stream
from hdclust_gpu.backend.kernels.cosci import cosci_merge
from hdclust_gpu.backend.kernels.dip import dip_scan
from hdclust_gpu.backend.kernels.sort import sort_and_rescale
from hdclust_gpu.backend.kernels.spread import spread_ties
from hdclust_gpu.backend.matrix import standardize_rows
from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.screening.selection import NO_PAIRS, SECONDS_PER_VALUE, Pairs

#: Twenty directions round the circle are ten lines, of which two are the features themselves.
_ANGLES = np.pi / 10 * np.array([1, 2, 3, 4, 6, 7, 8, 9])
DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
#: A feature with so large a loading is credited alone, as in the paper.
DOMINANT = 0.95
_BYTES_PER_PAIR = 200  # Its features, loadings, score and p-value, with their working copies.


def find_candidates(candidates: Any, matrix: Matrix) -> np.ndarray:
    """Return the rising positions of features given by position, by name or by a mask."""
    n_features = matrix.shape[1]
    if candidates is None:
        return np.arange(n_features)
    given = np.asarray(candidates)
    if given.dtype.kind in "OUT" and given.ndim == 1:
        names = [] if matrix.feature_names is None else matrix.feature_names.tolist()
        wanted = set(map(str, given))
        if unknown := sorted(wanted.difference(names)):
            raise InputError(
                f"candidates names {len(unknown):,} feature(s) that X does not have, such as "
                f"{unknown[0]!r}. Give column names of X, or positions counted from 0."
            )
        given = np.flatnonzero([name in wanted for name in names])
    elif given.dtype.kind == "b" and given.shape == (n_features,):
        given = np.flatnonzero(given)
    positions = given.dtype.kind in "iu" and given.ndim == 1
    if not (positions and ((given >= 0) & (given < n_features)).all() and len(set(given)) > 1):
        raise InputError(
            f"candidates must pick at least 2 of the {n_features:,} features, by names, by "
            "positions counted from 0, or by a mask with one entry per feature."
        )
    return np.unique(given)


def check_cost(n_candidates: int, n_samples: int, max_values: float) -> None:
    """Refuse a search that would project more than `max_values` values, or not fit in memory."""
    n_pairs = n_candidates * (n_candidates - 1) // 2
    each = len(DIRECTIONS) * n_samples
    if n_pairs * each > max_values:
        seconds = n_pairs * each * SECONDS_PER_VALUE["COSCI"]
        unit, size = ("hours", 3600) if seconds > 7200 else ("minute(s)", 60)
        fitting = int((1 + np.sqrt(1 + 8 * max_values / each)) / 2)
        raise InputError(
            f"The {n_pairs:,} pairs of {n_candidates:,} features need {n_pairs * each:.1e} "
            f"projected values, roughly {max(1, seconds / size):,.0f} {unit} on one core, and "
            f"max_pair_values is {max_values:.1e}. Restrict candidates to at most {fitting:,} "
            "features, or raise max_pair_values."
        )
    require_memory(
        16 * n_candidates * n_samples + _BYTES_PER_PAIR * n_pairs,
        f"A search of the pairs of {n_candidates:,} features",
        "Restrict candidates to fewer features.",
    )


def _prepare(
    backend: Backend, block: FeatureBlock, names: np.ndarray, seed: int | None, standardize: bool
) -> Array:
    """Spread the ties of each feature, leaving its samples in place, and standardise it."""
    values, xp = block.values, backend.xp
    if seed is not None:
        features = names[block.features]
        rows = xp.arange(len(values))[:, None]
        # Tied samples get their draws in a random order; in a common one, features would correlate.
        shuffles = [stream(seed, feature).permutation(values.shape[1]) for feature in features]
        order = backend.asarray(np.array(shuffles), np.int64)
        order = order[rows, xp.argsort(values[rows, order], axis=1, kind="stable")]
        rising = backend.asarray(values[rows, order])
        spread_ties(rising, features, seed)
        values[rows, order] = rising
    if standardize:  # Ours: otherwise every direction follows the wider feature.
        standardize_rows(backend, values)
    else:
        values *= 0.5  # So that no projection overflows.
    return values


def _members(pairs: np.ndarray) -> np.ndarray:
    """Return the two features of each pair, in the order (0, 1), (0, 2), (1, 2), (0, 3), ..."""
    second = ((1 + np.sqrt(1 + 8 * pairs)) / 2).astype(np.int64)
    return np.column_stack([pairs - second * (second - 1) // 2, second])


def _score_pairs(
    backend: Backend, pairs: range, rows: np.ndarray, plateau: np.ndarray
) -> tuple[Array, Array, Array]:
    """Return each pair's best score and direction; and the dip there, if it has a plateau."""
    xp = backend.xp
    members = _members(np.arange(pairs.start, pairs.stop))
    needed, places = np.unique(members.ravel(), return_inverse=True)
    both = backend.asarray(rows[needed])[backend.asarray(places.reshape(-1, 2), np.int64)]
    directions = backend.asarray(DIRECTIONS)
    projections = both[:, :1] * directions[:, :1]
    projections += both[:, 1:] * directions[:, 1:]
    projections = sort_and_rescale(backend.asarray(projections.reshape(-1, rows.shape[1])))
    scores = cosci_merge(projections)
    best = scores.reshape(len(pairs), -1).argmax(axis=1)
    chosen = best + len(DIRECTIONS) * xp.arange(len(pairs))
    dips = dip_scan(projections[chosen]) if plateau[needed].any() else xp.zeros(len(pairs))
    return scores[chosen], best, dips


def score_pairs(
    matrix: Matrix,
    engine: Engine,
    candidates: np.ndarray,
    plateau: np.ndarray,
    seed: int | None,
    standardize: bool,
) -> tuple[Pairs, np.ndarray]:
    """Score all pairs of `candidates` off their axes; also return the dips of `_score_pairs`."""
    if len(candidates) < 2:
        return NO_PAIRS, np.empty(0)
    rows = engine.map_features(
        _prepare, matrix.subset(features=candidates), candidates, seed, standardize
    )
    n_pairs = len(rows) * (len(rows) - 1) // 2
    each = len(DIRECTIONS) * matrix.shape[0]
    engine = engine.for_job(matrix, n_pairs * each * SECONDS_PER_VALUE["COSCI"])
    scores, best, dips = engine.map_ranges(
        _score_pairs,
        range(n_pairs),
        rows,
        plateau[candidates],
        values_each=2 * each,
        label="Scoring pairs",
    )
    return Pairs(candidates[_members(np.arange(n_pairs))], DIRECTIONS[best], scores), dips
