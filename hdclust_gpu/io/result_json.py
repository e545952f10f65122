"""result.json: findings to plain JSON and back. docs/output.md describes the format."""

import base64
import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdclust_gpu.errors import InputError
from hdclust_gpu.findings import Comparisons, Evidence, Findings, Prediction, Sketch, Split
from hdclust_gpu.labels import Tree

FORMAT_VERSION = 3
#: How every result.json begins.
SIGNATURE = b'{\n"format": "hdclust result"'
_RECORD = (
    "settings",
    "transform",
    "seed",
    "device",
    "memory_limit",
    "versions",
    "input",
    "agreement",
    "details",
)
_PLAIN = ("task", "method", "score", "threshold")
_SENTENCES = ("cluster_names", "steps", "cautions")
_TABLES = ("markers", "subcluster_markers", "samples", "features")
_FLOAT_COLUMNS = (
    *("score", "pvalue", "qvalue", "confidence", "support"),
    *("effect", "detected", "detected_rest"),
)
_POSITIONS = ("left", "right", "sizes", "features", "left_subclusters", "right_subclusters")
_NEW_OF_MARKERS = ("detected", "detected_rest", "qvalue")
_SKETCH_DIGITS = 4
_ARRAY_TYPES = "<f4", "<f8", "<i4"


def _plain(value: Any) -> Any:
    """Return `value` in JSON's types. NaN and the infinities, which it lacks, become null."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "biu" or (value.dtype.kind == "f" and np.isfinite(value).all()):
            return value.tolist()
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [item if type(item) is str else _plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else repr(value)


def _rounded(values: np.ndarray) -> np.ndarray:
    """Keep of each column what a figure can show: a few digits of its range."""
    ranges = np.ptp(values, axis=0)
    places = _SKETCH_DIGITS - np.floor(np.log10(np.where(ranges > 0, ranges, 1))).astype(int)
    columns = zip(values.T, np.clip(places, -300, 300), strict=True)
    return np.column_stack([column.round(place) for column, place in columns])


def _packed(values: np.ndarray, kind: str = "<f4") -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()


def _exact(value: Any) -> Any:
    """Pack an array of the rule to the last bit, so that a loaded result predicts the same."""
    if not isinstance(value, np.ndarray):
        return value
    kind = f"<f{value.itemsize}" if value.dtype.kind == "f" else "<i4"
    return {"type": kind, "shape": value.shape, "base64": _packed(value, kind)}


def _from_exact(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    if stored["type"] not in _ARRAY_TYPES:
        raise ValueError(f"the rule has an array of the type {stored['type']!r}")
    values = np.frombuffer(base64.b64decode(stored["base64"]), stored["type"])
    kind = np.int64 if values.dtype.kind == "i" else values.dtype
    return values.reshape([int(length) for length in stored["shape"]]).astype(kind)


def _each_of_rule(convert: Callable[[Any], Any], rule: dict[str, dict]) -> dict[str, dict]:
    return {part: {name: convert(v) for name, v in own.items()} for part, own in rule.items()}


def _prediction(stored: dict[str, list]) -> Prediction:
    return Prediction(np.array(stored["homes"], np.int64), tuple(stored["verdicts"]))


def _comparisons(stored: dict[str, Any]) -> Comparisons:
    groups = np.array(stored["groups"], np.int64).reshape(-1, 2)
    features = np.array(stored["features"], np.int64)
    values = {
        name: np.frombuffer(base64.b64decode(text), "<f4").reshape(len(groups), len(features))
        for name, text in stored["values"].items()
    }
    return Comparisons(groups, features, values)


def encode(findings: Findings) -> bytes:
    sketch, compared = findings.sketch, findings.comparisons
    fields = {
        "format": "hdclust result",
        "format_version": FORMAT_VERSION,
        "n_samples": len(findings.samples),
        "n_features": len(findings.features),
        "n_clusters": findings.n_clusters,
        "n_subclusters": findings.n_subclusters,
        **{name: getattr(findings, name) for name in (*_PLAIN, *_SENTENCES)},
        **{name: findings.record[name] for name in _RECORD if name in findings.record},
        "evidence": {level: vars(evidence) for level, evidence in findings.evidence.items()},
        "artefacts": findings.artefacts,
        "splits": [vars(split) for split in findings.tests],
        **{
            name: {column: cells.to_numpy() for column, cells in getattr(findings, name).items()}
            for name in _TABLES
        },
        "sketch": {"samples": sketch.samples, "features": sketch.features}
        | {name: _rounded(getattr(sketch, name)) for name in ("values", "embedding", "tsne")}
        | {"annotations": sketch.annotations},
        "prediction": findings.prediction and vars(findings.prediction),
        "rule": _each_of_rule(_exact, findings.rule),
        "tree": findings.tree and vars(findings.tree),
        # Millions of numbers, which markers.csv has as text.
        "comparisons": {"groups": compared.groups, "features": compared.features}
        | {"values": {name: _packed(values) for name, values in compared.values.items()}},
    }
    # A line per field keeps the head of the file readable, and the long arrays compact.
    lines = (f'"{name}": {json.dumps(_plain(value))}' for name, value in fields.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _split(stored: dict[str, Any]) -> Split:
    fields: dict[str, Any] = {
        name: np.nan if value is None else value for name, value in stored.items()
    }
    fields |= {name: tuple(map(int, stored[name])) for name in _POSITIONS}
    fields |= {name: int(stored[name]) for name in ("parent", "n_tested")}
    fields["null_distribution"] = np.array(stored["null_distribution"], dtype=float)
    fields["histogram"] = np.array(stored["histogram"], dtype=float).reshape(3, -1)
    fields["details"] = {k: np.nan if v is None else v for k, v in stored["details"].items()}
    return Split(**fields)


def _evidence(stored: dict[str, list]) -> Evidence:
    support, separation = (np.array(stored[name], float) for name in ("support", "separation"))
    return Evidence(support, np.array(stored["nearest"], np.int64), separation)


def _sketch(stored: dict[str, Any]) -> Sketch:
    samples, features = (np.array(stored[name], np.int64) for name in ("samples", "features"))
    values, embedding = (np.array(stored[name], float) for name in ("values", "embedding"))
    tsne = np.array(stored["tsne"], float) if "tsne" in stored else None
    return Sketch(samples, features, values, embedding, None, tsne, stored.get("annotations", {}))


def _tree(stored: dict[str, list]) -> Tree:
    pieces, merges = (np.array(stored[name], np.int64) for name in ("pieces", "merges"))
    return Tree(pieces, merges.reshape(-1, 2))


def _table(columns: dict[str, list]) -> pd.DataFrame:
    types = {"cluster": np.int64, "subcluster": np.int64, "feature": object}
    types |= dict.fromkeys(_FLOAT_COLUMNS, float)
    return pd.DataFrame(
        {
            name: np.array(cells, dtype=types[name]) if name in types else cells
            for name, cells in columns.items()
        }
    )


def _from_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had no subclusters, q-values or measures of a boundary."""
    samples, features = stored["samples"], stored["features"]
    first = {name: samples[name] for name in ("sample", "cluster")}
    unmeasured: dict[str, Any] = {"separation": None, "stability": None, "histogram": []}
    # It told of these two steps in sentences alone.
    transform, details = dict(stored["transform"]), dict(stored["details"])
    for step in stored["steps"]:
        if step.startswith(("Compensated ", "The spillover matrix was applied")):
            transform["compensated"] = True
        elif step.startswith(("Kept ", "Gave ")) and "SCAMP" in step:
            details["narrowing"] = step
    return stored | {
        "transform": transform,
        "markers": stored["markers"]
        | dict.fromkeys(_NEW_OF_MARKERS, [None] * len(stored["markers"]["feature"])),
        "subcluster_markers": dict.fromkeys(
            ("subcluster", "feature", "effect", *_NEW_OF_MARKERS), ()
        ),
        "comparisons": {
            "groups": [],
            "features": [],
            "values": dict.fromkeys(Comparisons.empty().values, ""),
        },
        "details": details,
        "samples": first | {"subcluster": samples["cluster"]} | samples,
        "features": features | {"qvalue": [None] * len(features["feature"])},
        "splits": [
            split
            | unmeasured
            | {"left_subclusters": split["left"], "right_subclusters": split["right"]}
            for split in stored["splits"]
        ],
    }


def _from_format_2(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 2 had no support, of groups or of samples."""
    unknown = [None] * len(stored["samples"]["cluster"])
    return stored | {"evidence": {}, "samples": stored["samples"] | {"support": unknown}}


def decode(stored: dict[str, Any]) -> Findings:
    if (version := stored["format_version"]) == 1:
        stored = _from_format_2(_from_format_1(stored))
    elif version == 2:
        stored = _from_format_2(stored)
    elif version != FORMAT_VERSION:
        raise InputError(
            f"This result has format {version!r}, but this version of hdclust_gpu reads "
            f"formats up to {FORMAT_VERSION}. Upgrade it."
        )
    fields = {name: stored[name] for name in _PLAIN}
    fields |= {name: tuple(stored[name]) for name in _SENTENCES}
    fields |= {name: _table(stored[name]) for name in _TABLES}
    return Findings(
        **fields,
        comparisons=_comparisons(stored["comparisons"]),
        evidence={level: _evidence(each) for level, each in stored["evidence"].items()},
        artefacts={level: tuple(each) for level, each in stored.get("artefacts", {}).items()},
        tests=tuple(map(_split, stored["splits"])),
        record={name: stored[name] for name in _RECORD if name in stored},
        sketch=_sketch(stored["sketch"]),
        rule=_each_of_rule(_from_exact, stored.get("rule", {})),
        prediction=_prediction(stored["prediction"]) if stored.get("prediction") else None,
        tree=_tree(stored["tree"]) if stored.get("tree") else None,
    )
