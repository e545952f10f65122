"""The rotation test: any search, judged against the same search on rotated samples.

If the samples are one Gaussian, with any covariance, then a random rotation of the centred
samples leaves their law unchanged. Replicates made so account exactly for whatever the search
chose from the data, and no covariance is estimated.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

#: Replicates after each stage. The test stops at the first stage that decides it.
_STAGES = (19, 39, 79, 159, 319)
_TAIL_SHARE = 0.25
_MIN_TAIL = 12
_MIN_COUNT = 5  # With fewer replicates beyond a value, their count is too coarse a p-value.


def random_frame(n_samples: int, rank: int, rng: np.random.Generator, xp: Any = np) -> Any:
    """Return `rank` < `n_samples` centred orthonormal rows, uniform among all such frames.

    They are drawn on the host, so that one seed gives one frame in any array module `xp`.
    """
    draws = xp.asarray(rng.standard_normal((n_samples, rank)))
    frame, triangle = xp.linalg.qr(draws - draws.mean(axis=0))
    return (frame * xp.sign(triangle.diagonal())).T


def tail_pvalues(observed: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Return the chance that a new replicate reaches each of `observed`.

    It is (1 + count) / (1 + replicates) where several replicates reach the value. Beyond them
    it comes from an exponential fit to the largest replicates, and allows for the error of that
    fit: exact if the tail is exponential, and too large if it is lighter.
    """
    falling = np.sort(null)[::-1]
    counts = (falling >= observed[:, None]).sum(axis=1)
    n_tail = min(len(null) - 1, max(_MIN_TAIL, int(_TAIL_SHARE * len(null))))
    excess = max(float((falling[:n_tail] - falling[n_tail]).sum()), 1e-9)
    beyond = np.maximum(observed - falling[n_tail], 0.0)
    fitted = (n_tail + 1) * (1.0 + beyond / excess) ** -n_tail
    reached = np.where(counts >= _MIN_COUNT, 1 + counts, np.clip(fitted, counts, 1 + counts))
    return reached / (1 + len(null))


def simulate_until_decided(
    simulate: Callable[[range], np.ndarray],
    closest_call: Callable[[np.ndarray], tuple[float, float]],
) -> np.ndarray:
    """Return as many replicates as it takes to tell on which side of its cutoff a p-value is.

    `simulate` gives a row per replicate number. From such rows, `closest_call` gives the
    p-value and the cutoff on which the decision hangs.
    """
    replicates = simulate(range(_STAGES[0]))
    for total in _STAGES[1:]:
        pvalue, cutoff = closest_call(replicates)
        # About two standard errors of the log of a p-value, which grow as it shrinks.
        doubt = 2.0 * (1.0 - np.log(max(pvalue, cutoff))) / np.sqrt(len(replicates))
        if abs(np.log(max(pvalue, 1e-300) / cutoff)) > doubt:
            break
        replicates = np.concatenate([replicates, simulate(range(len(replicates), total))])
    return replicates
