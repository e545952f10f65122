"""Each method behind one signature, and the choice among them.

A method's module is imported when it is used: together they take longer to load than a small
job takes to run.
"""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from hdclust_gpu.errors import warn
from hdclust_gpu.estimator import encode_labels
from hdclust_gpu.pipeline.outcome import Outcome, Work
from hdclust_gpu.pipeline.transformed import Transform, transformed
from hdclust_gpu.report.text import count
from hdclust_gpu.screening.cosci import screen_cosci
from hdclust_gpu.screening.ks_threshold import ks_pvalues
from hdclust_gpu.screening.screens import screen_dip, screen_ks
from hdclust_gpu.screening.selection import Selection
from hdclust_gpu.significance.audit import assess_clusters
from hdclust_gpu.significance.profiles import cluster_profiles
from hdclust_gpu.significance.tree import TreeTest

_NARROW = 50  # Features; up to here, IF-PCA does not screen and SCAMP's defaults work.
_TALL = 500
_UNEQUAL_SPREADS = 10
_SCREENS: dict[str, tuple[str, dict[str, Any]]] = {
    "ks": ("KS", {"threshold": "hc", "normalize": "mean"}),
    "dip": ("dip", {"fdr": 0.05, "ties": "spread"}),
    "cosci": (
        "COSCI",
        {
            "threshold": "empirical",
            "null_share": 0.9,
            "fdr": 0.05,
            "ties": "spread",
            "pairs": False,
        },
    ),
}
_TREE_OPTIONS = {"covariance": TreeTest.covariance, "n_sim": TreeTest.n_sim}


def _select(work: Work, screen: str, options: dict[str, Any]) -> Selection:
    options = {name: options[name] for name in _SCREENS[screen][1]}
    if screen == "ks":
        return screen_ks(work.matrix, work.engine, **options)
    select = screen_dip if screen == "dip" else screen_cosci
    return select(work.matrix, work.engine, **options, random_state=work.settings.seed)


def _every_feature(work: Work) -> Selection:
    """KS scores, for a method that does not screen."""
    found = screen_ks(work.matrix, work.engine, 0.0, normalize=None)
    return replace(found, threshold=np.inf, rule="all")


def _tree_test(work: Work, options: dict[str, Any]) -> TreeTest:
    own = {name: options[name] for name in (*_TREE_OPTIONS, "min_size") if name in options}
    return TreeTest(work.settings.alpha, work.settings.seed, **own)


def _screen(work: Work, method: str) -> Outcome:
    score, defaults = _SCREENS[method]
    options = work.settings.with_options(method, **defaults)
    work.say(f"Ranked the features by their {score} score.")
    if work.counts is not None and method == "ks":
        warn(
            "On counts, the KS score is highest for rarely seen features, whether or not they "
            "carry clusters. Prefer --method dip, or the markers that 'hdclust run' reports."
        )
    elif work.counts is not None:
        # Scaling breaks the ties, and the gap above 0 would then pass for a valley in all noise.
        work.say("The score was taken of the logged counts without scaling, to keep their ties.")
        logged = transformed(work.counts, Transform("log"), work.engine.on_host().backend)
        work = replace(work, matrix=logged)
    selection = _select(work, method, options)
    labels = np.zeros(work.matrix.shape[0], dtype=np.int64)
    details: dict[str, Any] = {"rule": selection.rule}
    if options.get("pairs"):
        details["pairs"] = work.feature_names[selection.pairs.features]
    return Outcome(method, labels, score, selection, options, details=details)


def _with_count(work: Work, method: str) -> Outcome:
    """Screen, make the clusters that were asked for, and test each split on all features."""
    from hdclust_gpu.clustering import ifpca

    screen = "ks" if method == "ifpca" else "cosci"
    score, defaults = _SCREENS[screen]
    defaults = {**defaults, "clusterer": "pca" if method == "ifpca" else "kmeans", **_TREE_OPTIONS}
    if (
        method == "ifpca"
        and work.matrix.shape[1] <= _NARROW
        and "threshold" not in work.settings.options
    ):
        defaults |= {"threshold": 0.0, "clusterer": "kmeans"}
        work.say(f"With {_NARROW} features or fewer there is no noise to screen out: all are used.")
    options = work.settings.with_options(method, **defaults)
    ifpca.check_clusterer(options["clusterer"], work.matrix.shape[0])
    test, n_clusters = _tree_test(work, options), work.settings.n_clusters or 1
    work.say(
        f"Method: {'IF-PCA' if method == 'ifpca' else 'COSCI, then k-means,'} for the "
        f"{count(n_clusters, 'cluster')} asked for; SigClust tests each split on all features."
    )
    if work.counts is not None and method == "cosci":
        warn("On counts, COSCI can take the gap above 0 for clusters. The method 'auto' is safer.")
    selection = _select(work, screen, options)

    def cluster_on(support: np.ndarray) -> Outcome:
        selected = work.matrix.subset(features=np.flatnonzero(support))
        found = ifpca.partition(selected, n_clusters, options["clusterer"], work.engine, test.seed)
        tree = assess_clusters(work.matrix, found.labels, test, work.engine, merge=False)
        threshold = selection.threshold if (support == selection.support).all() else np.inf
        used = replace(selection, support=support, threshold=threshold)
        details = {"rule": selection.rule if np.isfinite(threshold) else "all"}
        return Outcome(method, tree.labels, score, used, options, tree.splits, details=details)

    everything = np.ones_like(selection.support)
    screened = cluster_on(ifpca.support_or_all(selection.support, everything))
    free_hand = work.settings.method == "auto" and "threshold" not in work.settings.options
    if (
        work.counts is not None
        and free_hand
        and any(s.pvalue > test.alpha for s in screened.splits)
    ):
        # SigClust on all features is valid for any labels, so it may choose between them.
        unscreened = cluster_on(everything)
        if _doubt(unscreened) < _doubt(screened):
            work.say(
                "The KS scores of counts favour rarely seen features, and here those gave "
                "unsupported clusters. All features gave better supported ones, which are reported."
            )
            return unscreened
    return screened


def _doubt(outcome: Outcome) -> float:
    """The sum of the splits' p-values; one too small to test counts as 1."""
    return float(np.nan_to_num([split.pvalue for split in outcome.splits], nan=1.0).sum())


def _rotation(work: Work, method: str) -> Outcome:
    from hdclust_gpu.clustering.divisive import find_clusters

    settings = work.settings
    options = settings.with_options(method)
    work.say(
        "Method: split while a rotation test, which allows for feature selection, finds groups."
    )
    found = find_clusters(work.matrix, work.engine, alpha=settings.alpha, seed=settings.seed)
    pvalues = ks_pvalues(found.scores, work.matrix.shape[0], None)
    selection = Selection(found.scores, pvalues, found.support, np.inf, "all")
    return Outcome(method, found.labels, "KS", selection, options, tuple(found.splits))


def _scamp(work: Work, method: str) -> Outcome:
    from hdclust_gpu.clustering.scamp.clusters import Settings, scamp_clusters
    from hdclust_gpu.clustering.scamp.wide import is_wide, narrow

    matrix, names, seed = work.matrix, list(work.feature_names), work.settings.seed
    Settings(**work.settings.with_options(method, **asdict(Settings())))  # Before the long work.
    narrowed = narrow(matrix, work.engine, names, seed) if is_wide(*matrix.shape) else None
    if narrowed is not None:
        matrix, names = narrowed.matrix, narrowed.names
        work.say(narrowed.step)
    options = work.settings.with_options(
        method, **asdict(narrowed.settings if narrowed else Settings())
    )
    work.say("Method: SCAMP, which cuts features at their valleys and names each cluster.")
    found = scamp_clusters(matrix, work.engine, Settings(**options), seed, names)

    used = np.array([len(cuts) > 0 for cuts in found.boundaries])
    boundaries = {found.features[j]: found.boundaries[j] for j in np.flatnonzero(used)}
    scored = found.dips, found.pvalues, used
    if narrowed is not None:
        scored = narrowed.dips.statistic, narrowed.dips.pvalue, narrowed.support
    return Outcome(
        method,
        found.labels,
        "dip",
        Selection(*scored, np.inf, "all"),
        options,
        cluster_names=found.names,
        per_sample={
            "name": np.array([*found.names, "uncertain"], dtype=object)[found.labels],
            "confidence": found.confidence,
        },
        details={"doubtful_share": found.doubtful_share, "boundaries": boundaries},
    )


def _spc(work: Work, method: str) -> Outcome:
    from hdclust_gpu.clustering.spc import SPC, Settings, isspc, spc

    matrix, engine = work.matrix, work.engine
    spreads = cluster_profiles(matrix, np.zeros(matrix.shape[0], np.int64), engine).deviations
    defaults = asdict(Settings(standardize=bool(spreads.max() > _UNEQUAL_SPREADS * spreads.min())))
    if method == "spc":
        defaults = {name: defaults[name] for name in defaults if name in SPC().get_params()}
    options = work.settings.with_options(method, **defaults)
    if options["standardize"] and defaults["standardize"]:
        work.say(f"Standardised the features, whose spreads differ over {_UNEQUAL_SPREADS}-fold.")
    work.say(f"Method: {method.upper()}, which finds tight clusters and calls the rest noise.")
    chosen = Settings(**options)
    if method == "spc":
        found = spc(matrix, engine, chosen)[0]
    else:
        found = isspc(matrix, engine, chosen, work.settings.seed)
    return Outcome(
        method,
        found.labels,
        "KS",
        _every_feature(work),
        options,
        per_sample={"noise": found.noise} if chosen.assign_noise else {},
        details={"noise_share": found.noise_share},
    )


def _shc(work: Work, method: str) -> Outcome:
    from hdclust_gpu.significance.shc import cluster_hierarchically

    defaults = {"linkage": "ward", "metric": "euclidean", "min_size": TreeTest.min_size}
    options = work.settings.with_options(method, **defaults, **_TREE_OPTIONS)
    work.say("Method: SHC, a hierarchical tree cut where SigClust finds no further split.")
    tree, _ = cluster_hierarchically(
        work.matrix, _tree_test(work, options), work.engine, options["linkage"], options["metric"]
    )
    return Outcome(method, tree.labels, "KS", _every_feature(work), options, tree.splits)


def _audit(work: Work, method: str) -> Outcome:
    options = work.settings.with_options(method, **_TREE_OPTIONS)
    assert work.given is not None
    unlabelled = np.array([label is None or label == "-1" for label in work.given.tolist()])
    given = np.where(unlabelled, -1, work.given)
    codes, names = encode_labels(given, len(given), noise=True)
    work.say(
        f"Joined the {count(len(names), 'given cluster')} into a tree; SigClust tests it from the "
        "root on all features, and what is not supported is merged."
    )
    tree = assess_clusters(work.matrix, codes, _tree_test(work, options), work.engine, merge=True)
    return Outcome(method, tree.labels, "KS", _every_feature(work), options, tree.splits)


def _choose(work: Work) -> str:
    """Pick a method by the shape of the data, and say why."""
    from hdclust_gpu.screening.dip import feature_dips

    (n_samples, n_features), settings = work.matrix.shape, work.settings
    if settings.n_clusters is not None:
        return "ifpca"
    if n_features > _NARROW or n_samples < _TALL or work.counts is not None:
        shape = "wide" if n_features > _NARROW else "small" if n_samples < _TALL else "counts"
        work.say(f"The data is {shape}, which suits the rotation test. (--method overrides this.)")
        return "rotation"
    # SCAMP tests nothing, and would cut up flat noise; so it needs firm evidence of a valley.
    pvalues = feature_dips(work.matrix, work.engine, "spread", settings.seed).pvalue
    multimodal = np.min(pvalues) * n_features <= settings.alpha / 10
    work.say(
        f"The data is tall and narrow, and {'some' if multimodal else 'no'} feature is clearly "
        f"multimodal, which suits {'SCAMP' if multimodal else 'the rotation test'}. "
        "(--method overrides this.)"
    )
    return "scamp" if multimodal else "rotation"


_METHODS: dict[str, Callable[[Work, str], Outcome]] = {
    "rotation": _rotation,
    "ifpca": _with_count,
    "cosci": _with_count,
    "scamp": _scamp,
    "spc": _spc,
    "isspc": _spc,
    "shc": _shc,
    "audit": _audit,
}


def apply(work: Work) -> Outcome:
    method = _choose(work) if work.settings.method == "auto" else work.settings.method
    return (_screen if work.settings.task == "screen" else _METHODS[method])(work, method)
