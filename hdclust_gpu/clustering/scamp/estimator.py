"""SCAMP from a matrix to named clusters (section 3), and its estimator."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import ClusterMixin

from hdclust_gpu.backend import Array, Backend, Engine, FeatureBlock, Matrix, Seed, resolve_seed
from hdclust_gpu.backend.kernels.dip import dip_scan
from hdclust_gpu.backend.kernels.spread import spread_ties
from hdclust_gpu.backend.matrix import standardize_rows
from hdclust_gpu.backend.parallel.progress import track
from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.clustering.scamp.cuts import SHORT, SHORT_IN_PAPER, dip_limits
from hdclust_gpu.clustering.scamp.forest import SearchRules
from hdclust_gpu.clustering.scamp.iteration import (
    Ballot,
    Plan,
    count_votes,
    iterate,
    name_clusters,
    typical_cuts,
)
from hdclust_gpu.errors import check_choice, check_flag, check_integer, check_number, warn
from hdclust_gpu.estimator import Estimator
from hdclust_gpu.labels import number_by_size
from hdclust_gpu.screening.dip import dip_pvalue

_LARGE = 2**22  # Values from which an iteration is too long, and too large, for one task.
_LABEL = "SCAMP iterations"


@dataclass(frozen=True)
class ScampOptions:
    """The parameters of `SCAMP`, checked."""

    alpha: float = 0.25
    min_cluster_size: int = 25
    gamma: float = 4
    n_iter: int = 20
    n_candidates: int | None = None
    vote: str = "max"
    search: str = "random"
    published: bool = False

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha, 0, 1)
        check_integer("min_cluster_size", self.min_cluster_size, 10)
        check_number("gamma", self.gamma, 0, np.inf)
        check_integer("n_iter", self.n_iter, 1)
        if self.n_candidates is not None:
            check_integer("n_candidates", self.n_candidates, 1)
        check_choice("vote", self.vote, ("max", "runoff"))
        check_choice("search", self.search, ("random", "exhaustive"))
        check_flag("published", self.published)


@dataclass(frozen=True, eq=False)
class NamedClusters:
    """Outcome of `fit_scamp`. See `SCAMP` for the fields that it shares.

    Attributes
    ----------
    features : tuple of str
        The distinct name by which each feature is called.
    boundaries : tuple of ndarray
        Per feature, in its own units; empty for a feature that is in no cluster's name.
    dips, pvalues : ndarray of shape (n_features,)
        The dip test of each whole feature, with ties spread.
    doubtful_share : float
        The share of samples that are uncertain or in clusters below the least size.
    """

    labels: np.ndarray
    names: tuple[str, ...]
    confidence: np.ndarray
    levels: np.ndarray
    features: tuple[str, ...]
    boundaries: tuple[np.ndarray, ...]
    dips: np.ndarray
    pvalues: np.ndarray
    doubtful_share: float


class _Features(NamedTuple):
    """Per feature: sorted standard scores, their rows, and what else the whole column tells."""

    values: np.ndarray
    rows: np.ndarray
    means: np.ndarray
    deviations: np.ndarray
    n_distinct: np.ndarray
    mostly_tied: np.ndarray
    dips: np.ndarray


def _sort_features(backend: Backend, block: FeatureBlock, seed: int) -> tuple[Array, ...]:
    xp, n = backend.xp, block.values.shape[1]
    rows = xp.argsort(block.values, axis=1, kind="stable")
    values = xp.take_along_axis(block.values, rows, axis=1)
    units = xp.where(xp.maximum(values[:, -1], -values[:, 0]) > 1e280, 2.0**128, 1.0)
    values /= units[:, None]  # Exact, and keeps the sums of huge values finite.
    means, deviations = (units * each for each in standardize_rows(backend, values))
    n_distinct = 1 + (values[:, 1:] != values[:, :-1]).sum(axis=1)
    mostly_tied = (values[:, n // 2 :] == values[:, : n - n // 2]).any(axis=1)
    spread = values.copy()
    spread_ties(spread, block.features, seed)
    return (
        values,
        rows.astype(np.int32),
        means,
        deviations,
        n_distinct,
        mostly_tied,
        dip_scan(spread),
    )


def _distinct_names(given: Sequence[str] | np.ndarray | None, count: int) -> tuple[str, ...]:
    """Name features x0, x1, ... if they have no names or mere positions; tell repeats apart."""
    if given is None or list(given) == [str(place) for place in range(count)]:
        return tuple(f"x{place}" for place in range(count))
    uses = Counter(given)
    return tuple(f"{name}" + f" (x{place})" * (uses[name] > 1) for place, name in enumerate(given))


def _some(names: Sequence[str], chosen: np.ndarray) -> str:
    places = np.flatnonzero(chosen)
    listed = ", ".join(names[place] for place in places[:5]) + ", ..." * (len(places) > 5)
    return f"{len(places):,} feature{'s' * (len(places) > 1)} ({listed})"


def _warn_of_features(features: _Features, names: Sequence[str]) -> None:
    n = features.values.shape[1]
    constant = features.n_distinct == 1
    # Hundreds of levels, as in the channels of a cytometer, are as good as continuous.
    discrete = ~constant & (features.n_distinct < np.clip(0.05 * n, 6, 100))
    inflated = ~constant & ~discrete & features.mostly_tied
    if constant.all():
        warn("Every feature is constant, so all samples form one cluster.")
    elif constant.any():
        warn(f"SCAMP leaves out what is constant: {_some(names, constant)}.")
    if discrete.any():
        warn(
            f"There are few distinct values in {_some(names, discrete)}. SCAMP spreads ties over "
            "the gaps, so a binary feature splits only by chance, and a few equally common levels "
            "always do. Leave such features out, or cluster principal components."
        )
    if inflated.any():
        warn(
            f"One value, such as 0, fills over half of {_some(names, inflated)}. SCAMP splits it "
            "from the rest only if a gap lies between. For counts, cluster principal components."
        )


def _ballots(
    values: np.ndarray, rows: np.ndarray, plan: Plan, n_iter: int, engine: Engine
) -> list[Ballot]:
    """Spread iterations, or else the trees of each. The ballots are the same either way."""
    on_cluster = engine.cluster is not None and n_iter > 1
    if on_cluster or (n_iter >= engine.n_threads and values.size < _LARGE):
        results = engine.map(iterate, range(n_iter), values, rows, plan, label=_LABEL)
        return [Ballot(*result) for result in results]
    ballots = []
    with track(_LABEL, n_iter, engine.progress) as advance:
        for iteration in range(n_iter):
            ballots.append(Ballot(*iterate(None, iteration, values, rows, plan, engine)))
            advance(1)
    return ballots


def _pooled_boundaries(ballots: Sequence[Ballot]) -> list[np.ndarray]:
    counts = np.array([ballot.n_boundaries for ballot in ballots])
    cuts = np.concatenate([ballot.boundaries for ballot in ballots])
    return typical_cuts(counts.shape[1], np.nonzero(counts)[1], counts[counts > 0], cuts)


def _warn_of_collapse(ballots: Sequence[Ballot], n_clusters: int, pvalues: np.ndarray) -> None:
    n_barren = sum(bool(ballot.barren[0]) for ballot in ballots)
    if 4 * n_barren >= len(ballots):
        finding = (
            "found multimodal features but no candidate cluster "
            f"in {n_barren} of {len(ballots)} iterations"
        )
    elif n_clusters <= 1 and pvalues.min() * len(pvalues) < 0.01:
        finding = "found no clusters although some features are clearly multimodal"
    else:
        return
    warn(
        f"SCAMP {finding}. Groups split until they fall below min_cluster_size, by chance if "
        f"features are many (there are {len(pvalues):,}). Lower alpha to 0.01, screen the features "
        "first (for example with DipScreen), or lower min_cluster_size."
    )


def fit_scamp(
    matrix: Matrix,
    engine: Engine,
    options: ScampOptions,
    seed: int,
    feature_names: Sequence[str] | None = None,
) -> NamedClusters:
    """Cluster the samples of `matrix`. Names default to the matrix's own, or x0, x1, ..."""
    (n, p), size = matrix.shape, int(options.min_cluster_size)
    names = _distinct_names(matrix.feature_names if feature_names is None else feature_names, p)
    n_copies = 1 if n * p >= _LARGE else min(options.n_iter, engine.n_threads)
    require_memory(
        n * (p * (24 + 48 * n_copies) + 8 * options.n_iter),
        f"SCAMP on {n:,} samples x {p:,} features",
        "Select features first.",
    )
    features = _Features(*engine.map_features(_sort_features, matrix, seed))
    pvalues, varying = dip_pvalue(features.dips, n), np.flatnonzero(features.n_distinct > 1)
    if n < 2 * size:
        warn(
            f"X has {n} sample{'s' * (n > 1)}, too few for two clusters of min_cluster_size={size}"
            + (", so all form one cluster." if n < size else ".")
            + " Lower min_cluster_size (to 10 at least), or use IFPCA."
        )
    if n >= size:
        _warn_of_features(features, names)
    boundaries = [np.empty(0)] * p
    if n < size or not len(varying):
        return NamedClusters(
            np.zeros(n, np.int64), ("all samples",), np.ones(n), np.full((1, p), np.nan),
            names, tuple(boundaries), features.dips, pvalues, float(n < size),
        )  # fmt: skip

    limits = dip_limits(options.alpha, n, SHORT_IN_PAPER if options.published else SHORT)
    rules = SearchRules(*limits, size, options.search == "exhaustive", bool(options.published))
    plan = Plan(rules, float(options.gamma), int(options.n_candidates or 50 * len(varying)), seed)
    kept = varying if len(varying) < p else slice(None)
    ballots = _ballots(
        features.values[kept], features.rows[kept], plan, options.n_iter, engine.on_host()
    )
    winners, found, confidence = count_votes(ballots, options.vote)
    labels = number_by_size(winners)
    _, examples, sizes = np.unique(labels, return_index=True, return_counts=True)
    found = [found[winner] for winner in winners[examples] if winner >= 0]
    if n >= 2 * size:
        _warn_of_collapse(ballots, len(found), pvalues[varying])

    levels = np.full((len(found), p), np.nan)
    for cluster, label in enumerate(found):
        levels[cluster, [varying[column] for column, _ in label]] = [
            float(level) for _, level in label
        ]
    for feature, cuts in zip(varying, _pooled_boundaries(ballots), strict=True):
        if not np.isnan(levels[:, feature]).all():
            boundaries[feature] = features.means[feature] + features.deviations[feature] * cuts
    return NamedClusters(
        labels,
        tuple(name_clusters(found, [names[feature] for feature in varying])),
        confidence,
        levels,
        names,
        tuple(boundaries),
        features.dips,
        pvalues,
        float(sizes[(sizes < size) | (labels[examples] < 0)].sum() / n),
    )


class SCAMP(ClusterMixin, Estimator):
    """Find clusters, their number, and a name for each, such as "CD4 highest, CD8 lowest".

    Selective Clustering Annotated using Modes of Projections (Greene, Finak and Gottardo) cuts
    one multimodal feature at a time until groups are unimodal in every other feature. It
    suits many samples with a few tens of features whose groups separate along the axes.

    Parameters
    ----------
    alpha : float, default=0.25
        Level of the dip test that calls a feature multimodal. Use about 0.01 with hundreds of
        features.
    min_cluster_size : int, default=25
        Fewest samples in a candidate cluster; at least 10. The vote may leave smaller ones.
    gamma : float, default=4
        Each iteration moves each value by normal noise of ``1 / gamma`` local gaps.
    n_iter : int, default=20
        Iterations, each of which gives every sample one vote for a name.
    n_candidates : int, optional
        Leaves that each random search collects. The default is 50 per feature.
    vote : {"max", "runoff"}, default="max"
        "max" takes a sample's commonest name. "runoff" averages its leading names where none
        has a majority, and labels it -1 where none has a fifth of the votes.
    search : {"random", "exhaustive"}, default="random"
        "exhaustive" grows every tree, which is possible for a few features only.
    published : bool, default=False
        Where the paper and its authors' package differ, follow the paper: the 2-dip and 3-dip count
        modes below 400 values instead of up to 500, and every antimode of the taut string is cut,
        at its mean instead of its middle rank.
    backend : {"auto", "cpu", "gpu"}, default="auto"
        Where whole features are sorted and tested. Trees always grow on the CPU.
    n_jobs : int, default=-1
        Threads; -1 is every core. The result does not depend on it.
    random_state : int, Generator or None, default=None
        Seeds the noise and the search.
    progress : bool or "auto", default="auto"
        Whether long work shows a bar; "auto" does so in a terminal or notebook.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        Clusters from 0 by falling size; -1 is uncertain.
    n_clusters_ : int
    cluster_names_ : ndarray of str, shape (n_clusters,)
        Made from the columns of a DataFrame, or else from x0, x1, ...
    confidence_ : ndarray of shape (n_samples,)
        The share of iterations that gave the sample its commonest name. It measures
        agreement on the whole name, so it can be low where membership is clear.
    levels_ : ndarray of shape (n_clusters, n_features)
        The names as numbers, from 0 (lowest) to 1 (highest); NaN where a name omits a feature.
    boundaries_ : dict of str to ndarray
        For each feature in a name, the values that part its levels, in the units of `X`.
    doubtful_share_ : float
        The share of samples that are uncertain or in clusters below `min_cluster_size`.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Set when `X` has string column names.

    See Also
    --------
    cut_points : Where SCAMP would cut one vector.
    DipScreen : Selects features with more than one mode.
    ISSPC : Tight clusters and noise, in many samples.

    References
    ----------
    .. [1] E. Greene, G. Finak and R. Gottardo (2018). Selective clustering annotated using modes of
       projections. arXiv:1807.10328.
    .. [2] P. L. Davies and A. Kovac (2004). Densities, spectral densities and modality. Annals of
       Statistics 32, 1093-1136.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> from sklearn.datasets import load_iris
    >>> model = hd.SCAMP(n_iter=100, random_state=0).fit(load_iris(as_frame=True).data)
    >>> sorted(model.cluster_names_)[2]
    'petal length (cm) lowest, petal width (cm) lowest'
    """

    def __init__(
        self,
        alpha: float = ScampOptions.alpha,
        min_cluster_size: int = ScampOptions.min_cluster_size,
        gamma: float = ScampOptions.gamma,
        n_iter: int = ScampOptions.n_iter,
        n_candidates: int | None = None,
        vote: str = ScampOptions.vote,
        *,
        search: str = ScampOptions.search,
        published: bool = False,
        backend: str = "auto",
        n_jobs: int | None = -1,
        random_state: Seed = None,
        progress: bool | str = "auto",
    ) -> None:
        self.alpha = alpha
        self.min_cluster_size = min_cluster_size
        self.gamma = gamma
        self.n_iter = n_iter
        self.n_candidates = n_candidates
        self.vote = vote
        self.search = search
        self.published = published
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster `X`.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features)
            The values to work on, already transformed.
        y : None
            Ignored.
        """
        options = self._options(ScampOptions)
        found = fit_scamp(*self._prepare(X), options, resolve_seed(self.random_state))
        self.labels_ = found.labels
        self.n_clusters_ = len(found.names)
        self.cluster_names_ = np.array(found.names, dtype=object)
        self.confidence_ = found.confidence
        self.levels_ = found.levels
        self.boundaries_ = {
            name: cuts
            for name, cuts in zip(found.features, found.boundaries, strict=True)
            if len(cuts)
        }
        self.doubtful_share_ = found.doubtful_share
        return self
