"""The rows of the page's tables, as plain text that the template escapes."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hdclust_gpu.findings import Findings, Split
from hdclust_gpu.report.colours import colour, ink_on
from hdclust_gpu.report.text import cluster_set, count, feature_names, plain, probability, series
from hdclust_gpu.report.words import (
    best_features,
    cluster_sizes,
    marker_positions,
    sides,
    unclustered,
)

MAX_CLUSTERS = 200
#: Of a larger tree, the tests nearest the root are shown.
MAX_TESTS = 64
_N_MARKERS = 5
_N_TOP_FEATURES = 10


@dataclass(frozen=True)
class ClusterRow:
    """`markers` holds names with their effects."""

    title: str
    colour: str
    ink: str
    size: int
    share: str
    markers: list[tuple[str, float]]
    name: str
    confidence: str


def _few(names: list[str]) -> list[str]:
    """Keep fewer names where they are long, as gene identifiers are."""
    return names[: 3 if sum(map(len, names)) > 55 else _N_MARKERS]


def _markers(findings: Findings, most: int) -> dict[int, list[tuple[str, float]]]:
    markers = findings.markers
    if markers.empty:
        return {}
    positions, effects = marker_positions(findings), markers["effect"].to_numpy()
    found = {}
    for cluster, rows in markers.groupby("cluster").indices.items():
        if cluster < most:
            names = _few(feature_names(findings, positions[rows[:_N_MARKERS]]))
            found[cluster] = list(zip(names, effects[rows], strict=False))
    return found


def cluster_rows(findings: Findings, most: int = MAX_CLUSTERS) -> list[ClusterRow]:
    """Describe the `most` largest clusters, and then the noise."""
    samples, markers = findings.samples, _markers(findings, most)
    sizes = dict(enumerate(cluster_sizes(findings)[:most].tolist()))
    if n_noise := int((findings.labels < 0).sum()):
        sizes[-1] = n_noise
    names, confidence = dict(enumerate(findings.cluster_names)), {}
    if "confidence" in samples:
        confidence = samples.groupby("cluster")["confidence"].mean().to_dict()
    return [
        ClusterRow(
            unclustered(findings) if cluster < 0 else str(cluster),
            colour(cluster),
            ink_on(cluster),
            size,
            f"{size / len(samples):.1%}" if size >= 0.001 * len(samples) else "< 0.1%",
            markers.get(cluster, []),
            plain(names.get(cluster, ""), 600),
            f"{confidence[cluster]:.2f}" if cluster in confidence else "",
        )
        for cluster, size in sizes.items()
    ]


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
            "selected": row["selected"],
        }
        for name, row in zip(feature_names(findings, positions, 60), rows, strict=True)
    ]


@dataclass(frozen=True)
class Row:
    """A group of samples. `parent` is a row number, and `split` is None for a bare cluster."""

    parent: int
    depth: int
    clusters: tuple[int, ...]
    size: int
    split: Split | None

    @property
    def title(self) -> str:
        if self.parent < 0:
            return "All samples"
        if len(self.clusters) > 4:
            return count(len(self.clusters), "cluster")
        return f"Cluster{'s' * (len(self.clusters) > 1)} {cluster_set(self.clusters)}"


def outline(findings: Findings) -> list[Row]:
    """List the groups depth first, so that each stands above its parts."""
    tests, sizes = findings.tests, cluster_sizes(findings)
    depths = {-1: -1}
    for place, split in enumerate(tests):
        depths[place] = depths[split.parent] + 1
    below: dict[int, dict[frozenset[int], int]] = defaultdict(dict)
    for place in sorted(range(len(tests)), key=depths.__getitem__)[:MAX_TESTS]:
        split = tests[place]
        below[split.parent][frozenset(split.left + split.right)] = place

    rows: list[Row] = []
    waiting: list[tuple[int, int, frozenset[int], int | None]]
    waiting = [(-1, 0, clusters, place) for clusters, place in below[-1].items()]
    while waiting:
        parent, depth, clusters, found = waiting.pop()
        members = tuple(sorted(clusters))
        test = None if found is None else tests[found]
        rows.append(Row(parent, depth, members, int(sizes[list(members)].sum()), test))
        if found is not None and tests[found].right:
            for side in map(frozenset, (tests[found].right, tests[found].left)):
                waiting.append((len(rows) - 1, depth + 1, side, below[found].get(side)))
    return rows


def split_rows(findings: Findings) -> list[dict[str, Any]]:
    """Describe the tests in the order of the figure."""
    return [
        {
            "sides": sides(split),
            "sizes": " | ".join(f"{size:,}" for size in split.sizes if size),
            "verdict": split.verdict,
            "statistic": ""
            if math.isnan(split.statistic)
            else f"{round(split.statistic, 3) + 0.0:.3g}",
            "pvalue": probability(split.pvalue),
            "cutoff": probability(split.cutoff),
            "test": split.test if split.n_tested else "",
            "n_tested": split.n_tested if 0 < split.n_tested < sum(split.sizes) else 0,
            "n_replicates": len(split.null_distribution),
            "fitted": split.null_distribution.size
            and split.pvalue < 0.99 / (split.null_distribution.size + 1),
            "features": ", ".join(_few(feature_names(findings, split.features[:_N_MARKERS])))
            * bool(split.right or split.verdict == "gradient"),
        }
        for split in (row.split for row in outline(findings))
        if split is not None
    ]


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
