"""Scores of features whose ties are spread, with what spreading may have done to them."""

from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Array, Backend, Engine, FeatureBlock, Matrix
from hdclust_gpu.backend.kernels.cosci import cosci_merge
from hdclust_gpu.backend.kernels.dip import dip_scan
from hdclust_gpu.backend.kernels.spread import spread_ties
from hdclust_gpu.errors import warn
from hdclust_gpu.screening.ties import sorted_rows

#: A feature has a plateau if one value fills this share of its samples, and at least five.
_PLATEAU_SHARE = 0.05
_PLATEAU_SAMPLES = 5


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
