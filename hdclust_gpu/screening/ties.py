"""Ours: tied values, which COSCI and the dip would take for clusters, spread over their gaps.

The rule is that of SCAMP's equation 3.9.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Array, Backend, Engine, FeatureBlock, Matrix, Seed, resolve_seed
from hdclust_gpu.backend.kernels.cosci import cosci_merge
from hdclust_gpu.backend.kernels.dip import dip_scan
from hdclust_gpu.backend.kernels.sort import sort_rows
from hdclust_gpu.backend.kernels.spread import spread_ties
from hdclust_gpu.errors import check_choice, warn

TIES = ("keep", "spread")
#: A feature has a plateau if one value fills this share of its samples, and at least five.
_PLATEAU_SHARE = 0.05
_PLATEAU_SAMPLES = 5


def spreading_seed(ties: str, random_state: Seed) -> int | None:
    """Check `ties`; return None to keep ties, or else the seed, which is fixed by default."""
    check_choice("ties", ties, TIES)
    seed = resolve_seed(0 if random_state is None else random_state)
    return seed if ties == "spread" else None


def _with_zeros(backend: Backend, stored: Array, n_zeros: int) -> Array:
    """Put the zeros that were left out back into sorted rows."""
    xp = backend.xp
    width = stored.shape[1]
    rows = xp.zeros((len(stored), width + n_zeros))
    rows[:, :width] = xp.minimum(stored, 0.0)
    rows[:, n_zeros:] += xp.maximum(stored, 0.0)
    return rows


def sorted_rows(backend: Backend, block: FeatureBlock, seed: int | None) -> Iterator[Array]:
    """Yield the features of `block` as whole sorted rows, spread unless `seed` is None.

    A packed block comes in pieces, since with its zeros it may be far larger than a batch.
    """
    sort_rows(block.values)
    n_features, width = block.values.shape
    step = max(1, backend.batch_values() // (width + block.n_zeros))
    for start in range(0, n_features, step):
        rows = block.values[start : start + step]
        if block.n_zeros:
            rows = _with_zeros(backend, rows, block.n_zeros)
        if seed is not None:
            spread_ties(rows, block.features[start : start + step], seed)
        yield rows


def score_sorted(
    backend: Backend, block: FeatureBlock, kernel: Callable[[Array], Array], seed: int | None
) -> Array:
    """The task that gives `kernel(rows)` for the `sorted_rows` of a block, packed or not."""
    return backend.xp.concatenate([kernel(rows) for rows in sorted_rows(backend, block, seed)])


@dataclass(frozen=True, eq=False)
class SpreadScores:
    """Per feature: the score, whether it has a plateau, and if so its dip.

    A frequent value is spread into a flat stretch. That has no valley, yet it breaks into large
    pieces at random: Poisson(0.1) noise has a median COSCI score of 0.26 at every n. The dip's
    null is the flat law, so the dip can tell such a score from one that clusters cause.
    """

    scores: np.ndarray
    plateau: np.ndarray
    dips: np.ndarray


def _survey(backend: Backend, block: FeatureBlock, seed: int, score: str) -> tuple[Array, ...]:
    xp = backend.xp
    pieces, start = [], 0
    for rows in sorted_rows(backend, block, None):
        n_rows, n_samples = rows.shape
        gap = max(_PLATEAU_SAMPLES, int(np.ceil(_PLATEAU_SHARE * n_samples))) - 1
        plateau = (rows[:, gap:] == rows[:, :-gap]).any(axis=1)
        tied = bool(plateau.any())
        two_valued = plateau & ((rows[:, 1:] != rows[:, :-1]).sum(axis=1) == 1) if tied else plateau
        spread_ties(rows, block.features[start : start + n_rows], seed)
        dips = dip_scan(rows) if tied or score == "dip" else xp.zeros(n_rows)
        pieces.append((dips if score == "dip" else cosci_merge(rows), plateau, dips, two_valued))
        start += n_rows
    return tuple(xp.concatenate(field) for field in zip(*pieces, strict=True))


def score_spread(matrix: Matrix, engine: Engine, score: str, seed: int) -> SpreadScores:
    """Give each feature its "COSCI" or "dip" score, and warn of those that spreading flattens."""
    scores, plateau, dips, two_valued = engine.map_features(
        _survey, matrix, seed, score, packed=True, label=f"Computing {score} scores"
    )
    if two_valued.any():
        first = int(two_valued.argmax())
        name = f"column {first}" if matrix.feature_names is None else matrix.feature_names[first]
        warn(
            f"{two_valued.sum():,} feature(s) take only two values (the first is {name}). "
            "Spreading their ties leaves no gap between the two, so they look like noise. "
            "If such features mark groups, use ties='keep'."
        )
    return SpreadScores(scores, plateau & (scores > 0), dips)
