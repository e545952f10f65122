"""The jobs that begin with a screen: screening alone, and clustering into a given number."""

from dataclasses import replace
from typing import Any

import numpy as np

from hdclust_gpu.backend.matrix import Standardized
from hdclust_gpu.backend.matrix.transformed import Transform, transformed
from hdclust_gpu.errors import warn
from hdclust_gpu.pipeline.outcome import NARROW, TREE_OPTIONS, Outcome, Work
from hdclust_gpu.report.text import count
from hdclust_gpu.screening.cosci import CosciOptions, screen_cosci
from hdclust_gpu.screening.dip import DipOptions, screen_dip
from hdclust_gpu.screening.ks import KSOptions, screen_ks, select_by_ks
from hdclust_gpu.screening.selection import Selection
from hdclust_gpu.significance.profiles import cluster_profiles

_SCORES = {"ks": "KS", "cosci": "COSCI", "dip": "dip"}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "ks": {"threshold": "hc", "normalize": "mean"},
    "cosci": {
        "threshold": "empirical",
        "null_share": 0.9,
        "fdr": 0.05,
        "ties": "spread",
        "pairs": False,
    },
    "dip": {"fdr": 0.05, "ties": "spread"},
}
_NEAR_THE_LIMIT = 0.45  # Higher Criticism keeps at most half of the features.


def _select(work: Work, screen: str, options: dict[str, Any]) -> Selection:
    """Run the screen. If a default has to give way, `options` is changed to what was used."""
    own = {name: options[name] for name in _DEFAULTS[screen]}
    if screen == "dip":
        return screen_dip(work.matrix, work.engine, DipOptions(**own), work.settings.seed)
    if screen == "cosci":
        return screen_cosci(work.matrix, work.engine, CosciOptions(**own), work.settings.seed)
    found = screen_ks(work.matrix, work.engine, KSOptions(**own))
    swamped = found.rule == "hc" and found.support.mean() >= _NEAR_THE_LIMIT
    if swamped and work.counts is None and "normalize" not in work.settings.options:
        robust = select_by_ks(found.scores, work.matrix.shape[0], KSOptions("hc", "median"))
        if robust.support.sum() < found.support.sum() / 2:
            work.say(
                "A few very high scores swamp their mean, so the median matches them to the null."
            )
            options["normalize"] = "median"
            return robust
    return found


def screen_features(work: Work, method: str) -> Outcome:
    options = work.settings.with_options(method, **_DEFAULTS[method])
    work.say(f"Ranked the features by their {_SCORES[method]} score.")
    if work.counts is not None and method == "ks":
        warn(
            "On counts, the KS score is highest for rarely seen features, whether or not they "
            "carry clusters. Prefer --method dip, or the markers that 'hdclust run' reports."
        )
    elif work.counts is not None:
        # Scaling breaks the ties, and the gap above 0 would then pass for a valley in all noise.
        work.say("The score was taken of the logged counts without scaling, to keep their ties.")
        logged = transformed(work.counts, Transform("log"))
        logged.feature_names = work.feature_names
        work = replace(work, matrix=logged)
    selection = _select(work, method, options)
    labels = np.zeros(work.matrix.shape[0], dtype=np.int64)
    details: dict[str, Any] = {"rule": selection.rule}
    if options.get("pairs"):
        details["pairs"] = work.feature_names[selection.pairs.features]
    return Outcome(method, labels, _SCORES[method], selection, options, details=details)


def _cluster_on(
    work: Work, method: str, score: str, selection: Selection, options: dict[str, Any]
) -> Outcome:
    from hdclust_gpu.clustering.ifpca import IFPCAOptions, fit_ifpca
    from hdclust_gpu.significance.audit import audit_codes

    matrix, engine, settings = work.matrix, work.engine, work.settings
    chosen = IFPCAOptions(n_clusters=settings.n_clusters or 1, clusterer=options["clusterer"])
    found = fit_ifpca(matrix, engine, chosen, settings.seed, selection)
    selection = found.selection
    if matrix.shape[1] <= NARROW:
        # As they were clustered; one wide feature would hide the rest.
        matrix = Standardized(matrix)
    profiles = cluster_profiles(matrix, found.labels, engine)
    test = work.tree_test(options)
    tree = audit_codes(
        matrix, engine, test, settings.seed, found.labels, merge=False, profiles=profiles
    )
    details = {"rule": selection.rule}
    return Outcome(
        method,
        found.labels,
        score,
        selection,
        options,
        tree.splits,
        details=details,
        profiles=profiles,
    )


def _doubt(outcome: Outcome) -> float:
    """The sum of the splits' p-values; one too small to test counts as 1."""
    return float(np.nan_to_num([split.pvalue for split in outcome.splits], nan=1.0).sum())


def cluster_with_count(work: Work, method: str) -> Outcome:
    """Screen, make the clusters that were asked for, and test each split on all features."""
    settings, n_features = work.settings, work.matrix.shape[1]
    screen, clusterer = ("ks", "pca") if method == "ifpca" else ("cosci", "kmeans")
    defaults = {**_DEFAULTS[screen], "clusterer": clusterer, **TREE_OPTIONS}
    own_threshold = "threshold" in settings.options
    if method == "ifpca" and n_features <= NARROW and not own_threshold:
        defaults |= {"threshold": 0.0, "clusterer": "kmeans"}
        work.say(f"With {NARROW} features or fewer there is no noise to screen out: all are used.")
    options = settings.with_options(method, **defaults)
    alpha = work.tree_test(options).alpha
    work.say(
        f"Method: {'IF-PCA' if method == 'ifpca' else 'COSCI, then k-means,'} for the "
        f"{count(settings.n_clusters or 1, 'cluster')} asked for; SigClust tests each split on "
        "all features."
    )
    if work.counts is not None and method == "cosci":
        warn("On counts, COSCI can take the gap above 0 for clusters. The method 'auto' is safer.")

    selection = _select(work, screen, options)
    everything = replace(selection, support=np.ones(n_features, bool), threshold=np.inf, rule="all")
    screened = _cluster_on(work, method, _SCORES[screen], selection, options)
    may_choose = work.counts is not None and settings.method == "auto" and not own_threshold
    if not (may_choose and any(split.pvalue > alpha for split in screened.splits)):
        return screened
    # SigClust on all features is valid for any labels, so it may choose between them.
    unscreened = _cluster_on(work, method, _SCORES[screen], everything, options)
    if _doubt(unscreened) >= _doubt(screened):
        return screened
    work.say(
        "The KS scores of counts favour rarely seen features, and here those gave unsupported "
        "clusters. All features gave better supported ones, which are reported."
    )
    return unscreened
