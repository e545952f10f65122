"""`discover`: from a matrix to clusters, their features, and whether they are real."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdclust_gpu.backend import Seed, open_engine, resolve_seed
from hdclust_gpu.backend.matrix.inputs import is_instance
from hdclust_gpu.backend.resources import limit_memory
from hdclust_gpu.errors import InputError
from hdclust_gpu.labels import per_sample
from hdclust_gpu.pipeline.job import run_job
from hdclust_gpu.pipeline.result import Result
from hdclust_gpu.pipeline.settings import Settings
from hdclust_gpu.pipeline.subject import Subject, as_subject


def _per_sample(argument: str, labels: Any, X: Any, subject: Subject) -> np.ndarray | None:
    """Return integers, or else a text or None for each sample."""
    if labels is None:
        return None
    names = subject.matrix.sample_names if subject.dataset is None else subject.sample_names
    values = per_sample(argument, labels, X, names, len(subject.sample_names))
    if pd.isna(values).all():
        raise InputError(f"Every value of {argument} is missing. Leave it out.")
    if pd.api.types.infer_dtype(values, skipna=False) == "integer":
        return values.astype(np.int64)
    texts = values.astype(str).astype(object)
    texts[pd.isna(values)] = None
    return texts


def discover(
    X: Any,
    n_clusters: int | None = None,
    *,
    method: str = "auto",
    transform: str = "auto",
    alpha: float = 0.05,
    options: Mapping[str, Any] | None = None,
    min_detected: int | None = None,
    cofactor: float | Mapping[str, float] | None = None,
    known: Any = None,
    batch: Any = None,
    key_added: str | None = None,
    max_memory: str | int | None = None,
    backend: str = "auto",
    n_jobs: int | None = -1,
    random_state: Seed = None,
    progress: bool | str = "auto",
) -> Result:
    """Find the clusters in `X`, the features that carry them, and how well they are supported.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features), or what `read_matrix` returns
    n_clusters : int, optional
        If given, IF-PCA makes that many clusters and SigClust tests each split between them.
        Otherwise their number is found, and it can be 1.
    method : {"auto", "rotation", "ifpca", "cosci", "scamp", "spc", "isspc", "shc"}
        Without `n_clusters`, "auto" takes SCAMP for tall, narrow data with a multimodal feature,
        and else the rotation test. "ifpca" and "cosci" need `n_clusters`.
    transform : {"auto", "none", "log-counts", "log", "arcsinh"}
        "auto" recognises counts, unlogged expression and raw cytometry.
    alpha : float
        The accepted chance of splitting a group that is one cluster.
    options : mapping, optional
        Parameters of the method's estimator, such as ``{"n_iter": 50}`` for SCAMP.
    min_detected : int, optional
        For counts, the samples in which a feature must be seen. By default 5%, at most 20.
    cofactor : float or mapping, optional
        For "arcsinh": one for all features, or one per name, with "*" for the rest.
    known, batch : sequence or name of an annotation, optional
        Classes to compare the clusters with, and batches that they should not follow.
        Neither steers the clustering.
    key_added : str, optional
        If `X` is an AnnData, write the result into it under this key; see `Result.annotate`.
    max_memory : str or int, optional
        The memory that the work may plan on, such as "8GB". By default, what the machine has.
    backend : {"auto", "cpu", "gpu"}
    n_jobs : int
    random_state : int, generator or None
    progress : "auto" or bool

    Returns
    -------
    Result
        With `labels`, `n_clusters`, the tables `features`, `splits` and `markers`, and `save`.
    """
    settings = Settings(
        resolve_seed(random_state),
        method=method,
        n_clusters=n_clusters,
        alpha=alpha,
        transform=transform,
        min_detected=min_detected,
        cofactor=cofactor,
        options={} if options is None else options,
    )
    if key_added is not None and not is_instance(X, "anndata", "AnnData"):
        raise InputError(f"key_added writes into an AnnData, but X is a {type(X).__name__}.")
    with limit_memory(max_memory):
        subject = as_subject(X)
        subject = replace(
            subject,
            known=_per_sample("known", known, X, subject),
            batch=_per_sample("batch", batch, X, subject),
        )
        result = run_job(subject, settings, open_engine(backend, n_jobs, progress))
    if key_added is not None:
        result.annotate(X, key_added)
    return result
