"""Which features IF-PCA keeps: p-values of the KS scores, and Higher Criticism."""

import numpy as np

from hdclust_gpu.errors import check_choice, check_number, warn
from hdclust_gpu.screening.ks_null import ks_table
from hdclust_gpu.screening.selection import Selection

_NULL_LEVELS = (np.arange(20_000) + 0.5) / 20_000


def check_ks_rule(normalize: str | None, threshold: str | float) -> None:
    check_choice("normalize", normalize, ("mean", "median", "lower-half", None))
    if isinstance(threshold, str):
        check_choice("threshold, unless it is a number,", threshold, ("hc",))
    else:
        check_number("threshold", threshold, 0, np.inf, closed=True)


def _centre_and_spread(scores: np.ndarray, normalize: str) -> tuple[float, float]:
    if normalize == "median":
        centre = np.median(scores)
        return centre, np.median(np.abs(scores - centre))
    if normalize == "lower-half":
        scores = np.sort(scores)[: (len(scores) + 1) // 2]
    return scores.mean(), scores.std(ddof=min(1, len(scores) - 1))


def ks_pvalues(scores: np.ndarray, n_samples: int, normalize: str | None) -> np.ndarray:
    """Return the null's upper tail at each score, after matching the scores to the null.

    Scores with no spread cannot be matched, and are taken as they are.
    """
    table = ks_table()
    if normalize is not None:
        centre, spread = _centre_and_spread(scores, normalize)
        if spread > 1e-12 * centre:
            null = table.quantile(_NULL_LEVELS, n_samples)
            null_centre, null_spread = _centre_and_spread(null, normalize)
            scores = null_centre + (scores - centre) * (null_spread / spread)
    return table.pvalue(scores, n_samples)


def higher_criticism_count(pvalues: np.ndarray, n_samples: int) -> int:
    """Return how many features Higher Criticism keeps (equation 1.11); 0 if no count qualifies."""
    n_features = len(pvalues)
    least = np.sort(pvalues)[: n_features // 2]
    share = np.arange(1, len(least) + 1) / n_features
    excess = share - least
    criticism = excess / np.sqrt(np.maximum(np.sqrt(n_samples) * excess, 0) + share)
    eligible = least > np.log(n_features) / n_features
    return int(np.where(eligible, criticism, -np.inf).argmax()) + 1 if eligible.any() else 0


def select_by_ks(
    scores: np.ndarray, n_samples: int, normalize: str | None, threshold: str | float
) -> Selection:
    """Apply Higher Criticism, or a fixed threshold on the raw scores. Constants take no part."""
    varying = np.flatnonzero(scores > 0)
    pvalues, support = np.ones(len(scores)), np.zeros(len(scores), dtype=bool)
    if len(varying) and n_samples > 2:
        pvalues[varying] = ks_pvalues(scores[varying], n_samples, normalize)
    if not isinstance(threshold, str):
        support[varying] = scores[varying] >= threshold
        return Selection(scores, pvalues, support, float(threshold), "fixed")
    if not len(varying):
        return Selection(scores, pvalues, support, np.inf, "hc")

    count = higher_criticism_count(pvalues[varying], n_samples) if n_samples > 2 else 0
    if count == 0:
        warn(
            f"Higher Criticism finds no threshold among {len(varying):,} feature(s) of "
            f"{n_samples:,} sample(s), so all are kept. It needs many features, most of them noise."
        )
    kept = varying[np.argsort(-scores[varying], kind="stable")[: count or None]]
    support[kept] = True
    return Selection(scores, pvalues, support, float(scores[kept[-1]]), "hc" if count else "all")
