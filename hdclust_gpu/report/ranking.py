"""The features in their order of merit, and what the summary says of them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from hdclust_gpu.findings import Findings
from hdclust_gpu.methods import SEPARATION, method_of
from hdclust_gpu.report.groups import Groups, groups_of
from hdclust_gpu.report.text import feature_names
from hdclust_gpu.wording import count, series

_N_NAMES = 5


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


def _listed(findings: Findings, positions: Iterable[int]) -> str:
    """List features by name. Bare numbers would read as values."""
    names = feature_names(findings, positions)
    if names and all(name.isdigit() for name in names):
        return f"{'features' if names[1:] else 'feature'} {series(names)}"
    return series(names)


def screening_lines(findings: Findings) -> list[str]:
    n_selected = int(findings.features["selected"].sum())
    top = best_features(findings)[: min(n_selected or _N_NAMES, _N_NAMES)]
    lines = [f"Highest scores: {_listed(findings, top)}."]
    if n_selected:
        lines.append(
            "Nothing was clustered. A high score hints at groups in a feature but is no proof."
        )
    return lines


def screening_headline(findings: Findings) -> tuple[str, str]:
    n_selected = int(findings.features["selected"].sum())
    scored, score = count(len(findings.features), "feature"), score_name(findings)
    if not n_selected:
        return f"No feature is selected by the {score}, among {scored}", ""
    return (
        f"{n_selected:,} of {scored} {'is' if n_selected == 1 else 'are'} selected by the {score}",
        "" if findings.threshold is None else f"at least {findings.threshold:.3g}",
    )


def features_line(findings: Findings) -> str:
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
