"""One job from raw values to a result: transform, apply a method, and describe what it found."""

import functools
import importlib.metadata
import platform
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from hdclust_gpu import __version__
from hdclust_gpu.backend import Engine
from hdclust_gpu.backend.base import FALLBACK
from hdclust_gpu.backend.resources import memory_limit
from hdclust_gpu.errors import InputError, check_cluster_count, collect_warnings, warn
from hdclust_gpu.labels import adjusted_rand
from hdclust_gpu.pipeline.artefacts import find_artefacts
from hdclust_gpu.pipeline.confounders import warn_of_confounding
from hdclust_gpu.pipeline.data import Data, MethodResult
from hdclust_gpu.pipeline.markers import find_markers
from hdclust_gpu.pipeline.preprocess import prepare
from hdclust_gpu.pipeline.result import Result
from hdclust_gpu.pipeline.rule import make_rule
from hdclust_gpu.pipeline.settings import (
    DEFAULT_ALPHA,
    LEAST_SAMPLES,
    Settings,
    option_names,
    resolve,
)
from hdclust_gpu.pipeline.sketch import draw_sketch, with_annotations
from hdclust_gpu.screening.selection import Selection
from hdclust_gpu.significance.tree import check_testable

_LIBRARIES = ("numpy", "scipy", "numba", "scikit-learn", "pandas")
_SUPPORT_DIGITS = 3
_version_of = functools.cache(importlib.metadata.version)  # Each look takes up to 10 ms.


def sample_table(data: Data, found: MethodResult, unclustered: str) -> pd.DataFrame:
    whole, labels = data.whole or data, data.widened(found.labels, -1)
    columns = {"sample": whole.sample_names, "cluster": labels}
    columns["subcluster"] = data.widened(found.groups, -1)
    if found.cluster_names:
        columns["name"] = np.array([*found.cluster_names, unclustered], dtype=object)[labels]
    for name, values in found.per_sample.items():
        columns[name] = data.widened(values, np.nan if values.dtype.kind == "f" else 0)
    table = pd.DataFrame(columns | whole.labels)
    support = table.pop("support").astype(float) if "support" in table else np.nan
    return table.assign(support=np.round(support, _SUPPORT_DIGITS))


def _feature_table(data: Data, selection: Selection, qvalues: np.ndarray) -> pd.DataFrame:
    def widened(values: np.ndarray, absent: Any) -> np.ndarray:
        column = np.full(len(data.reasons), absent, dtype=values.dtype)
        column[data.kept] = values
        return column

    table = pd.DataFrame({"feature": data.feature_names})
    table["score"] = widened(selection.scores, 0.0)
    table["selected"] = widened(selection.support, False)
    table["reason"] = data.reasons
    if data.symbols is not None:
        table["symbol"] = data.symbols
    table["pvalue"] = widened(selection.pvalues, np.nan)
    table["qvalue"] = widened(qvalues, np.nan)
    names = set(data.feature_names) if data.left_out else set()
    if unread := {name: why for name, why in data.left_out.items() if name not in names}:
        rest = pd.DataFrame({"feature": list(unread), "reason": list(unread.values())})
        table = pd.concat([table, rest.assign(score=0.0, selected=False)], ignore_index=True)
    return table


def _agreement(known: np.ndarray, found: MethodResult) -> dict[str, Any]:
    classes = pd.factorize(known)[0]
    compared = classes >= 0
    ari = adjusted_rand(classes[compared], found.labels[compared])
    agreement = {"ari": ari, "n_compared": int(compared.sum())}
    if found.groups.max() > found.labels.max():
        agreement["subcluster_ari"] = adjusted_rand(classes[compared], found.groups[compared])
    return agreement


def make_record(
    data: Data, settings: Settings, found: MethodResult, engine: Engine
) -> dict[str, Any]:
    versions = {"hdclust_gpu": __version__, "python": platform.python_version()}
    versions |= {name: _version_of(name) for name in _LIBRARIES}
    holders = found.options or settings.read_options()
    used = {name: value for holder in holders[::-1] for name, value in vars(holder).items()}
    options = {name: used[name] for name in option_names(settings.chosen)}
    compensated = {"compensated": True} if getattr(data.dataset, "compensated", False) else {}
    record = {
        "settings": {**asdict(settings), "options": options},
        "transform": data.transform | compensated,
        "seed": settings.seed,
        "device": "Dask cluster" if engine.cluster else engine.backend.device,
        "memory_limit": memory_limit(),
        "versions": versions,
        "input": data.source,
        "details": found.details,
    }
    if data.batches is not None:
        record["details"] = found.details | {"n_batches": int(data.batches.max()) + 1}
    if "known" in data.labels:
        record["agreement"] = _agreement(data.labels["known"], found)
    return record


def _check_size(n_samples: int, n_clusters: int | None) -> None:
    if n_samples < LEAST_SAMPLES:
        raise InputError(
            f"At least {LEAST_SAMPLES} samples are needed, but there are {n_samples}. "
            "Check that the matrix is the right way round (--samples)."
        )
    if n_clusters is not None:
        check_cluster_count(n_clusters, n_samples)
        check_testable(n_clusters)


def engine_for(data: Data, settings: Settings, engine: Engine) -> Engine:
    """Settle the backend "auto" by the size of the job."""
    return engine.for_job(data.matrix, settings.chosen.gpu_seconds * data.matrix.n_stored)


def apply_method(data: Data, settings: Settings, engine: Engine) -> tuple[Data, MethodResult]:
    """Prepare the values and run the method on them."""
    _check_size(data.matrix.shape[0], settings.n_clusters)
    data = prepare(data, settings, engine)
    _check_size(data.matrix.shape[0], settings.n_clusters)  # Droplets may have been left out.
    data.matrix.feature_names = data.shown_names
    method = settings.chosen
    if not method.tests and settings.alpha != DEFAULT_ALPHA:
        warn(f"The method {method.name!r} tests no split, so it did not use alpha.")
    found = resolve(method.run)(data, engine, settings)
    if data.batches is not None:
        warn_of_confounding(found.groups, found.splits, data.batches)
    return data, replace(found, artefacts=find_artefacts(data, found, engine))


def run_job(data: Data, settings: Settings, engine: Engine, warned: list[str]) -> Result:
    """Do the work. Steps are logged as they happen, and warnings join `warned` as cautions."""
    method, raw = settings.chosen, data.matrix
    with collect_warnings() as cautions:
        engine = engine_for(data, settings, engine)
        data, found = apply_method(data, settings, engine)
        markers = find_markers(data, found, engine)
        rule = make_rule(data, raw, found, engine)

    kept, record = data.kept, make_record(data, settings, found, engine)
    if any(caution.startswith(FALLBACK) for caution in cautions):
        record["device"] += ", and the CPU"
    selection = found.selection or markers.selection
    leading = {level: markers.leading(level) for level in ("cluster", "subcluster")}
    sketch = draw_sketch(
        data.matrix,
        found.groups,
        selection.scores,
        selection.support,
        [table.rename(columns={level: "group"}) for level, table in reversed(leading.items())],
        settings.seed,
        engine,
        found.coordinates,
    )
    for table in leading.values():
        table["feature"] = pd.Series(data.feature_names[kept[table["feature"]]], dtype=object)
    # Screening alone makes no groups, so its features have no rate as markers.
    rates = markers.qvalues * (np.nan if settings.task == "screen" else 1)
    comparisons = markers.comparisons
    if data.rows is not None:
        sketch = replace(sketch, samples=data.rows[sketch.samples])
    return Result(
        task=settings.task,
        method=method.name,
        samples=sample_table(data, found, method.unclustered),
        features=_feature_table(data, selection, rates),
        score=method.score,
        threshold=float(selection.threshold) if np.isfinite(selection.threshold) else None,
        tests=tuple(
            replace(split, features=tuple(kept[list(split.features)].tolist()))
            for split in markers.splits
        ),
        markers=leading["cluster"],
        cluster_names=found.cluster_names,
        steps=tuple(data.steps),
        cautions=tuple(dict.fromkeys(warned + cautions)),
        record=record,
        sketch=with_annotations(replace(sketch, features=kept[sketch.features]), data.annotations),
        subcluster_markers=leading["subcluster"],
        comparisons=replace(comparisons, features=kept[comparisons.features]),
        evidence=found.evidence,
        rule=rule,
        tree=found.tree and replace(found.tree, pieces=data.widened(found.tree.pieces, -1)),
        artefacts=found.artefacts,
    )
