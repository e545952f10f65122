"""The answer in a few plain lines, for the terminal, the notebook and the top of the page."""

from collections.abc import Iterable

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
SELECTING = ("rotation", "scamp", *TOLD_K)
#: The columns of `samples` that clusters are compared with, and what the page calls them.
LABEL_COLUMNS = {"given": "given cluster", "known": "known class", "batch": "batch"}
_UNTESTING = ("scamp", "spc", "isspc")
_N_NAMES = 5
_LITTLE_POWER = "SigClust on all features has little power when few features carry the signal"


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


def scored_features(findings: Findings) -> np.ndarray:
    """Return the positions of the features that were not left out, by falling score."""
    scores = findings.features["score"].to_numpy(float)
    used = np.flatnonzero(np.isfinite(scores) & (findings.features["reason"] == "").to_numpy(bool))
    return used[np.argsort(-scores[used], kind="stable")]


def best_features(findings: Findings) -> np.ndarray:
    """Return `scored_features` with the selected ones first."""
    scored = scored_features(findings)
    return scored[np.argsort(~findings.features["selected"].to_numpy(bool)[scored], kind="stable")]


def marker_positions(findings: Findings) -> np.ndarray:
    """Return the position in `features` of each row of `markers`."""
    names = findings.features["feature"]
    first = pd.Series(np.arange(len(names)), index=names)[~names.duplicated().to_numpy()]
    return first.loc[findings.markers["feature"]].to_numpy()


def leading_features(findings: Findings) -> list[int]:
    """Return the features that tell the clusters apart, taking each cluster's in turn."""
    positions, clusters = marker_positions(findings), findings.markers["cluster"].to_numpy()
    share = cluster_sizes(findings)[clusters] / len(findings.samples)
    # The correlation with membership, by which a stray sample's marker does not come first.
    strength = findings.markers["effect"].abs().to_numpy() * np.sqrt(share * (1 - share))
    turn = findings.markers.groupby("cluster").cumcount().to_numpy()
    return list(dict.fromkeys(positions[np.lexsort((-strength, turn))].tolist()))


def unclustered(findings: Findings) -> str:
    """Return the method's word for the samples of cluster -1."""
    return {"scamp": "uncertain", "audit": "unlabelled"}.get(findings.method, "noise")


def sides(split: Split) -> str:
    """Name a split by its clusters."""
    if not split.right:
        return f"within {cluster_set(split.left)}"
    return f"{cluster_set(split.left)} vs {cluster_set(split.right)}"


def _listed(findings: Findings, positions: Iterable[int]) -> str:
    """List features by name. Bare numbers would read as values."""
    names = feature_names(findings, positions)
    numbered = all(name.isdigit() for name in names)
    return f"feature{'s' * (len(names) > 1)} " * numbered + series(names)


def _screening(findings: Findings) -> list[str]:
    features = findings.features
    n_selected = int(features["selected"].sum())
    scored = count(len(features), "feature")
    top = best_features(findings)[: min(n_selected or _N_NAMES, _N_NAMES)]
    names = _listed(findings, top)
    if not n_selected:
        return [
            f"No feature is selected by the {findings.score} score, among {scored}.",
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
        return f"No cluster: all {samples} are {unclustered(findings)}."
    if len(sizes) == 1:
        if sizes[0] < len(findings.samples):
            return f"One cluster, of {sizes[0]:,} of the {samples}."
        if findings.tests and all(_was_tested(split) for split in findings.tests):
            if findings.task == "test":
                return f"One cluster: the test does not support dividing the {samples} as given."
            return f"One cluster: no evidence of separate groups among the {samples}."
        return f"One cluster, of all {samples}."
    if len(sizes) > 8 and sizes.min() == sizes.max():
        spread = f"each of size {sizes[0]:,}"
    elif len(sizes) <= 8:
        spread = f"sizes {series(f'{size:,}' for size in sizes)}"
    else:
        spread = f"sizes from {sizes.min():,} to {sizes.max():,}, median {np.median(sizes):,.0f}"
    return f"{len(sizes):,} clusters among {samples}{_as_asked(findings)} ({spread})."


def _as_asked(findings: Findings) -> str:
    if findings.method not in TOLD_K:
        return ""
    supported = [split.verdict == "significant" for split in findings.tests if split.right]
    if all(supported):
        return ", as asked for"
    return f", as asked for but {'partly ' * any(supported)}unproven"


def _was_tested(split: Split) -> bool:
    return split.verdict not in ("too small", "not tested")


def _quoted(name: object) -> str:
    return f"'{plain(name, 24)}'"


def _merges(findings: Findings) -> str:
    if "given" not in findings.samples:
        return ""
    pairs = findings.samples.loc[findings.labels >= 0, ["cluster", "given"]].drop_duplicates()
    merged = [
        f"{series([_quoted(name) for name in given], 4)} (now cluster {cluster})"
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
        f"evidence that they differ: {'; '.join(merged[:3])}{rest}. A search of its own, "
        "'hdclust run' with the same --labels, has more power."
    )


def _test_names(splits: list[Split]) -> str:
    return "; ".join(dict.fromkeys(split.test for split in splits))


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
    weakest = max(good, key=lambda split: split.pvalue)
    worst = p_equals(weakest.pvalue)
    if weakest.pvalue == 1 / (len(weakest.null_distribution) + 1):
        worst = f"p at most {probability(weakest.pvalue)}, beyond every replicate"
    if len(good) == 1:
        return f"The split is significant ({worst}; {good[0].test})."
    every = "Both splits" if len(good) == 2 else f"All {len(good)} splits"
    return f"{every} are significant (the weakest has {worst}; {_test_names(good)})."


def _no_split(findings: Findings) -> str:
    root = findings.tests[0]
    if root.verdict == "too small":
        return "There are too few samples to test for groups."
    if root.verdict == "not tested":
        return "Nothing was tested, since the samples hardly differ."
    which = "first" if "SigClust" in root.test else "best"
    limit = _LITTLE_POWER if "SigClust" in root.test else "Small or weak groups can go unseen"
    return (
        f"The {which} split is not significant ({p_equals(root.pvalue)}, cutoff "
        f"{probability(root.cutoff)}; {root.test}). {limit}."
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
        share = "No split is significant"
        if good:
            share = (
                f"{len(good)} of the {len(made)} splits {'are' if good[1:] else 'is'} significant"
            )
        line = f"{share}. Not supported: {series(weak, 3)}."
    if any(split.verdict == "not significant" and "SigClust" in split.test for split in made):
        line += f" {_LITTLE_POWER}, so such a split is unproven rather than refuted."
    return line


def _gradient(findings: Findings) -> str:
    clusters = sorted(c for s in findings.tests if s.verdict == "gradient" for c in s.left)
    if not clusters:
        return ""
    which = "each of clusters" if len(clusters) > 1 else "cluster"
    where = "the data" if findings.n_clusters == 1 else f"{which} {series(clusters)}"
    return (
        f"Within {where} there is structure that looks like a gradient: more than noise, but "
        "with no valley that would divide it."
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
        f"{largest.n_tested:,} of {sum(largest.sizes):,} samples)."
    )


def _features(findings: Findings) -> str:
    if findings.n_clusters < 2 or findings.markers.empty:
        return ""
    selected = findings.features["selected"]
    effects = findings.markers["effect"].abs()
    clear = set(marker_positions(findings)[effects >= effects.max() / 4].tolist())
    leading = [feature for feature in leading_features(findings) if feature in clear]
    if selects_features(findings):
        leading = [feature for feature in leading if selected.iloc[feature]] or leading
    differ = f"differ most in {_listed(findings, leading[:_N_NAMES])}."
    if not selects_features(findings) or selected.all() or not selected.any():
        return f"The clusters {differ}"
    how = {"scamp": "rest on", "rotation": "are carried by"}.get(findings.method, "were made from")
    return f"The clusters {how} {selected.sum():,} of {len(selected):,} features, and {differ}"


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
    if not agreement or not agreement["n_compared"]:
        return ""
    compared = agreement["n_compared"]
    some = f" on the {compared:,} samples that have one" * (compared < len(findings.samples))
    return (
        f"Agreement with the known classes{some}: adjusted Rand index "
        f"{round(agreement['ari'], 2) + 0.0:.2f} (1 is perfect, 0 is chance)."
    )
