"""One job from raw values to a result: transform, apply a method, and describe what it found."""

import importlib.metadata
import logging
import platform
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from hdclust_gpu import __version__
from hdclust_gpu.backend import Engine
from hdclust_gpu.errors import InputError, collect_warnings
from hdclust_gpu.labels import adjusted_rand
from hdclust_gpu.pipeline import methods
from hdclust_gpu.pipeline.confounders import warn_of_artefacts
from hdclust_gpu.pipeline.markers import find_markers, with_drivers
from hdclust_gpu.pipeline.outcome import Outcome, Work
from hdclust_gpu.pipeline.preprocess import Prepared, prepare
from hdclust_gpu.pipeline.result import Result
from hdclust_gpu.pipeline.settings import Settings
from hdclust_gpu.pipeline.sketch import draw_sketch
from hdclust_gpu.pipeline.subject import Subject
from hdclust_gpu.significance.profiles import cluster_profiles
from hdclust_gpu.significance.tree import check_testable

_log = logging.getLogger("hdclust_gpu.steps")
_LIBRARIES = ("numpy", "scipy", "numba", "scikit-learn", "pandas")
_LEAST_SAMPLES = 3


def _sample_table(subject: Subject, outcome: Outcome) -> pd.DataFrame:
    columns = {"sample": subject.sample_names, "cluster": outcome.labels}
    columns |= {"subcluster": outcome.labels, **outcome.per_sample}
    extras = {"given": subject.given, "known": subject.known, "batch": subject.batch}
    return pd.DataFrame(columns | {name: v for name, v in extras.items() if v is not None})


def _feature_table(subject: Subject, prepared: Prepared, outcome: Outcome) -> pd.DataFrame:
    def widened(values: np.ndarray, absent: Any) -> np.ndarray:
        column = np.full(len(prepared.reasons), absent, dtype=values.dtype)
        column[prepared.kept] = values
        return column

    table = pd.DataFrame({"feature": subject.feature_names})
    table["score"] = widened(outcome.selection.scores, 0.0)
    table["selected"] = widened(outcome.selection.support, False)
    table["reason"] = prepared.reasons
    if subject.symbols is not None:
        table["symbol"] = subject.symbols
    table["pvalue"] = widened(outcome.selection.pvalues, np.nan)
    table["qvalue"] = np.nan
    names = set(subject.feature_names) if subject.left_out else set()
    if unread := {name: why for name, why in subject.left_out.items() if name not in names}:
        rest = {
            "feature": list(unread),
            "score": 0.0,
            "selected": False,
            "reason": list(unread.values()),
        }
        table = pd.concat([table, pd.DataFrame(rest)], ignore_index=True)
    return table


def _agreement(known: np.ndarray, labels: np.ndarray) -> dict[str, Any]:
    classes = pd.factorize(known)[0]
    compared = classes >= 0
    ari = adjusted_rand(classes[compared], labels[compared])
    return {"ari": ari, "n_compared": int(compared.sum())}


def _record(
    subject: Subject, settings: Settings, prepared: Prepared, outcome: Outcome, engine: Engine
) -> dict[str, Any]:
    versions = {"hdclust_gpu": __version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in _LIBRARIES}
    record = {
        "settings": {**asdict(settings), "options": outcome.options},
        "transform": prepared.record,
        "seed": settings.seed,
        "device": "Dask cluster" if engine.cluster else engine.backend.device,
        "versions": versions,
        "input": subject.source,
        "details": outcome.details,
    }
    if subject.known is not None and settings.task != "screen":
        record["agreement"] = _agreement(subject.known, outcome.labels)
    return record


def _check_size(subject: Subject, settings: Settings) -> None:
    n_samples = subject.matrix.shape[0]
    if n_samples < _LEAST_SAMPLES:
        raise InputError(
            f"At least {_LEAST_SAMPLES} samples are needed, but there are {n_samples}. "
            "Check that the matrix is the right way round (--samples)."
        )
    if settings.n_clusters is not None:
        from hdclust_gpu.clustering.ifpca import check_cluster_count

        check_cluster_count(settings.n_clusters, n_samples)
        check_testable(settings.n_clusters)


def run_job(subject: Subject, settings: Settings, engine: Engine) -> Result:
    """Do the work. Steps are logged as they happen, and warnings are kept as cautions."""
    _check_size(subject, settings)
    steps = list(subject.notes)

    def say(step: str) -> None:
        steps.append(step)
        _log.info("%s", step)

    with collect_warnings() as cautions:
        prepared = prepare(subject, settings, engine, say)
        kept, matrix = prepared.kept, prepared.matrix
        symbols = subject.feature_names if subject.symbols is None else subject.symbols
        matrix.feature_names = np.where(symbols == "", subject.feature_names, symbols)[kept]
        work = Work(matrix, prepared.counts, subject.given, settings, engine, say)
        outcome = methods.apply(work)
        warn_of_artefacts(outcome.labels, outcome.splits, prepared.nuisances, subject.batch)

    labels, selection = outcome.labels, outcome.selection
    profiles = outcome.profiles or cluster_profiles(matrix, labels, engine)
    markers = find_markers(profiles)
    splits = (with_drivers(split.with_subclusters(), profiles) for split in outcome.splits)
    sketch = draw_sketch(
        matrix, labels, selection.scores, selection.support, markers, settings.seed, engine
    )
    threshold = selection.threshold
    return Result(
        task=settings.task,
        method=outcome.method,
        samples=_sample_table(subject, outcome),
        features=_feature_table(subject, prepared, outcome),
        score=outcome.score,
        threshold=float(threshold) if np.isfinite(threshold) else None,
        tests=tuple(replace(s, features=tuple(kept[list(s.features)].tolist())) for s in splits),
        markers=markers.assign(feature=subject.feature_names[kept[markers["feature"]]]),
        cluster_names=outcome.cluster_names,
        steps=tuple(steps),
        cautions=tuple(dict.fromkeys(cautions)),
        record=_record(subject, settings, prepared, outcome, engine),
        sketch=replace(sketch, features=kept[sketch.features]),
    )
