"""`discover`: from a matrix to clusters, their features, and whether they are real."""

from collections.abc import Mapping, Sequence
from typing import Any

from hdclust_gpu.backend import Seed, open_engine, resolve_seed
from hdclust_gpu.backend.matrix.inputs import is_instance
from hdclust_gpu.backend.resources import limit_memory
from hdclust_gpu.errors import InputError, collect_warnings
from hdclust_gpu.io.options import as_texts
from hdclust_gpu.pipeline.covariates import as_data_with, describe
from hdclust_gpu.pipeline.job import run_job
from hdclust_gpu.pipeline.result import Result
from hdclust_gpu.pipeline.settings import DEFAULT_ALPHA, Settings


def discover(
    X: Any,
    n_clusters: int | None = None,
    *,
    method: str = "auto",
    transform: str = "auto",
    alpha: float = DEFAULT_ALPHA,
    options: Mapping[str, Any] | None = None,
    min_detected: int | None = None,
    cofactor: float | Mapping[str, float] | None = None,
    min_counts: int | None = None,
    exclude: str | Sequence[str] = (),
    known: Any = None,
    batch: Any = None,
    adjust_for: Any = None,
    embedding: Any = None,
    key_added: str | None = None,
    max_memory: str | int | None = None,
    backend: str = "auto",
    n_jobs: int | None = -1,
    random_state: Seed = None,
    progress: bool | str = "auto",
) -> Result:
    """Find the clusters in `X`, the features that carry them, and how well they are supported.

    Clusters are parted by a valley, at the error rate `alpha`; there may be just one.
    Subclusters divide them further, and may be parts of a continuum.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features), or Dataset
        An array, sparse matrix, DataFrame, AnnData, CuPy or Dask array, or what `read_matrix`
        returns. It is not modified, unless `key_added` is given.
    n_clusters : int, optional
        If given, so many clusters are made and each boundary between them is tested.
    method : str, default="auto"
        "hierarchy", "rotation" (its clusters alone), "ifpca", "cosci", "scamp", "spc", "isspc" or
        "shc". "auto" is the hierarchy, or IF-PCA or SCAMP if `options` are theirs. "ifpca" and
        "cosci" need `n_clusters`.
    transform : {"auto", "none", "log-counts", "log", "arcsinh", "tf-idf", "ranks"}, default="auto"
        "auto" recognises the assay, and takes its transform. Missing values are filled.
    alpha : float, default=0.05
        The accepted chance of splitting a group that is one cluster.
    options : mapping, optional
        Parameters of the method's estimator, such as ``{"n_iter": 50}`` for SCAMP.
        ``{"published": True}`` gives a paper's method without our additions.
    min_detected : int, optional
        For counts, the samples in which a feature must be seen. By default 5%, at most 20.
    cofactor : float or mapping, optional
        For "arcsinh": one for all features, or one per name, with "*" for the rest.
    min_counts : int, optional
        Samples with a smaller total get the label -1. By default, empty droplets do; 0 keeps all.
    exclude : str or sequence of str, optional
        Features to leave out: names, patterns such as ``"MT-*"`` (in any case), or the sets
        "genes:mito", "genes:cycle" and "genes:sex".
    known : sequence or name of an annotation, optional
        Classes to compare the clusters with. They do not steer the clustering.
    batch : sequence or name of an annotation, or a list or table of them, optional
        Batches that only draw a warning if the clusters follow them.
    adjust_for : sequence or name of an annotation, or a list or table of them, optional
        Batches that the clusters must not follow. Boundaries and markers are tested within them.
        With several variables, such as ``["donor", "kit"]``, each combination is a batch.
    embedding : array of shape (n_samples, n_dimensions) or key of `obsm`, optional
        Coordinates, such as Harmony's or scVI's, in which to find and test the clusters. The
        p-values assume that they made no gaps of their own. Markers still come from `X`.
    key_added : str, optional
        If `X` is an AnnData, write the result into it under this key; see `Result.annotate`.
    max_memory : str or int, optional
        The memory that the work may plan on, such as "8GB". By default, what the machine has.
    backend : {"auto", "cpu", "gpu"}, default="auto"
        Where the work runs.
    n_jobs : int, default=-1
        Threads; -1 is every core. The result does not depend on it.
    random_state : int, generator or None, default=None
        One seed gives one answer. None draws a seed, which the result records.
    progress : "auto" or bool, default="auto"
        Whether long work shows a bar.

    Returns
    -------
    Result
        With `labels`, `subclusters`, the tables `features`, `splits` and `markers`, and `save`.

    See Also
    --------
    audit_clusters : Test clusters that another tool made.
    read_matrix : Read a file, or several, for this function.
    IFPCA, SCAMP, SPC, ISSPC, SHC : The papers' methods alone, on values as they are.

    References
    ----------
    Langsrud (2005). Rotation tests. Statistics and Computing 15, 53-60.

    Kimes, Liu, Hayes and Marron (2017). Statistical significance for hierarchical clustering.
    Biometrics 73, 811-821.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, groups = hd.datasets.make_counts((50, 40, 30), 500, 30, random_state=0)
    >>> result = hd.discover(X, known=groups, random_state=0)
    >>> result.n_clusters, result.record["agreement"]["ari"]
    (3, 1.0)
    """
    settings = Settings(
        resolve_seed(random_state),
        method=method,
        n_clusters=n_clusters,
        alpha=alpha,
        transform=transform,
        min_detected=min_detected,
        cofactor=cofactor,
        min_counts=min_counts,
        exclude=as_texts(exclude),
        options={} if options is None else options,
        adjust_for=describe(adjust_for),
        embedding=describe(embedding),
    )
    if key_added is not None and not is_instance(X, "anndata", "AnnData"):
        raise InputError(f"key_added writes into an AnnData, but X is a {type(X).__name__}.")
    with limit_memory(max_memory):
        with collect_warnings() as cautions:
            data = as_data_with(X, embedding, known=known, batch=batch, adjust_for=adjust_for)
        result = run_job(data, settings, open_engine(backend, n_jobs, progress), cautions)
    if key_added is not None:
        result.annotate(X, key_added)
    return result
