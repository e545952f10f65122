"""The answer in a few plain lines, for the terminal, the notebook and the top of the page."""

from collections import Counter
from itertools import chain, zip_longest

import numpy as np
import pandas as pd

from hdclust_gpu.findings import Findings, Split
from hdclust_gpu.report.text import (
    cluster_set,
    count,
    feature_names,
    p_equals,
    percent,
    plain,
    probability,
    series,
)

METHOD_NAMES = {
    "rotation": "Divisive search with a rotation test",
    "ifpca": "IF-PCA",
    "cosci": "COSCI",
    "scamp": "SCAMP",
    "spc": "SPC",
    "isspc": "ISSPC",
    "shc": "SHC",
    "audit": "Audit of given clusters",
    "ks": "KS",
    "dip": "Dip test",
}
#: The methods that are told how many clusters to make.
TOLD_K = ("ifpca", "cosci")
#: The methods that select features. The others cluster on all that they are given.
SELECTING = ("rotation", *TOLD_K)
#: The columns of `samples` that clusters are compared with, and what the page calls them.
LABEL_COLUMNS = {"given": "given cluster", "known": "known class", "batch": "batch"}
_UNTESTING = ("scamp", "spc", "isspc")
_N_NAMES = 5


def answer(findings: Findings) -> list[str]:
    """Say what was found, the headline first. The lines are plain text, not markup."""
    if findings.task == "screen":
        return _screening(findings)
    parts = _headline, _merges, _support, _gradient, _subsample, _features, _doubt, _agreement
    return [line for part in parts if (line := part(findings))]


def cluster_sizes(findings: Findings) -> np.ndarray:
    """Return the number of samples in each cluster."""
    return np.bincount(findings.labels[findings.labels >= 0])


def selects_features(findings: Findings) -> bool:
    """Tell whether the column `selected` is a choice that the method made."""
    return findings.task == "screen" or findings.method in SELECTING


def best_scored(findings: Findings) -> np.ndarray:
    """Return the positions of all features: the selected first, then by falling score."""
    scores = np.nan_to_num(findings.features["score"].to_numpy(float), nan=-np.inf)
    return np.lexsort((-scores, ~findings.features["selected"].to_numpy(bool)))


def scored_features(findings: Findings) -> np.ndarray:
    """Return the positions of the features that were not left out, by falling score."""
    scores = findings.features["score"].to_numpy(float)
    used = np.flatnonzero(np.isfinite(scores) & (findings.features["reason"] == "").to_numpy(bool))
    return used[np.argsort(-scores[used], kind="stable")]


def marker_positions(findings: Findings) -> np.ndarray:
    """Return the position in `features` of each row of `markers`."""
    names = findings.features["feature"]
    first = pd.Series(np.arange(len(names)), index=names)[~names.duplicated().to_numpy()]
    return first.loc[findings.markers["feature"]].to_numpy()


def leading_features(findings: Findings) -> list[int]:
    """Return the features that tell the clusters apart, taking each cluster's in turn."""
    if findings.n_clusters < 1 or findings.markers.empty:
        return best_scored(findings).tolist()
    positions, clusters = marker_positions(findings), findings.markers["cluster"].to_numpy()
    each = [positions[clusters == cluster].tolist() for cluster in np.unique(clusters)]
    return [p for p in dict.fromkeys(chain(*zip_longest(*each))) if p is not None]


def sides(split: Split) -> str:
    """Name a split by its clusters."""
    if not split.right:
        return f"within {cluster_set(split.left)}"
    return f"{cluster_set(split.left)} vs {cluster_set(split.right)}"


def _screening(findings: Findings) -> list[str]:
    features = findings.features
    n_selected = int(features["selected"].sum())
    scored = f"{count(len(features), 'feature')} in {count(len(findings.samples), 'sample')}"
    top = best_scored(findings)[: min(n_selected or _N_NAMES, _N_NAMES)]
    names = series(feature_names(findings, top))
    if not n_selected:
        return [
            f"No feature is selected: none of {scored} stands out by its {findings.score} score.",
            f"Highest scores: {names}.",
        ]
    least = "" if findings.threshold is None else f" (at least {findings.threshold:.3g})"
    return [
        f"{n_selected:,} of {scored} {'is' if n_selected == 1 else 'are'} selected by the "
        f"{findings.score} score{least}.",
        f"Highest scores: {names}.",
        "Nothing was clustered. A high score hints at groups in a feature but is no proof.",
    ]


def _headline(findings: Findings) -> str:
    sizes, samples = cluster_sizes(findings), count(len(findings.samples), "sample")
    if len(sizes) == 0:
        return f"No cluster: none of the {samples} lie in a tight group, so all are noise."
    if len(sizes) == 1:
        if sizes[0] < len(findings.samples):
            return f"One cluster, of {sizes[0]:,} of the {samples}."
        if findings.tests and all(_was_tested(split) for split in findings.tests):
            return f"One cluster: no evidence of separate groups among the {samples}."
        return f"One cluster, of all {samples}."
    if len(sizes) <= 8:
        spread = f"sizes {series(f'{size:,}' for size in sizes)}"
    else:
        spread = f"sizes from {sizes.min():,} to {sizes.max():,}, median {np.median(sizes):,.0f}"
    asked = ", as asked for," if findings.method in TOLD_K else ""
    return f"{len(sizes):,} clusters{asked} among {samples} ({spread})."


def _was_tested(split: Split) -> bool:
    return split.verdict not in ("too small", "not tested")


def _merges(findings: Findings) -> str:
    if "given" not in findings.samples:
        return ""
    pairs = findings.samples.loc[findings.labels >= 0, ["cluster", "given"]].drop_duplicates()
    merged = [
        f"{series([repr(plain(name, 24)) for name in given], 4)} (now cluster {cluster})"
        for cluster, given in pairs.groupby("cluster")["given"]
        if len(given) > 1
    ]
    if len(pairs) == 1:
        return "The labels name one cluster, so there was no split to test."
    if not merged:
        return f"All {len(pairs):,} given clusters are kept."
    rest = f"; and {count(len(merged) - 3, 'more group')}" if len(merged) > 3 else ""
    return (
        f"The {len(pairs):,} given clusters became {findings.n_clusters:,}. Merged for lack of "
        f"evidence that they differ: {'; '.join(merged[:3])}{rest}."
    )


def _test_names(splits: list[Split]) -> str:
    return "; ".join(Counter(split.test for split in splits))


def _support(findings: Findings) -> str:
    if findings.method in _UNTESTING:
        name = METHOD_NAMES[findings.method]
        return f"Nothing was tested: {name} gives no p-value for its clusters."
    if not findings.tests:
        return ""
    made = [split for split in findings.tests if split.right]
    if not made:
        return _no_split(findings)
    good = [split for split in made if split.verdict == "significant"]
    if len(good) < len(made):
        return _weak_support(made, good)
    worst = max(split.pvalue for split in good)
    if len(good) == 1:
        return f"The split is significant ({p_equals(worst)}; {good[0].test})."
    every = "Both splits" if len(good) == 2 else f"All {len(good)} splits"
    return f"{every} are significant (the weakest has {p_equals(worst)}; {_test_names(good)})."


def _no_split(findings: Findings) -> str:
    root = findings.tests[0]
    if root.verdict == "too small":
        return "There are too few samples to test for groups."
    if root.verdict == "not tested":
        return "Nothing was tested, since the samples hardly differ."
    return (
        f"The best split is not significant ({p_equals(root.pvalue)}, cutoff "
        f"{probability(root.cutoff)}; {root.test}). Small or weak groups can go unseen."
    )


def _weak_support(made: list[Split], good: list[Split]) -> str:
    weak = [
        f"{sides(split)} ({p_equals(split.pvalue)}, cutoff {probability(split.cutoff)})"
        if _was_tested(split)
        else f"{sides(split)} (too few samples to test)"
        for split in made
        if split.verdict != "significant"
    ]
    if len(made) == 1:
        line = f"The split is not supported: {weak[0]}."
    else:
        verb = "is" if len(good) == 1 else "are"
        share = f"{len(good) or 'None'} of the {len(made)} splits {verb} significant"
        line = f"{share}. Not supported: {series(weak, 3)}."
    if any(split.verdict == "not significant" and "SigClust" in split.test for split in made):
        line += (
            " SigClust on all features has little power when few features carry the signal, "
            "so such a split is unproven rather than refuted."
        )
    return line


def _gradient(findings: Findings) -> str:
    clusters = sorted(c for s in findings.tests if s.verdict == "gradient" for c in s.left)
    if not clusters:
        return ""
    where = f"Cluster{'s' * (len(clusters) > 1)} {series(clusters)}"
    where = "The data" if findings.n_clusters == 1 else where
    return (
        f"{where} {'shows' if len(clusters) == 1 else 'show'} structure that looks like a "
        "gradient: more than Gaussian noise, but with no valley between groups."
    )


def _subsample(findings: Findings) -> str:
    # Setting a few outliers aside is no subsample.
    partial = [s for s in findings.tests if 0 < s.n_tested < 0.9 * sum(s.sizes)]
    if not partial:
        return ""
    largest = max(partial, key=lambda split: sum(split.sizes))
    which = "One test" if len(partial) == 1 else f"{len(partial)} tests"
    return (
        f"{which} ran on a random subsample ({'the largest group: ' * (len(partial) > 1)}"
        f"{largest.n_tested:,} of {sum(largest.sizes):,} samples), which costs power only."
    )


def _features(findings: Findings) -> str:
    if findings.n_clusters < 2 or findings.markers.empty:
        return ""
    leading = leading_features(findings)
    selected = findings.features["selected"].to_numpy(bool)
    if not selects_features(findings) or not selected.any():
        names = series(feature_names(findings, leading[:_N_NAMES]))
        return f"The clusters differ most in {names}."
    ranked = dict.fromkeys(chain(leading, best_scored(findings)[:_N_NAMES].tolist()))
    names = series(feature_names(findings, [p for p in ranked if selected[p]][:_N_NAMES]))
    share = f"{selected.sum():,} of {count(len(selected), 'feature')}"
    if findings.method == "rotation":
        return f"The splits show most in {share}, led by {names}."
    return f"The clusters were made from {share}, led by {names}."


def _doubt(findings: Findings) -> str:
    details = findings.record.get("details", {})
    if (share := details.get("noise_share")) is not None and findings.n_clusters:
        if not share:
            return "No sample is noise."
        fate = "cluster -1" if (findings.labels < 0).any() else "given to the nearest cluster"
        return f"Noise, which fits no tight cluster: {percent(share)} of the samples ({fate})."
    if share := details.get("doubtful_share"):
        return f"In tiny or uncertain clusters: {percent(share)} of the samples."
    return ""


def _agreement(findings: Findings) -> str:
    agreement = findings.record.get("agreement")
    if not agreement or agreement.get("ari") is None:
        return ""
    compared = agreement["n_compared"]
    some = f" on the {compared:,} samples that have one" * (compared < len(findings.samples))
    return (
        f"Agreement with the known classes{some}: adjusted Rand index "
        f"{round(agreement['ari'], 2) + 0.0:.2f} (1 is perfect, 0 is chance)."
    )
