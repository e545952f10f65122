"""What a missing value means: a gap to fill, or a feature that a whole group of samples lacks."""

import numpy as np

from hdclust_gpu.backend import Backend, Engine, FeatureBlock, Matrix, stream
from hdclust_gpu.findings import MIN_SIZE
from hdclust_gpu.pipeline.guards import spaced

_MOST_SAMPLES, _MOST_VALUES, _MOST_SEEDS = 1000, 2**23, 300
_ALIKE = 0.7  # The correlation of two patterns of gaps that share half of their variance.
_N_BANDS = 5
_RARELY = 0.25
#: Features are faint if they exceed under a third of those that were seen; by chance, a half.
_FAINT = 1 / 3
#: Standard deviations below the median: just under the least of a few thousand values.
_BELOW = 4


def _quartiles(backend: Backend, block: FeatureBlock) -> np.ndarray:
    values = backend.to_host(block.values)
    ordered = np.sort(np.where(np.isfinite(values), values, np.nan), axis=1)
    places = (np.isfinite(values).sum(axis=1, keepdims=True) - 1) * np.array([0.25, 0.5, 0.75])
    ends = (np.take_along_axis(ordered, f(places).astype(int), 1) for f in (np.floor, np.ceil))
    return np.mean(list(ends), axis=0)


def fill_values(matrix: Matrix, lacked: np.ndarray, logged: bool, engine: Engine) -> np.ndarray:
    """Return each feature's median or, where a group `lacked` it, a value below those measured.

    `logged` says that the logarithm will be taken.
    """
    low, median, high = engine.beside(matrix).map_features(_quartiles, matrix, finite=False).T
    spreads = _BELOW / 1.349  # The quartiles of a normal law are 1.349 deviations apart.
    if logged:
        ratios = (1 + np.maximum(low, 0)) / (1 + np.maximum(high, 0))
        return np.where(lacked, median * ratios**spreads, median)
    return np.where(lacked, median - spreads * (high - low), median)


def _unit_columns(gaps: np.ndarray) -> np.ndarray:
    centred = gaps - gaps.mean(axis=0, dtype=np.float32)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-9)


def _shared_patterns(gaps: np.ndarray) -> list[np.ndarray]:
    """Return the sets of samples that many more features lack together than by chance."""
    counts = gaps.sum(axis=0)
    gaps = gaps[:, np.minimum(counts, len(gaps) - counts) >= MIN_SIZE - 1]
    if gaps.shape[1] < MIN_SIZE:
        return []
    unit, seeds = _unit_columns(gaps), spaced(gaps.shape[1], _MOST_SEEDS)
    alike = unit[:, seeds].T @ unit >= _ALIKE
    by_chance = (stream(0).permuted(unit[:, seeds], axis=0).T @ unit >= _ALIKE).sum(axis=1).max()
    patterns = []
    while (sizes := alike.sum(axis=1)).max() >= MIN_SIZE + 2 * by_chance:
        members = alike[sizes.argmax()].copy()
        patterns.append(gaps[:, members].mean(axis=1) > 0.5)
        alike[:, members] = False
    return patterns


def lacked_by_groups(matrix: Matrix, engine: Engine) -> np.ndarray:
    """Mark the features that one set of samples lacks, though it was measured deeply enough.

    A shallow run loses its faintest features, and more of them with every step down. So the
    features must not be faint, and the same samples must have most others that are as abundant, and
    about as many of all the rest as the other samples do.
    """
    n_samples, n_features = matrix.shape
    samples = spaced(n_samples, min(_MOST_SAMPLES, max(100, _MOST_VALUES // n_features)))
    rows = engine.beside(matrix).rows(matrix.subset(samples), np.float64, finite=False)
    gaps = ~np.isfinite(values := engine.backend.to_host(rows))
    lacked = np.zeros(n_features, dtype=bool)
    if not (patterns := _shared_patterns(gaps)):
        return lacked
    levels = np.where(gaps, 0, values).sum(axis=0) / np.maximum((~gaps).sum(axis=0), 1)
    bands = np.argsort(np.argsort(levels, kind="stable")) * _N_BANDS // n_features
    unit = _unit_columns(gaps)
    for group in (group for group in patterns if 0 < group.sum() < len(group)):
        members = _unit_columns(group[:, None])[:, 0] @ unit >= _ALIKE
        inside = gaps[group].mean(axis=0)
        excess = inside - gaps[~group].mean(axis=0)
        seen = np.sort(levels[inside < 0.5])
        faint = np.searchsorted(seen, levels[members]).sum() <= _FAINT * len(seen) * members.sum()
        if not faint and excess[~members].sum() < excess[members].sum() / 2:
            sizes, others, absent = (
                np.bincount(bands, weights, _N_BANDS)
                for weights in (None, ~members, inside * ~members)
            )
            lacked |= members & ((others > sizes / 2) & (absent < _RARELY * others))[bands]
    return lacked
