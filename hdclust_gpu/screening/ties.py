"""Ours: tied values, which COSCI and the dip would take for clusters, spread over their gaps.

The rule is that of SCAMP's equation 3.9.
"""

from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Array, Backend, Engine, FeatureBlock, Matrix, Seed, resolve_seed
from hdclust_gpu.backend.kernels.cosci import cosci_merge
from hdclust_gpu.backend.kernels.dip import dip_scan
from hdclust_gpu.backend.kernels.sort import sort_and_rescale
from hdclust_gpu.backend.kernels.spread import LONG_RUN, score_outlines, spread_ties
from hdclust_gpu.errors import check_choice, warn
from hdclust_gpu.screening.selection import SECONDS_PER_VALUE

TIES = ("keep", "spread")
#: A feature has a plateau if one value fills this share of its samples, and at least five.
_PLATEAU_SHARE = 0.05
_PLATEAU_SAMPLES = 5


def spreading_seed(ties: str, random_state: Seed) -> int | None:
    """Check `ties`; return None to keep ties, or else the seed, which is fixed by default."""
    check_choice("ties", ties, TIES)
    seed = resolve_seed(0 if random_state is None else random_state)
    return seed if ties == "spread" else None


@dataclass(frozen=True, eq=False)
class SpreadScores:
    """Per feature: the score, whether it has a plateau, and if so its dip and if it is binary.

    A frequent value is spread into a flat stretch. That has no valley, yet it breaks into large
    pieces at random: Poisson(0.1) noise has a median COSCI score of 0.26 at every n. The dip's
    null is the flat law, so the dip can tell such a score from one that clusters cause.
    """

    scores: np.ndarray
    plateau: np.ndarray
    dips: np.ndarray
    two_valued: np.ndarray

    def warn_if_flattened(self, matrix: Matrix) -> "SpreadScores":
        if self.two_valued.any():
            first = int(self.two_valued.argmax())
            name = (
                f"column {first}" if matrix.feature_names is None else matrix.feature_names[first]
            )
            warn(
                f"{self.two_valued.sum():,} feature(s) take only two values (the first is {name}). "
                "Spreading their ties leaves no gap between the two, so they look like noise. "
                "If such features mark groups, use ties='keep'."
            )
        return self


def _has_run(rows: Array, length: int) -> Array:
    return (rows[:, length - 1 :] == rows[:, : 1 - length]).any(axis=1)


def _score_block(
    backend: Backend, block: FeatureBlock, cosci: bool, seed: int
) -> tuple[Array, ...]:
    xp, rows = backend.xp, sort_and_rescale(block.values)
    least = max(_PLATEAU_SAMPLES, int(np.ceil(_PLATEAU_SHARE * (rows.shape[1] + block.n_zeros))))
    if block.n_zeros or (rows.shape[1] >= LONG_RUN and _has_run(rows, LONG_RUN).any()):
        arguments = backend.to_host(rows), block.n_zeros, block.features, seed, cosci
        scores, dips, longest, n_distinct = score_outlines(*arguments)
        plateau = longest >= least
        return scores if cosci else dips, plateau, dips, plateau & (n_distinct == 2)

    plateau = _has_run(rows, least)
    tied = bool(plateau.any())
    two_valued = plateau & ((rows[:, 1:] != rows[:, :-1]).sum(axis=1) == 1) if tied else plateau
    spread_ties(rows, block.features, seed)
    dips = dip_scan(rows) if tied or not cosci else xp.zeros(len(rows))
    return cosci_merge(rows) if cosci else dips, plateau, dips, two_valued


def _engine_for(score: str, matrix: Matrix, engine: Engine) -> Engine:
    engine = engine.on_host() if matrix.sparse else engine  # Outlines are drawn there.
    return engine.for_job(matrix, SECONDS_PER_VALUE[score] * matrix.n_stored)


def score_spread(matrix: Matrix, engine: Engine, score: str, seed: int) -> SpreadScores:
    """Give each feature its "COSCI" or "dip" score."""
    scores, plateau, dips, two_valued = _engine_for(score, matrix, engine).map_features(
        _score_block, matrix, score == "COSCI", seed, packed=True, label=f"Computing {score} scores"
    )
    return SpreadScores(scores, plateau & (scores > 0), dips, two_valued)


def _kept_block(backend: Backend, block: FeatureBlock) -> tuple[Array, Array]:
    rows = sort_and_rescale(block.values)
    if block.n_zeros:
        found = score_outlines(backend.to_host(rows), block.n_zeros, block.features, None, False)
        return found[1], found[2] > 1
    tied = _has_run(rows, 2)
    return dip_scan(rows), tied


def dips_with_ties_kept(matrix: Matrix, engine: Engine) -> tuple[np.ndarray, np.ndarray]:
    """Return each feature's dip, and whether it has a tie."""
    engine = _engine_for("dip", matrix, engine)
    return engine.map_features(_kept_block, matrix, packed=True, label="Dip tests")
