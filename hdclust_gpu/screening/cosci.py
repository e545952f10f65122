"""COSCI (Banerjee, Mukherjee and Radchenko 2017): its score, and which features it keeps.

The score is Algorithm 1 of section 2. Its kernel is backend/kernels/cosci.py, and
tests/naive/screening.py has the algorithm as printed. Section 3 is in cosci_threshold.py and
section 4.3 in cosci_pairs.py. Ours are ties.py and what `published` turns off here.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdclust_gpu.backend import (
    Array,
    Backend,
    Engine,
    FeatureBlock,
    Matrix,
    Seed,
    as_matrix,
    open_engine,
)
from hdclust_gpu.backend.kernels.cosci import cosci_merge
from hdclust_gpu.backend.kernels.sort import sort_and_rescale
from hdclust_gpu.errors import InputError, check_choice, check_flag, check_number, warn
from hdclust_gpu.screening.cosci_pairs import (
    DIRECTIONS,
    DOMINANT,
    check_cost,
    find_candidates,
    score_pairs,
)
from hdclust_gpu.screening.cosci_threshold import (
    MIN_SCORES,
    can_fit,
    cosci_pvalues,
    critical_score,
    select_empirically,
)
from hdclust_gpu.screening.dip import dip_pvalue
from hdclust_gpu.screening.selection import (
    SECONDS_PER_VALUE,
    Pairs,
    Selection,
    benjamini_hochberg,
    keep_all,
    least_selected,
)
from hdclust_gpu.screening.ties import (
    TIES,
    SpreadScores,
    score_spread,
    spreading_seed,
)

#: The paper's threshold is the least that detects nothing in 100 samples of Gaussian noise.
SIMULATED_LEVEL = 0.01
_BEYOND_DOUBT = 1e-3  # The chance that Gaussian noise gives any feature such a score.


@dataclass(frozen=True)
class CosciOptions:
    """The options of `COSCI`, checked. With `published`, `ties` becomes "keep"."""

    threshold: str | float = "empirical"
    null_share: float = 0.9
    pairs: bool = False
    ties: str = "spread"
    fdr: float = 0.05
    candidates: Any = None
    max_pair_values: float = 1e10  # A few minutes on one core.
    published: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.threshold, str):
            rules = "empirical", "simulated", "fdr"
            check_choice("threshold, unless it is a number,", self.threshold, rules)
        else:
            check_number("threshold", self.threshold, 0, 0.5, closed=True)
        check_number("null_share", self.null_share, 0.5, 1, closed=True)
        check_number("fdr", self.fdr, 0, 1)
        check_choice("ties", self.ties, TIES)
        check_number("max_pair_values", self.max_pair_values, 1, np.inf, closed=True)
        advice = "To search the pairs of some features only, pass those as candidates."
        check_flag("pairs", self.pairs, advice)
        check_flag("published", self.published)
        if self.candidates is not None and not self.pairs:
            raise InputError("candidates restricts the search of pairs, so it needs pairs=True.")
        if self.published:
            if self.threshold == "fdr":
                raise InputError("threshold='fdr' is not in the paper. Drop it or published.")
            object.__setattr__(self, "ties", "keep")


def _cosci_block(backend: Backend, block: FeatureBlock) -> Array:
    return cosci_merge(sort_and_rescale(block.values), block.n_zeros)


def score_cosci(matrix: Matrix, engine: Engine) -> np.ndarray:
    """Return the score of Algorithm 1, with equal values starting as one cluster."""
    engine = engine.for_job(matrix, SECONDS_PER_VALUE["COSCI"] * matrix.n_stored)
    return engine.map_features(_cosci_block, matrix, packed=True, label="COSCI scores")


def cosci_scores(
    X: Any,
    ties: str = "keep",
    *,
    backend: str = "auto",
    n_jobs: int | None = -1,
    random_state: Seed = None,
    progress: bool | str = "auto",
) -> np.ndarray:
    """Score each feature by its largest merge under convex clustering (Banerjee et al. 2017).

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        Dense or sparse data, a DataFrame, an AnnData, or a CuPy or Dask array.
    ties : {"keep", "spread"}, default="keep"
        Equal values start as one cluster, so that on counts a frequent value passes for a
        cluster; or they are spread at random between the midpoints to their neighbours.
    backend : {"auto", "cpu", "gpu"}, default="auto"
        Where to compute. "auto" takes a GPU for data that is on one, or for work that gains.
    n_jobs : int, default=-1
        Threads; -1 is every core. The result does not depend on it.
    random_state : int, Generator or None, default=None
        Seeds the spreading. None is a fixed seed.
    progress : bool or "auto", default="auto"
        Whether long work shows a bar; "auto" does so in a terminal or notebook.

    Returns
    -------
    ndarray of shape (n_features,)
        The smaller side's share of the samples, from 0 to 0.5, in the most even merge whose
        result holds at least half of them. Constant features score 0.

    See Also
    --------
    COSCI : Selects features by their largest merge.
    ks_scores : The distance from a normal distribution, per feature.
    dip_test : A test for more than one mode, per feature.

    References
    ----------
    .. [1] T. Banerjee, G. Mukherjee and P. Radchenko (2017). Feature screening in large scale
       cluster analysis. Journal of Multivariate Analysis 161, 191-212.

    Examples
    --------
    >>> import numpy as np
    >>> import hdclust_gpu as hd
    >>> X = np.random.default_rng(0).normal(size=(1000, 50))
    >>> X[:500, 7] += 6
    >>> scores = hd.cosci_scores(X)
    >>> int(scores.argmax()), round(float(scores.max()), 1)
    (7, 0.5)
    """
    matrix, seed = as_matrix(X), spreading_seed(ties, random_state)
    engine = open_engine(backend, n_jobs, progress)
    if seed is None:
        return score_cosci(matrix, engine)
    return score_spread(matrix, engine, "COSCI", seed).scores


@dataclass(frozen=True, eq=False)
class Evidence:
    """The scores of all features and then of all pairs: one entry for each.

    Attributes
    ----------
    scores, plateau : ndarray of shape (n_features + n_pairs,)
    dip_pvalues : ndarray of the same shape
        0 where there is no plateau, since the dip is then not consulted.
    n_samples : int
    pairs : Pairs
        As the paper has them: where a feature alone does as well, its axis is the direction.
    """

    scores: np.ndarray
    plateau: np.ndarray
    dip_pvalues: np.ndarray
    n_samples: int
    pairs: Pairs

    @property
    def n_features(self) -> int:
        return len(self.scores) - len(self.pairs.scores)

    def per_feature(self, best: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Reduce the entries that credit each feature: its own, and those of its pairs."""
        reduced = values[: self.n_features].copy()
        for side in 0, 1:
            credited = np.abs(self.pairs.loadings[:, 1 - side]) < DOMINANT
            best.at(reduced, self.pairs.features[credited, side], values[len(reduced) :][credited])
        return reduced

    def looks(self) -> np.ndarray:
        """Return how many directions could have credited each feature."""
        per_pair = np.count_nonzero(np.abs(DIRECTIONS[:, 1]) < DOMINANT)
        return 1 + per_pair * np.bincount(self.pairs.features.ravel(), minlength=self.n_features)

    def joint_pairs(self, passed: np.ndarray) -> Pairs:
        """Return the pairs among the entries `passed` that credit both features, best first."""
        joint = (np.abs(self.pairs.loadings) < DOMINANT).all(axis=1)
        pairs = self.pairs[passed[self.n_features :] & joint]
        return pairs[np.argsort(-pairs.scores, kind="stable")]


def gather_evidence(
    matrix: Matrix,
    engine: Engine,
    seed: int | None,
    candidates: np.ndarray,
    *,
    standardize: bool = True,
) -> Evidence:
    """Score each feature and each pair of `candidates`. Ties are spread unless `seed` is None."""
    n_samples, n_features = matrix.shape
    if seed is None:
        zeros = np.zeros(n_features)
        alone = SpreadScores(score_cosci(matrix, engine), zeros > 0, zeros, zeros > 0)
    else:
        alone = score_spread(matrix, engine, "COSCI", seed).warn_if_flattened(matrix)
    varying = candidates[alone.scores[candidates] > 0]
    pairs, dips = score_pairs(matrix, engine, varying, alone.plateau, seed, standardize)

    side = alone.scores[pairs.features].argmax(axis=1)
    leader = pairs.features[np.arange(len(side)), side]
    on_axis = alone.scores[leader] >= pairs.scores
    loadings = np.where(on_axis[:, None], np.eye(2)[side], pairs.loadings)
    pairs = Pairs(pairs.features, loadings, np.maximum(alone.scores[leader], pairs.scores))
    flat = np.where(on_axis, alone.plateau[leader], alone.plateau[pairs.features].any(axis=1))
    plateau = np.concatenate([alone.plateau, flat])
    dips = np.concatenate([alone.dips, np.where(on_axis, alone.dips[leader], dips)])
    dip_pvalues = np.zeros(len(dips))
    if plateau.any():
        distinct, places = np.unique(dips[plateau], return_inverse=True)
        pieces = np.array_split(distinct, len(distinct) // 10_000 + 1)  # Bounds the scratch.
        dip_pvalues[plateau] = np.concatenate([dip_pvalue(x, n_samples) for x in pieces])[places]
    scores = np.concatenate([alone.scores, pairs.scores])
    return Evidence(scores, plateau, dip_pvalues, n_samples, pairs)


def _warn_of_too_few(what: str) -> None:
    warn(
        f"The empirical threshold needs at least {MIN_SCORES} features with varied scores, but "
        f"{what}, so the simulated threshold is used. Pass threshold='simulated' to ask for it."
    )


def _empirical(
    evidence: Evidence, pvalues: np.ndarray, options: CosciOptions
) -> tuple[np.ndarray, str]:
    """Return the entries that pass, and the rule used. `pvalues` are under Gaussian noise.

    Scores of plateaus would swamp the fitted null, so those need a dip discovery instead.
    """
    dips = evidence.dip_pvalues.copy()
    dips[evidence.n_features :] *= len(DIRECTIONS)
    confirmed = benjamini_hochberg(np.minimum(dips, 1), evidence.plateau, options.fdr)
    passed = (pvalues <= SIMULATED_LEVEL) & (confirmed | ~evidence.plateau)
    smooth = (evidence.scores > 0) & ~evidence.plateau
    if can_fit(scores := evidence.scores[smooth]):
        chosen, best = (
            select_empirically(scores, options.null_share, options.published),
            scores.argmax(),
        )
        missed = not chosen[best] and pvalues[smooth][best] * evidence.n_features <= _BEYOND_DOUBT
        if options.published or not missed:
            passed[smooth] = chosen
            return passed, "empirical"
        warn(
            f"The empirical threshold takes even a score of {scores[best]:.2f} for noise, most "
            f"likely because over {1 - options.null_share:.0%} of the scores show clusters. The "
            "simulated threshold is used instead; a lower null_share is the other cure."
        )
    elif smooth.any():
        _warn_of_too_few(
            f"{len(scores):,} vary without heavy ties, with {len(set(scores))} distinct score(s)"
        )
    return passed, "simulated"


def apply_threshold(evidence: Evidence, options: CosciOptions) -> Selection:
    """Select features by one of the four rules."""
    n_samples, entries, threshold, fdr = (
        evidence.n_samples,
        evidence.scores,
        options.threshold,
        options.fdr,
    )
    # The paper holds pairs to the threshold of single features.
    looks = np.ones(evidence.n_features) if options.published else evidence.looks()
    adjusted = np.maximum(cosci_pvalues(entries, n_samples), evidence.dip_pvalues)
    adjusted *= np.append(looks, looks[evidence.pairs.features[:, 0]])  # Bonferroni's bound.
    scores = evidence.per_feature(np.maximum, entries)
    pvalues = np.minimum(1.0, evidence.per_feature(np.minimum, adjusted))

    rule = threshold if isinstance(threshold, str) else "fixed"
    passed = adjusted <= SIMULATED_LEVEL
    if rule == "fixed":
        passed = (entries >= float(threshold)) & (entries > 0)
    elif rule == "fdr":
        discoveries = benjamini_hochberg(pvalues, scores > 0, fdr)
        passed = adjusted <= pvalues[discoveries].max(initial=0.0)
    elif rule == "empirical":
        passed, rule = _empirical(evidence, adjusted, options)

    level = fdr if rule == "fdr" else SIMULATED_LEVEL
    if rule in ("simulated", "fdr") and critical_score(level, n_samples) == np.inf:
        warn(
            f"With {n_samples:,} sample(s), no COSCI score is rare under Gaussian noise, so all "
            "features are kept. Pass a number as the threshold to select some."
        )
        return keep_all(scores, pvalues)

    cut = float(threshold) if rule == "fixed" else least_selected(entries, passed)
    if rule == "simulated":
        cut = critical_score(level / looks.min(), n_samples)
    support = evidence.per_feature(np.logical_or, passed)
    return Selection(scores, pvalues, support, cut, rule, evidence.joint_pairs(passed))


def screen_cosci(
    matrix: Matrix, engine: Engine, options: CosciOptions, seed: Seed = None
) -> Selection:
    """Score and select features."""
    n_samples, n_features = matrix.shape
    paired = find_candidates(options.candidates, matrix) if options.pairs else np.empty(0, np.int64)
    check_cost(len(paired), n_samples, options.max_pair_values)
    n_scores = n_features + len(paired) * (len(paired) - 1) // 2
    if options.threshold == "empirical" and n_scores < MIN_SCORES:
        _warn_of_too_few(f"X has {n_features}")
        options = replace(options, threshold="simulated")

    seed = spreading_seed(options.ties, seed)
    evidence = gather_evidence(matrix, engine, seed, paired, standardize=not options.published)
    selection = apply_threshold(evidence, options)
    return selection.warn_if_empty("COSCI", "Rank features by score, or pass a lower threshold.")
