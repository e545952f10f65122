"""The answer in a few plain lines, for the terminal, the notebook and the top of the page."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from hdclust_gpu.findings import MIN_SIZE, Findings, Split
from hdclust_gpu.methods import SEPARATION, method_of
from hdclust_gpu.report.groups import Groups, groups_of, is_divided
from hdclust_gpu.report.text import (
    cluster_set,
    feature_names,
    p_equals,
    percent,
    probability,
    span,
    subcluster_set,
)
from hdclust_gpu.wording import count, plain, series

#: The columns of `samples` that clusters are compared with, and what the page calls them.
LABEL_COLUMNS = {
    "given": "given cluster",
    "known": "known class",
    "batch": "batch",
    "adjusted_for": "adjusted batch",
    "file": "file",
}
_N_NAMES = 5
_LITTLE_POWER = "SigClust on all features has little power when few features carry the signal"


def answer(findings: Findings) -> list[str]:
    """Say what was found, the headline first. The lines are plain text, not markup."""
    claim, detail = headline(findings)
    parts = (
        _merges,
        _support,
        _confounded,
        _subclusters,
        _gradient,
        _subsample,
        _features,
        _doubt,
        _agreement,
    )
    lines = (
        _screening(findings) if findings.task == "screen" else [part(findings) for part in parts]
    )
    return [f"{claim} ({detail})." if detail else f"{claim}.", *filter(None, lines)]


def cluster_sizes(findings: Findings) -> np.ndarray:
    """Return the number of samples in each cluster."""
    return np.bincount(findings.labels[findings.labels >= 0])


def selects_features(findings: Findings) -> bool:
    """Tell whether the column `selected` is a choice that the method made."""
    return findings.score == method_of(findings).score or not findings.features["selected"].all()


def scored_features(findings: Findings) -> np.ndarray:
    """Return the positions of the features that were not left out, by falling score."""
    scores = findings.features["score"].to_numpy(float)
    if not scores.any():  # One group has nothing to separate.
        return np.empty(0, dtype=int)
    used = np.flatnonzero(np.isfinite(scores) & (findings.features["reason"] == "").to_numpy(bool))
    return used[np.argsort(-scores[used], kind="stable")]


def best_features(findings: Findings) -> np.ndarray:
    """Return `scored_features` with the selected ones first."""
    scored = scored_features(findings)
    return scored[np.argsort(~findings.features["selected"].to_numpy(bool)[scored], kind="stable")]


def label_columns(findings: Findings) -> dict[str, str]:
    """Return those of `LABEL_COLUMNS` that hold labels. Batches that are the files count once."""
    samples = findings.samples
    held = {
        name: noun
        for name, noun in LABEL_COLUMNS.items()
        if name in samples and samples[name].notna().any()
    }
    if "batch" in held and "file" in held and (samples["batch"] == samples["file"]).all():
        del held["batch"]
    return held


def score_name(findings: Findings) -> str:
    return "Separation score" if findings.score == SEPARATION else f"{findings.score} score"


def markers_of(findings: Findings, groups: Groups) -> pd.DataFrame:
    """Return the groups' leading markers, with the columns `group` and `position`."""
    markers = findings.markers if groups.level == "cluster" else findings.subcluster_markers
    names = findings.features["feature"]
    first = pd.Series(np.arange(len(names)), index=names)[~names.duplicated().to_numpy()]
    positions = first.loc[markers["feature"]].to_numpy()
    return markers.assign(group=markers[groups.level], position=positions)


def _leading_features(markers: pd.DataFrame, groups: Groups) -> list[int]:
    """Return the features that clearly tell the groups apart, taking each group's in turn."""
    effects = markers["effect"].abs().to_numpy()
    share = groups.sizes[markers["group"]] / len(groups.labels)
    # The correlation with membership, by which a stray sample's marker does not come first.
    strength = effects * np.sqrt(share * (1 - share))
    order = np.lexsort((-strength, markers.groupby("group").cumcount().to_numpy()))
    clear = order[strength[order] >= strength.max() / 4]
    return list(dict.fromkeys(markers["position"].to_numpy()[clear].tolist()))


def unclustered(findings: Findings) -> str:
    """Return the method's word for the samples of cluster -1."""
    return method_of(findings).unclustered


def divides(split: Split) -> bool:
    """Tell whether the split is a boundary, between clusters or between subclusters."""
    return bool(split.right or split.right_subclusters)


def sides(split: Split) -> str:
    """Name a split by its clusters or, within one, by its subclusters."""
    if split.right:
        # Beside "5 clusters", a bare "1" would read as a count.
        counted = max(len(split.left), len(split.right)) > 4
        return " vs ".join(
            "cluster " * (counted and len(side) == 1) + cluster_set(side)
            for side in (split.left, split.right)
        )
    if split.right_subclusters:
        return " vs ".join(map(subcluster_set, (split.left_subclusters, split.right_subclusters)))
    return f"within {cluster_set(split.left)}"


def least_pvalue(split: Split) -> float:
    """Return the smallest p-value that the test can vouch for."""
    n_replicates = len(split.null_distribution)
    return float(
        split.details.get("least_pvalue", 1 / (n_replicates + 1) if n_replicates else 1e-15)
    )


def _p(split: Split) -> str:
    return p_equals(split.pvalue, least_pvalue(split))


def verdict_of(split: Split) -> str:
    """Write the verdict, with the p-value if there is one that speaks of this split."""
    silent = np.isnan(split.pvalue) or split.verdict in ("overlapping", "gradient")
    return split.verdict if silent else f"{split.verdict}, {_p(split)}"


def measures(splits: Sequence[Split]) -> str:
    """Write the separation and the stability of some boundaries, as far as they are known."""
    separation = span((split.separation for split in splits), 1)
    stability = span((split.stability for split in splits), 2)
    parts = (
        f"separation {separation} SD" * bool(separation),
        f"stability {stability}" * bool(stability),
    )
    return ", ".join(filter(None, parts))


def _aside(*parts: str) -> str:
    return f" ({'; '.join(filter(None, parts))})" * any(parts)


def _is_sigclust(split: Split) -> bool:
    return "covariance" in split.details


def _listed(findings: Findings, positions: Iterable[int]) -> str:
    """List features by name. Bare numbers would read as values."""
    names = feature_names(findings, positions)
    numbered = all(name.isdigit() for name in names)
    return f"feature{'s' * (len(names) > 1)} " * numbered + series(names)


def _leading_scores(findings: Findings) -> str:
    n_selected = int(findings.features["selected"].sum())
    top = best_features(findings)[: min(n_selected or _N_NAMES, _N_NAMES)]
    return f"Highest scores: {_listed(findings, top)}."


def _screening(findings: Findings) -> list[str]:
    doubt = "Nothing was clustered. A high score hints at groups in a feature but is no proof."
    return [_leading_scores(findings), doubt * bool(findings.features["selected"].any())]


def _selection(findings: Findings) -> tuple[str, str]:
    n_selected = int(findings.features["selected"].sum())
    scored, score = count(len(findings.features), "feature"), score_name(findings)
    if not n_selected:
        return f"No feature is selected by the {score}, among {scored}", ""
    return (
        f"{n_selected:,} of {scored} {'is' if n_selected == 1 else 'are'} selected by the {score}",
        "" if findings.threshold is None else f"at least {findings.threshold:.3g}",
    )


def _sizes(sizes: np.ndarray) -> str:
    if len(sizes) <= 8:
        return f"sizes {series(f'{size:,}' for size in sizes)}"
    if sizes.min() == sizes.max():
        return f"each of size {sizes[0]:,}"
    return f"sizes from {sizes.min():,} to {sizes.max():,}, median {np.median(sizes):,.0f}"


def headline(findings: Findings) -> tuple[str, str]:
    """Return the answer's claim, and the detail that follows it in brackets, if any."""
    if findings.task == "screen":
        return _selection(findings)
    sizes, samples = cluster_sizes(findings), count(len(findings.samples), "sample")
    finer = f", with {findings.n_subclusters:,} subclusters" * is_divided(findings)
    if len(sizes) > 1:
        return (
            f"{len(sizes):,} clusters among {samples}{_as_asked(findings)}{finer}",
            "cluster " * bool(finer) + _sizes(sizes),
        )
    if len(sizes) == 0:
        return f"No cluster: all {samples} are {unclustered(findings)}", ""
    if finer:
        return f"One cluster of {count(sizes[0], 'sample')}{finer}", _sizes(
            groups_of(findings, "subcluster").sizes
        )
    if sizes[0] < len(findings.samples):
        return f"One cluster, of {sizes[0]:,} of the {samples}", ""
    if not findings.tests or not all(map(_was_tested, findings.tests)):
        return f"One cluster, of all {samples}", ""
    if findings.task == "test":
        return f"One cluster: the test does not support dividing the {samples} as given", ""
    return f"One cluster: no evidence of separate groups among the {samples}", ""


def _as_asked(findings: Findings) -> str:
    if findings.record["settings"].get("n_clusters") is None:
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
    labelled = findings.samples[findings.labels >= 0]
    sizes = labelled.groupby(["cluster", "given"], sort=False, observed=True).size()
    pairs = sizes.rename("size").reset_index()
    if len(pairs) == 1:
        return "The labels name one cluster, so there was no split to test."
    joined = pairs[pairs["cluster"].duplicated(keep=False)]
    if joined.empty:
        return f"All {len(pairs):,} given clusters are kept."
    sentences = [f"The {len(pairs):,} given clusters became {findings.n_clusters:,}."]
    by_sigclust = any(map(_is_sigclust, findings.tests))
    small = joined["size"] < (2 if by_sigclust else MIN_SIZE)
    merged = [
        f"{series(map(_quoted, given), 4)} (now cluster {cluster})"
        for cluster, given in joined[~small].groupby("cluster")["given"]
        if len(given) > 1
    ]
    if merged:
        rest = f"; and {count(len(merged) - 3, 'more group')}" * (len(merged) > 3)
        named = "; ".join(merged[:3])
        sentences.append(f"Merged for lack of evidence that they are separate: {named}{rest}.")
    if small.any():
        named = series(map(_quoted, joined["given"][small]), 4)
        sentences.append(f"Merged, and too small to test: {named}.")
    if by_sigclust:
        sentences.append(
            "A search of its own, 'hdclust run' with the same --labels, has more power."
        )
    return " ".join(sentences)


def _test_names(splits: list[Split]) -> str:
    return "; ".join(dict.fromkeys(split.test for split in splits))


def _support(findings: Findings) -> str:
    if not (method := method_of(findings)).tests:
        return f"Nothing was tested: {method.title} gives no p-value for its clusters."
    if not findings.tests:
        return ""
    made = [split for split in findings.tests if split.right]
    if not made:
        return "" if is_divided(findings) else _no_split(findings.tests[0])
    good = [split for split in made if split.verdict == "significant"]
    if len(good) < len(made):
        return _weak_support(made, good)
    weakest = max(good, key=lambda split: (max(split.pvalue, least_pvalue(split)), split.pvalue))
    if len(good) == 1:
        claim = f"the boundary is significant{_aside(_p(weakest), measures(good), weakest.test)}."
    else:
        every = "both" if len(good) == 2 else f"all {len(good)}"
        which = "each" if weakest.pvalue < least_pvalue(weakest) else "the weakest"
        evidence = _aside(f"{which} has {_p(weakest)}", measures(good) or _test_names(good))
        claim = f"{every} boundaries are significant{evidence}."
    # SigClust rejects one Gaussian, which a skewed or flat continuum can do as well.
    return (
        claim[0].upper() + claim[1:]
        if _is_sigclust(weakest)
        else f"The clusters are separate: {claim}"
    )


def _against_cutoff(split: Split) -> str:
    return f"{_p(split)}, cutoff {probability(split.cutoff)}" * (not np.isnan(split.pvalue))


def _no_split(root: Split) -> str:
    if root.verdict == "too small":
        return "There are too few samples to test for groups."
    if root.verdict == "not tested":
        return "Nothing was tested, since the samples hardly differ."
    if root.verdict != "not significant":
        return ""
    which = "first" if _is_sigclust(root) else "best"
    limit = _LITTLE_POWER if _is_sigclust(root) else "Small or weak groups can go unseen"
    return (
        f"The {which} split is not significant{_aside(_against_cutoff(root), root.test)}. {limit}."
    )


def _weak_support(made: list[Split], good: list[Split]) -> str:
    overlapping = [split for split in made if split.verdict in ("overlapping", "gradient")]
    failed = [
        split for split in made if split.verdict == "not significant" or not _was_tested(split)
    ]
    sentences = []
    if good:
        verb = "are" if len(good) > 1 else "is"
        share = f"{len(good)} of the {len(made)} boundaries {verb} significant"
        sentences.append(f"{share}{_aside(measures(good))}.")
    elif overlapping or failed:
        sentences.append(
            "No boundary is significant." if made[1:] else "The boundary is not significant."
        )
    if overlapping:
        named = series(map(sides, overlapping), 3)
        evidence = _aside(measures(overlapping))
        sentences.append(f"These overlap, and may be parts of a continuum: {named}{evidence}.")
    if failed:
        reasons = (
            sides(split)
            + _aside(_against_cutoff(split) if _was_tested(split) else "too few samples to test")
            for split in failed
        )
        sentences.append(f"Not supported: {series(reasons, 3)}.")
    if any(_is_sigclust(split) and _was_tested(split) for split in failed):
        sentences.append(f"{_LITTLE_POWER}, so such a split is unproven rather than refuted.")
    return " ".join(sentences)


def _confounded(findings: Findings) -> str:
    boundaries = [split for split in findings.tests if divides(split)]
    confounded = [split for split in boundaries if split.verdict == "confounded"]
    if not confounded:
        return ""
    where = f" at {series(map(sides, confounded), 3)}" * (len(confounded) < len(boundaries))
    return (
        f"Types and batches cannot be told apart{where} (confounded): the sides follow the "
        "batches, so their difference may be a batch effect."
    )


def _subclusters(findings: Findings) -> str:
    if not is_divided(findings):
        return ""
    inner = [split for split in findings.tests if split.right_subclusters and not split.right]
    doubt = f"they may overlap, or be parts of a continuum{_aside(measures(inner))}."
    if findings.n_clusters == 1:
        return f"The subclusters are not shown to be separate: {doubt}"
    homes = groups_of(findings, "subcluster").homes
    divided = np.flatnonzero(np.bincount(homes) > 1)
    names = [series((f"s{s}" for s in np.flatnonzero(homes == c)), 5) for c in divided[:3]]
    parts = [f"Cluster {divided[0]} holds subclusters {names[0]}"]
    parts += [f"cluster {c} holds {held}" for c, held in zip(divided[1:], names[1:], strict=False)]
    rest = f"; and so on for {count(len(divided) - 3, 'more cluster')}" * (len(divided) > 3)
    return f"{'; '.join(parts)}{rest}. These are not shown to be separate: {doubt}"


def _gradient(findings: Findings) -> str:
    divided = {split.left for split in findings.tests if divides(split) and not split.right}
    whole = (split for split in findings.tests if not divides(split) and split.left not in divided)
    clusters = sorted({c for split in whole if split.verdict == "gradient" for c in split.left})
    if not clusters:
        return ""
    where = f"{'each of clusters' if clusters[1:] else 'cluster'} {series(clusters)}"
    if findings.n_clusters == 1:
        where = "the data"
    elif len(clusters) == findings.n_clusters:
        where = "each cluster"
    elif len(clusters) > 6:
        where = f"{len(clusters):,} of the clusters"
    return (
        f"Within {where} there is structure that looks like a gradient: more than noise, but "
        "with no valley that would divide it."
    )


def _subsample(findings: Findings) -> str:
    # Setting a few outliers aside is no subsample.
    decisive = [split for split in findings.tests if split.right] or findings.tests[:1]
    partial = [split for split in decisive if 0 < split.n_tested < 0.9 * sum(split.sizes)]
    if not partial:
        return ""
    largest = max(partial, key=lambda split: sum(split.sizes))
    which = "One test" if len(partial) == 1 else f"{len(partial)} tests"
    return (
        f"{which} ran on a random subsample ({'the largest group: ' * (len(partial) > 1)}"
        f"{largest.n_tested:,} of {sum(largest.sizes):,} samples)."
    )


def _features(findings: Findings) -> str:
    groups = groups_of(findings, "cluster" if findings.n_clusters > 1 else "subcluster")
    markers = markers_of(findings, groups)
    if len(groups.sizes) < 2 or markers.empty:
        return ""
    selected, leading = findings.features["selected"], _leading_features(markers, groups)
    by_qvalue = findings.score == SEPARATION
    if selects_features(findings):
        leading = [feature for feature in leading if selected.iloc[feature]] or leading
    differ = f"differ most in {_listed(findings, leading[:_N_NAMES])}."
    share = f"{selected.sum():,} of {count(len(selected), 'feature')}"
    if by_qvalue and findings.features["qvalue"].notna().any():
        verb = "are markers" if selected.sum() > 1 else "is a marker"
        share = share if selected.any() else "No feature"
        return f"{share} {verb} (q at most 0.05). The {groups.level}s {differ}"
    if by_qvalue or not selects_features(findings) or selected.all() or not selected.any():
        return f"The {groups.level}s {differ}"
    how = (
        "rest on"
        if findings.cluster_names
        else "were made from"
        if findings.threshold
        else "are carried by"
    )
    return f"The clusters {how} {share}, and {differ}"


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
    index = f"{round(agreement['ari'], 2) + 0.0:.2f}"
    if (finer := agreement.get("subcluster_ari")) is not None:
        index += f" for clusters and {round(finer, 2) + 0.0:.2f} for subclusters"
    return (
        f"Agreement with the known classes{some}: adjusted Rand index {index} "
        "(1 is perfect, 0 is chance)."
    )
