"""What the page's script shows: the map's points, their colourings, and the facts of each group.

All of it is plain data. The script writes it into the page as text, and never as markup.
"""

import base64
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from hdclust_gpu.findings import Findings
from hdclust_gpu.report import tables
from hdclust_gpu.report.groups import (
    NOISE,
    PALETTE,
    Groups,
    Level,
    colour,
    groups_of,
    is_divided,
    number_classes,
)
from hdclust_gpu.report.ranking import markers_of
from hdclust_gpu.report.support import LIKELY
from hdclust_gpu.report.text import chance, feature_names, percent, span
from hdclust_gpu.report.verdicts import divides
from hdclust_gpu.report.words import label_columns, unclustered
from hdclust_gpu.wording import plain

_GRID = 2000  # Places along each side of the map, which is finer than its pixels.
_MAX_CLASSES = 2 * len(PALETTE)
_N_MARKERS = 8
_UNKNOWN = 255  # The shade of a missing value.


def _shaded(title: str, kind: str, values: np.ndarray, low: float, high: float) -> dict[str, Any]:
    """Return a colouring by numbers, each as one byte between `low` and `high`."""
    shades = np.rint((values.clip(low, high) - low) / (high - low or 1) * (_UNKNOWN - 1))
    packed = base64.b64encode(np.nan_to_num(shades, nan=_UNKNOWN).astype(np.uint8).tobytes())
    return {"title": title, "kind": kind, "shades": packed.decode(), "low": low, "high": high}


def _by_number(title: str, kind: str, values: np.ndarray) -> dict[str, Any]:
    """A few extreme values must not take all the colour, unless they are all that differs."""
    known = values[np.isfinite(values)]
    low, high = np.quantile(known, [0.005, 0.995], method="nearest").tolist()
    if low == high:
        low, high = float(known.min()), float(known.max())
    return _shaded(title, kind, values, low, high)


def _by_class(title: str, values: pd.Series, rows: np.ndarray | slice) -> dict[str, Any]:
    codes, names = number_classes(values, _MAX_CLASSES, 40)
    groups = [{"name": name, "colour": colour(code)} for code, name in enumerate(names)]
    groups += [{"name": "no label", "colour": NOISE}] * bool((codes[rows] < 0).any())
    codes = np.where(codes[rows] < 0, len(names), codes[rows])
    return {"title": title, "kind": "annotation", "codes": codes.tolist(), "groups": groups}


def _annotations(findings: Findings) -> list[dict[str, Any]]:
    sketch, samples = findings.sketch, findings.samples
    layers = [
        _by_class(noun.capitalize(), samples[column], sketch.samples)
        for column, noun in label_columns(findings).items()
    ]
    for name, cells in sketch.annotations.items():
        values, title = pd.Series(cells, dtype=object), plain(name, 40)
        distinct = values.dropna().unique()
        if not isinstance(distinct[0], str) and (len(distinct) > len(PALETTE) or any(distinct % 1)):
            layers.append(_by_number(title, "annotation", values.to_numpy(float, na_value=np.nan)))
            continue
        layer = _by_class(title, values, slice(None))
        if not any(layer | {"title": other["title"]} == other for other in layers):
            layers.append(layer)
    return layers


def _tests_of(findings: Findings, groups: Groups, group: int) -> list[int]:
    """Return the positions of the group's own boundary, and of the test of its inside."""

    beside, inside = [], []
    for place, split in enumerate(findings.tests):
        finer = split.left_subclusters, split.right_subclusters
        left, right = (split.left, split.right) if groups.level == "cluster" else finer
        if right and group in left + right:
            beside.append(place)
        elif not right and left == (group,):
            inside.append(place)
    return beside[-1:] + inside[:1]


def _cautions(findings: Findings, row: dict[str, Any], tests: list[int]) -> list[str]:
    cautions = []
    if artefact := row.get("artefact"):
        cautions.append(f"Suspected artefact: {plain(artefact, 600)}.")
    if row["support"] < LIKELY:
        cautions.append("Another run might not find this group.")
    if any(findings.tests[place].verdict == "confounded" for place in tests):
        cautions.append("Its boundary follows the batches, so it may be a batch effect.")
    return cautions


def _by_group(findings: Findings, level: Level, layer_of: dict[int, int]) -> dict[str, Any]:
    """Colour by clusters or subclusters. `layer_of` has the colouring of each feature."""
    groups, table = groups_of(findings, level), findings.cluster_table
    markers = markers_of(findings, groups)
    markers = markers[markers["group"] < tables.MAX_GROUPS].groupby("group").head(_N_MARKERS)
    markers = markers.assign(name=feature_names(findings, markers["position"]))
    own_markers = {group: rows.to_dict("records") for group, rows in markers.groupby("group")}
    names = findings.cluster_names if level == "cluster" else ()
    rows, described = table[table["level"] == level].to_dict("records"), []
    for group, row in enumerate(rows[: tables.MAX_GROUPS]):
        tests = _tests_of(findings, groups, group)
        nearest = row["nearest"]
        facts = {
            "Name": plain(names[group], 600) if names else "",
            "Samples": f"{row['size']:,} ({percent(row['size'] / len(groups.labels))})",
            "In cluster": str(row["cluster"]) if level == "subcluster" else "",
            "Support": chance(row["support"]),
            "Replication": row.get("replication", ""),
        }
        described.append(
            {
                "name": groups.name(group),
                "heading": f"{level.capitalize()} {groups.name(group)}",
                "colour": colour(groups.looks[group]),
                "facts": [pair for pair in facts.items() if pair[1]],
                "nearest": None if pd.isna(nearest) or nearest >= tables.MAX_GROUPS else nearest,
                "separation": span([row["separation"]], 1),
                "markers": [
                    asdict(tables.marker(each["name"], each["effect"], each["qvalue"]))
                    | {"layer": layer_of.get(each["position"])}
                    for each in own_markers.get(group, [])
                ],
                "tests": tests,
                "cautions": _cautions(findings, row, tests),
            }
        )
    codes = np.minimum(groups.labels[findings.sketch.samples], tables.MAX_GROUPS)
    if len(rows) > tables.MAX_GROUPS:
        described.append({"name": "smaller groups", "colour": NOISE})
    if n_left := int((groups.labels < 0).sum()):
        codes, facts = np.where(codes < 0, len(described), codes), {"Samples": f"{n_left:,}"}
        described.append(
            {"name": unclustered(findings), "colour": NOISE, "facts": list(facts.items())}
        )
    return {
        "title": level.capitalize(),
        "kind": level,
        "codes": codes.tolist(),
        "groups": described,
    }


def _tree(findings: Findings) -> dict[str, Any] | None:
    """Return what it takes to number the groups of any cut as `Result.cut` does."""
    if (tree := findings.tree) is None or tree.limit < 2:
        return None
    _, first, sizes = np.unique(tree.pieces, return_index=True, return_counts=True)
    return {
        "pieces": tree.pieces[findings.sketch.samples].tolist(),
        "merges": tree.merges.tolist(),
        "sizes": sizes[-tree.limit :].tolist(),
        "first": first[-tree.limit :].tolist(),
        "start": int(np.clip(findings.n_clusters, 2, tree.limit)),
    }


def _places(points: np.ndarray) -> list[list[int]]:
    spans = np.ptp(points, axis=0)
    shares = np.where(spans > 0, (points - points.min(axis=0)) / np.where(spans > 0, spans, 1), 0.5)
    return np.rint(_GRID * shares).astype(int).T.tolist()


def explorer_data(findings: Findings) -> dict[str, Any]:
    sketch = findings.sketch
    levels: list[Level] = ["cluster", "subcluster"] if is_divided(findings) else ["cluster"]
    others = _annotations(findings)
    support = np.asarray(findings.samples.get("support", np.nan), float)
    if np.isfinite(support).any():
        low = min(0.5, float(np.floor(10 * np.nanmin(support)) / 10))
        others.insert(0, _shaded("Support", "support", support[sketch.samples], low, 1.0))
    first = len(levels) + len(others)
    layer_of = {feature: first + place for place, feature in enumerate(sketch.features.tolist())}
    layers = [_by_group(findings, level, layer_of) for level in levels] + others
    for name, values in zip(feature_names(findings, sketch.features), sketch.values.T, strict=True):
        layers.append(_by_number(name, "feature", values))
    groups = (group for layer in layers[: len(levels)] for group in layer["groups"])
    wanted = {place for group in groups for place in group.get("tests", ())}
    looks = groups_of(findings, "subcluster").looks
    tests = {place: findings.tests[place].with_subclusters() for place in sorted(wanted)}
    return {
        "grid": _GRID,
        "places": _places(sketch.tsne),
        "names": [plain(name, 36) for name in findings.samples["sample"].iloc[sketch.samples]],
        "layers": layers,
        "start": int(len(levels) > findings.n_clusters == 1),
        "tests": {
            place: tables.describe_test(findings, split, looks) | {"divides": divides(split)}
            for place, split in tests.items()
        },
        "predicted": bool(findings.prediction),
        "tree": _tree(findings),
        "palette": PALETTE,
        "grey": NOISE,
    }
