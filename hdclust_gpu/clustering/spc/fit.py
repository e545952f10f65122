"""SPC and ISSPC from a matrix to labels and a model, with our warnings of misleading data."""

from dataclasses import asdict, dataclass, field, replace

import numpy as np

from hdclust_gpu.backend import Engine, Matrix, stream
from hdclust_gpu.backend.parallel.progress import track
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.clustering.spc.choice import ContrastTest, choose_solution
from hdclust_gpu.clustering.spc.gaussians import (
    Assigner,
    Background,
    DiagonalRule,
    Moments,
    fit_background,
    group,
    host_moments,
    relabel,
    rows_within,
)
from hdclust_gpu.clustering.spc.isspc import (
    ISSPCOptions,
    Rounds,
    SPCOptions,
    path_limit,
    tight_clusters,
)
from hdclust_gpu.clustering.spc.path import Solution, solution_path
from hdclust_gpu.clustering.spc.refine import FullRule, RefinedRounds, frozen_rule
from hdclust_gpu.errors import InputError, warn
from hdclust_gpu.labels import number_by_size

# These three only decide on warnings.
_FEW_FEATURES = 10
_SPREAD_RATIO = 10
_COARSE_STEP = 0.5  # The gap between values, in standard deviations.
_CURE = "Rare clusters need a larger subsample_size, and those of under 40 samples need SPC. "


def _repeated_share(data: np.ndarray, background: Background) -> float:
    """Return the share of rows that repeat another, by a random projection of each."""
    unit = np.sqrt(background.precisions(background.variance))
    keys = np.einsum("ij,j->i", data, stream(0).normal(size=len(unit)) * unit)
    keys.sort()
    return float(np.count_nonzero(keys[1:] == keys[:-1]) / len(keys))


def check_data(
    data: np.ndarray, n_rows: int, background: Background, options: SPCOptions, min_features: int
) -> bool:
    """Warn of what may spoil the result, and tell whether there is enough to cluster."""
    if n_extreme := len(data) - n_rows:
        warn(
            f"{n_extreme:,} sample(s) lie further from a feature's 1%-99% range than ten times "
            "its width. They are called noise and left out of all estimates. If they are not "
            "errors, transform the data, for example by a logarithm."
        )
    spreads = np.sqrt(background.variance[background.varying])
    if n_rows <= options.noise_size or len(spreads) < min_features:
        warn(
            f"All samples are called noise: a cluster needs more than {options.noise_size} "
            f"samples and {min_features} varying feature(s), but the data has {n_rows} and "
            f"{len(spreads)}."
        )
        return False
    options.tight_features_needed(len(spreads))
    if len(spreads) < _FEW_FEATURES:
        warn(
            f"Only {len(spreads)} feature(s) vary. Below {_FEW_FEATURES}, noise overlaps the "
            "clusters, so expect some of it inside them and some clusters to be missed."
        )
    if not options.standardize and spreads.max() > _SPREAD_RATIO * spreads.min():
        warn(
            f"The spreads of the features differ {spreads.max() / spreads.min():,.0f}-fold, so "
            "the widest decide the clusters. Unless that is meant, use standardize=True."
        )
    if np.median(background.step[background.varying] / spreads) > _COARSE_STEP and n_rows >= 20:
        warn(
            "Most features take only a few distinct values. Ties look like tight clusters, so "
            "groups may be split; use the values before rounding if you have them."
        )
    elif (share := _repeated_share(data, background)) > 0.5:
        warn(
            f"{share:.0%} of the samples repeat another. Repeats look like tight clusters, so "
            "groups may be split; cluster the distinct samples instead."
        )
    return True


def check_outcome(n_clusters: int, background: Background, options: SPCOptions, cure: str) -> None:
    """Warn of the two results that are easily over-read."""
    if n_clusters == 0:
        needed = options.tight_features_needed(int(background.varying.sum()))
        warn(
            f"No cluster was found, so all samples are noise. A cluster must be tight in {needed} "
            f"feature(s): if many are irrelevant, select features or lower min_tight_features. "
            f"{cure}Groups that differ in one feature only are a task for COSCI or SCAMP."
        )
    elif n_clusters == 1:
        warn(
            "Only one cluster was found. That is no evidence of groups: a single population "
            "with dependent features gives the same result."
        )


@dataclass(frozen=True, eq=False)
class ClusterModel:
    """Clusters in the order of their labels, and the rule for new samples if there are any."""

    background: Background
    moments: Moments
    rule: DiagonalRule | FullRule | None
    assign_noise: bool

    def predict(self, matrix: Matrix, engine: Engine) -> np.ndarray:
        """Return the label of each sample by the likelihood ratio, with frozen estimates."""
        assigner = Assigner(engine.dense(matrix, "Prediction"), engine)
        labels = np.full(matrix.shape[0], -1, dtype=np.int64)
        rows = rows_within(assigner.data, self.background.low, self.background.high)
        if isinstance(self.rule, FullRule):
            labels[rows] = self.rule.label(assigner, rows)
        elif self.rule is not None:
            labels[rows] = assigner.label(rows, self.rule)
        self.place_noise(assigner, labels)
        return labels

    def place_noise(self, assigner: Assigner, labels: np.ndarray) -> None:
        """If that was asked for, change the label of each noise sample to its nearest cluster."""
        if self.assign_noise and len(self.moments):
            noise = np.flatnonzero(labels < 0)
            labels[noise] = assigner.label(
                noise, DiagonalRule.nearest(self.background, self.moments.means)
            )


@dataclass(frozen=True, eq=False)
class SolutionPath:
    """Every solution of SPC, from many small clusters to one. Arrays have a row per solution.

    Attributes
    ----------
    labels : ndarray of shape (n_solutions, n_samples)
        Before the variance test. Clusters of at most `noise_size` samples are -1.
    n_fused : ndarray of int
        The number of distinct centres, those of noise included.
    penalties, concavities : ndarray
        The paper's lambda, in the units of the data (standardised if that was asked), and delta.
    scores : ndarray
        The penalised log-likelihood after the variance test, relative to all noise.
    chosen : int or None
        The first solution of highest score; None if no score is above 0. With `published`, the
        first with the most clusters; None if the test of variances leaves none of them.
    """

    labels: np.ndarray = field(repr=False)
    n_fused: np.ndarray
    penalties: np.ndarray
    concavities: np.ndarray
    scores: np.ndarray
    chosen: int | None


@dataclass(frozen=True, eq=False)
class TightClusters:
    """The outcome of `fit_spc` or `fit_isspc`.

    Attributes
    ----------
    labels : ndarray of shape (n_samples,)
        Clusters from 0 by falling size, and -1 for noise that has not been assigned.
    noise : ndarray of bool
        Which samples were found to be noise, whether assigned afterwards or not.
    model : ClusterModel
        Estimated without the noise.
    path : SolutionPath or None
        That of SPC.
    """

    labels: np.ndarray = field(repr=False)
    noise: np.ndarray = field(repr=False)
    model: ClusterModel = field(repr=False)
    path: SolutionPath | None = field(default=None, repr=False)

    @property
    def n_clusters(self) -> int:
        return len(self.model.moments)

    @property
    def noise_share(self) -> float:
        return float(self.noise.mean())


def finish(
    assigner: Assigner,
    n_rows: int,
    clusters: list[np.ndarray],
    background: Background,
    options: ISSPCOptions,
) -> TightClusters:
    """Number `clusters`, which were found among `n_rows` usable rows, and fit their model."""
    labels = np.full(len(assigner.data), -1)
    for cluster, rows in enumerate(clusters):
        labels[rows] = cluster
    clusters = group(np.arange(len(labels)), number_by_size(labels), len(clusters))
    found = _fit(assigner, n_rows, clusters, background, options)
    if options.assign_noise and clusters:
        # The noise that each cluster gains can change their order by size.
        order = np.argsort(-np.bincount(found.labels), kind="stable")
        found = _fit(assigner, n_rows, [clusters[place] for place in order], background, options)
    return found


def _fit(
    assigner: Assigner,
    n_rows: int,
    clusters: list[np.ndarray],
    background: Background,
    options: ISSPCOptions,
) -> TightClusters:
    labels = np.full(len(assigner.data), -1, dtype=np.int64)
    for cluster, rows in enumerate(clusters):
        labels[rows] = cluster
    moments = host_moments(assigner.data, clusters)
    rule: DiagonalRule | FullRule | None = None
    if clusters and options.covariance == "full":
        rule = FullRule.estimate(assigner, clusters, n_rows, background, options.threshold)
    elif clusters:
        rule = frozen_rule(moments, n_rows, background, options.threshold)
    model, noise = ClusterModel(background, moments, rule, options.assign_noise), labels < 0
    model.place_noise(assigner, labels)
    return TightClusters(labels, noise, model)


def _trace(points: np.ndarray, omega: float, engine: Engine) -> list[Solution]:
    """Return the whole path, and show the share of fusions made as progress."""
    solutions, before = [], len(points)
    with track("Fusing samples", len(points) - 1, engine.progress) as advance:
        for solution in solution_path(points, omega):
            solutions.append(solution)
            n_fused = int(solution.labels.max()) + 1
            advance(before - n_fused)
            before = n_fused
    return solutions


def _check_contrast(clusters: list[np.ndarray], contrast: ContrastTest) -> None:
    # Only the ratio: SPC's clusters may be too small for any excess to be significant.
    if n_weak := np.count_nonzero(~contrast.passes(clusters, min_excess=0)):
        warn(
            f"{n_weak} of the {len(clusters)} cluster(s) hold hardly more samples than independent "
            "features would put there, so skewed features or one dominant group may explain "
            "them. ISSPC tests for that."
        )


def fit_spc(matrix: Matrix, engine: Engine, options: SPCOptions, seed: int = 0) -> TightClusters:
    """Return the best solution of SPC's path, with the path. Row order and `seed` do not matter."""
    n_samples, n_features = matrix.shape
    if n_samples > (limit := path_limit(n_features)):
        raise InputError(
            f"SPC's time grows with the square of the samples: with {n_features:,} features it "
            f"takes at most {limit:,}, but there are {n_samples:,}. Use ISSPC (--method isspc), "
            "which runs it on subsamples."
        )
    assigner = Assigner(engine.dense(matrix, "SPC"), engine)
    # Sweeps and sums both depend on the order of the rows, so they get a canonical one.
    order = np.lexsort(assigner.data.T[::-1])
    data = assigner.data[order]
    background, rows = fit_background(data, options.standardize, options.published)
    solutions: list[Solution] = []
    if check_data(data, len(rows), background, options, min_features=1):
        solutions = _trace(background.scaled(data[rows]), options.omega, engine)
    clusters, scores = choose_solution(data, rows, solutions, background, options)
    chosen = int(scores.argmax()) if solutions else 0
    if solutions and options.published:  # Lines 6 to 11 of Algorithm 1.
        counts = [(np.bincount(each.labels) > options.noise_size).sum() for each in solutions]
        chosen = int(np.argmax(counts))
        clusters, _ = tight_clusters(data, rows, solutions[chosen].labels, background, options)
    if solutions:
        check_outcome(len(clusters), background, options, "")
    if clusters:
        _check_contrast(clusters, ContrastTest(data, rows, background, engine, seed=0))

    labels = np.full((len(solutions), n_samples), -1, dtype=np.int64)
    for place, solution in enumerate(solutions):
        large = np.bincount(solution.labels) > options.noise_size
        labels[place, order[rows]] = relabel(solution.labels, large)
        labels[place] = number_by_size(labels[place])
    unit = 1.0 if options.standardize else background.scale.max()
    path = SolutionPath(
        labels,
        np.array([solution.labels.max() + 1 for solution in solutions], dtype=np.int64),
        np.array([solution.penalty * unit for solution in solutions]),
        np.array([solution.concavity for solution in solutions]),
        scores,
        chosen if clusters else None,
    )
    clusters = [order[members] for members in clusters]
    for_prediction = ISSPCOptions(**asdict(options))
    return replace(finish(assigner, len(rows), clusters, background, for_prediction), path=path)


def fit_isspc(matrix: Matrix, engine: Engine, options: ISSPCOptions, seed: int) -> TightClusters:
    """Return tight clusters and noise. One seed gives one result, whatever the threads."""
    n_samples, n_features = matrix.shape
    if min(options.subsample_size or 0, n_samples) > (limit := path_limit(n_features)):
        raise InputError(
            f"With {n_features:,} features, subsample_size can be at most {limit:,}, but it is "
            f"{options.subsample_size:,}. Ten samples of the smallest cluster are enough."
        )
    assigner = Assigner(engine.dense(matrix, "ISSPC"), engine)
    clusters: list[np.ndarray] = []
    with single_threaded_libraries():
        background, rows = fit_background(assigner.data, options.standardize, options.published)
        # The contrast test shuffles features against each other, which takes two.
        if check_data(assigner.data, len(rows), background, options, 2 if options.refine else 1):
            rounds = RefinedRounds if options.refine else Rounds
            clusters = rounds(assigner, rows, background, options, seed).run()
            check_outcome(len(clusters), background, options, _CURE)
        return finish(assigner, len(rows), clusters, background, options)
