"""The rows of the page's tables, as plain text that the template escapes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdclust_gpu.findings import Findings, Split
from hdclust_gpu.report import outlines
from hdclust_gpu.report.groups import Groups, Level, colour, groups_of, ink_on
from hdclust_gpu.report.ranking import best_features, markers_of
from hdclust_gpu.report.support import LIKELY, levels_with_evidence
from hdclust_gpu.report.text import chance, feature_names, p_equals, probability, span
from hdclust_gpu.report.untested import reason_of
from hdclust_gpu.report.verdicts import against_cutoff, divides, least_pvalue, verdict_name
from hdclust_gpu.report.words import unclustered
from hdclust_gpu.wording import cluster_set, count, plain, series, sides, subcluster_set

MAX_GROUPS = 200
#: Of a larger tree, the tests nearest the root are shown.
MAX_TESTS = 64
_N_MARKERS = 4
_LEAST_Q = 1e-4
_N_TOP_FEATURES = 10


@dataclass(frozen=True)
class Badge:
    title: str
    colour: str
    ink: str


@dataclass(frozen=True)
class Marker:
    name: str
    effect: float
    qvalue: str
    doubtful: bool


@dataclass(frozen=True)
class GroupRow:
    """`home` is the cluster in which the group lies, and `parts` are that cluster's subclusters."""

    badge: Badge
    size: int
    share: str
    markers: list[Marker]
    name: str
    confidence: str
    home: Badge
    parts: list[str]
    support: str
    artefact: str


@dataclass(frozen=True)
class EvidenceRow:
    badge: Badge
    size: int
    support: str
    unsure: bool
    nearest: Badge
    separation: str


def badge(title: str, look: int) -> Badge:
    return Badge(title, colour(look), ink_on(look))


def _few(names: list[str]) -> list[str]:
    """Keep fewer names where they are long, as gene identifiers are."""
    return names[: 2 if sum(map(len, names)) > 10 * _N_MARKERS else _N_MARKERS]


def marker(name: str, effect: float, qvalue: float) -> Marker:
    shown = "" if math.isnan(qvalue) else p_equals(qvalue, _LEAST_Q, "q")
    return Marker(name, round(float(effect), 1), shown, bool(qvalue > 0.05))


def _markers(findings: Findings, groups: Groups, shown: list[int]) -> dict[int, list[Marker]]:
    markers = markers_of(findings, groups)
    markers = markers[markers["group"].isin(shown)].groupby("group").head(_N_MARKERS)
    names = np.array(feature_names(findings, markers["position"]), dtype=object)
    effects, qvalues = markers["effect"].to_numpy(), markers["qvalue"].to_numpy()
    return {
        group: list(map(marker, _few(list(names[rows])), effects[rows], qvalues[rows]))
        for group, rows in markers.groupby("group").indices.items()
    }


def group_rows(
    findings: Findings, level: Level = "cluster", most: int = MAX_GROUPS
) -> list[GroupRow]:
    """Describe the `most` largest groups, cluster by cluster, and then the noise."""
    samples, groups = findings.samples, groups_of(findings, level)
    shown = groups.largest(most).tolist()
    markers, finer = _markers(findings, groups, shown), groups_of(findings, "subcluster")
    sizes = {group: int(groups.sizes[group]) for group in shown}
    if n_noise := len(samples) - int(groups.sizes.sum()):
        sizes[-1] = n_noise
    names, confidence = {}, {}
    if groups.level == "cluster":
        names = dict(enumerate(findings.cluster_names))
        if "confidence" in samples:
            confidence = samples.groupby("cluster")["confidence"].mean().to_dict()
    evidence = findings.evidence.get(groups.level)
    artefacts = dict(enumerate(findings.artefacts.get(groups.level, ())))
    rows = []
    for group, size in sizes.items():
        home = groups.homes[group] if group >= 0 else -1
        parts = np.flatnonzero(finer.homes == home).tolist()
        row = GroupRow(
            badge(unclustered(findings) if group < 0 else groups.name(group), groups.looks[group]),
            size,
            f"{size / len(samples):.1%}" if size >= 0.001 * len(samples) else "< 0.1%",
            markers.get(group, []),
            plain(names.get(group, ""), 600),
            f"{confidence[group]:.2f}" if group in confidence else "",
            badge(str(home), home),
            [finer.name(part) for part in parts] if len(parts) > 1 else [],
            chance(evidence.support[group]) if evidence and group >= 0 else "",
            plain(artefacts.get(group, ""), 600),
        )
        rows.append(row)
    return rows


def evidence_rows(findings: Findings) -> dict[Level, list[EvidenceRow]]:
    """Describe how sure the groups of each level are, the least sure or the closest first."""
    tables = {}
    for level in levels_with_evidence(findings):
        groups, evidence = groups_of(findings, level), findings.evidence[level]
        order = np.lexsort((evidence.separation, evidence.support))
        rows = [
            EvidenceRow(
                badge(groups.name(group), groups.looks[group]),
                int(groups.sizes[group]),
                chance(evidence.support[group]),
                bool(evidence.support[group] < LIKELY),
                badge(groups.name(nearest), groups.looks[nearest]),
                span([evidence.separation[group]], 1),
            )
            for group in order[:MAX_GROUPS].tolist()
            if (nearest := int(evidence.nearest[group])) >= 0
        ]
        if rows:
            tables[level] = rows
    return tables


def feature_rows(findings: Findings) -> list[dict[str, Any]]:
    """Describe the features with the highest scores, the selected ones first."""
    positions = best_features(findings)[:_N_TOP_FEATURES]
    rows = findings.features.iloc[positions].to_dict("records")
    return [
        {
            "name": name,
            "identifier": "" if plain(row["feature"], 60) == name else plain(row["feature"], 60),
            "score": f"{row['score']:#.3g}",
            "pvalue": probability(row.get("pvalue", math.nan)),
            "qvalue": probability(row.get("qvalue", math.nan), _LEAST_Q),
            "selected": row["selected"],
        }
        for name, row in zip(feature_names(findings, positions, 60), rows, strict=True)
    ]


@dataclass(frozen=True)
class Row:
    """A group of samples in the tree of tests.

    `parent` is a row number, `split` is None for a group that was not tested, and `look` is None
    for one that is neither a cluster nor a subcluster.
    """

    parent: int
    depth: int
    title: str
    size: int
    look: int | None
    split: Split | None


def _title(members: list[int], groups: Groups) -> tuple[str, int | None]:
    """Name a set of subclusters, by its cluster where it is a whole one, and give its look."""
    clusters = np.unique(groups.homes[members]).tolist()
    if len(clusters) > 4:
        return count(len(clusters), "cluster"), None
    if len(clusters) > 1:
        return f"Clusters {cluster_set(clusters)}", None
    if len(members) == (groups.homes == clusters[0]).sum():
        return f"Cluster {clusters[0]}", clusters[0]
    return subcluster_set(members), groups.looks[members[0]] if len(members) == 1 else None


def outline(findings: Findings) -> list[Row]:
    """List the groups depth first, so that each stands above its parts."""
    tests = [split.with_subclusters() for split in findings.tests]
    groups, depths = groups_of(findings, "subcluster"), {-1: -1}
    for place, split in enumerate(tests):
        depths[place] = depths[split.parent] + 1
    nearest = sorted(range(len(tests)), key=lambda place: (not tests[place].right, depths[place]))
    # Of two tests of one group, the one that divides it has the last word.
    shown = sorted((tests[place] for place in nearest[:MAX_TESTS]), key=divides)
    test_of = {frozenset(s.left_subclusters + s.right_subclusters): s for s in shown}

    rows: list[Row] = []
    waiting = [(-1, 0, frozenset(range(len(groups.sizes))))] if len(groups.sizes) else []
    while waiting:
        parent, depth, members = waiting.pop()
        title, look = _title(sorted(members), groups)
        test, size = test_of.get(members), int(groups.sizes[list(members)].sum())
        rows.append(Row(parent, depth, title if depth else "All samples", size, look, test))
        if test and divides(test):
            for side in (test.right_subclusters, test.left_subclusters):
                waiting.append((len(rows) - 1, depth + 1, frozenset(side)))
    return rows


def describe_test(findings: Findings, split: Split, looks: np.ndarray) -> dict[str, Any]:
    """Describe one test. `looks` are those of the subclusters."""
    driven = divides(split) or split.verdict == "gradient"
    return {
        "sides": sides(split),
        "sizes": " | ".join(f"{size:,}" for size in split.sizes if size),
        "verdict": split.verdict,
        "verdict_name": verdict_name(split.verdict),
        "statistic": ""
        if math.isnan(split.statistic)
        else f"{round(split.statistic, 3) + 0.0:.3g}",
        "pvalue": probability(split.pvalue, least_pvalue(split)),
        "cutoff": probability(split.cutoff),
        "evidence": against_cutoff(split),
        "separation": span([split.separation], 1) if divides(split) else "",
        "stability": chance(split.stability),
        "test": reason_of(split) or (plain(split.test) if split.n_tested else ""),
        "n_tested": split.n_tested if 0 < split.n_tested < sum(split.sizes) else 0,
        "n_replicates": len(split.null_distribution),
        "beyond_bound": bool(split.pvalue <= split.cutoff < least_pvalue(split)),
        "by_formula": "least_pvalue" in split.details,
        "features": ", ".join(_few(feature_names(findings, split.features[: _N_MARKERS * driven]))),
        "paths": outlines.paths(split, looks),
    }


def split_rows(findings: Findings) -> list[dict[str, Any]]:
    """Describe the tests depth first."""
    looks, rows = groups_of(findings, "subcluster").looks, []
    for row in outline(findings):
        if row.split is not None:
            rows.append(describe_test(findings, row.split, looks) | {"depth": row.depth})
            if not divides(row.split) and row.parent >= 0:
                rows[-1]["sides"] = f"within {row.title.lower()}"
    return rows


def _value(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return plain(series(map(_value, value), 12) if isinstance(value, list | tuple) else value, 400)


def _settings(title: str, group: dict[str, Any]) -> Iterator[tuple[str, list[tuple[str, str]]]]:
    """Give the group's values that are set, and then each group within it."""
    inner = {key: value for key, value in group.items() if isinstance(value, dict)}
    values = {key: _value(v) for key, v in group.items() if key not in inner and v is not None}
    if pairs := [(plain(key, 60), text) for key, text in values.items() if text]:
        yield title, pairs
    for key, value in inner.items():
        yield from _settings(f"{title}: {plain(key, 60)}", value)


def record_rows(findings: Findings) -> list[tuple[str, list[tuple[str, str]]]]:
    """List what is needed to repeat the run, as named groups of settings."""
    record = findings.record
    groups = {key: record.get(key) or {} for key in ("input", "settings", "transform", "versions")}
    groups["run"] = {"device": record.get("device")}
    return [row for title, group in groups.items() for row in _settings(title, group)]
