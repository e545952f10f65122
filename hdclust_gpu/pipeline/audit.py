"""`audit_clusters`: test clusters that were made elsewhere, and merge the unsupported ones."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hdclust_gpu.backend import Seed, open_engine, resolve_seed
from hdclust_gpu.errors import InputError, check_flag
from hdclust_gpu.findings import Split
from hdclust_gpu.labels import encode_labels, per_sample
from hdclust_gpu.pipeline.covariates import as_data_with, describe
from hdclust_gpu.pipeline.job import apply_method, engine_for
from hdclust_gpu.pipeline.settings import DEFAULT_ALPHA, Settings

_COLUMNS = (
    *("left", "right", "size", "verdict", "statistic", "pvalue", "cutoff", "pvalue_adjusted"),
    *("pvalue_empirical", "pvalue_normal", "decided_by", "n_tested", "separation", "stability"),
)


@dataclass(frozen=True, eq=False)
class AuditResult:
    """Outcome of `audit_clusters`.

    Attributes
    ----------
    labels : ndarray of shape (n_samples,)
        The clusters after merging, from 0 by falling size; -1 stays -1.
    nodes : DataFrame
        A row per boundary, root first: the given labels on its `left` and `right`, and the other
        columns of `SHC.nodes_`. The hierarchy adds `separation` and `stability`.
    subclusters : ndarray of shape (n_samples,)
        A finer merging, which also keeps boundaries between groups that overlap.
    """

    labels: np.ndarray = field(repr=False)
    nodes: pd.DataFrame
    subclusters: np.ndarray = field(repr=False)


def _nodes(splits: Sequence[Split], sides: Sequence[list], alpha: float) -> pd.DataFrame:
    rows, adjusted = [], {-1: 0.0}
    for place, (split, (left, right)) in enumerate(zip(splits, sides, strict=True)):
        own = np.minimum(1.0, split.pvalue * alpha / split.cutoff)
        adjusted[place] = np.maximum(own, np.nan_to_num(adjusted[split.parent]))
        if len(left) + len(right) > 1:
            added = {"left": left, "right": right, "size": sum(split.sizes)}
            added |= {"pvalue_adjusted": adjusted[place], "decided_by": split.test}
            rows.append(vars(split) | added)
    return pd.DataFrame(rows, columns=_COLUMNS)


def audit_clusters(
    X: Any,
    labels: Any,
    alpha: float = DEFAULT_ALPHA,
    *,
    transform: str = "auto",
    adjust_for: Any = None,
    embedding: Any = None,
    covariance: str | None = None,
    n_sim: int | None = None,
    published: bool = False,
    backend: str = "auto",
    n_jobs: int | None = -1,
    random_state: Seed = None,
    progress: bool | str = "auto",
) -> AuditResult:
    """Test clusters from another tool, such as Leiden, and merge the unsupported ones.

    They face the tests of `discover`: a boundary stays if a valley lies on it. A given cluster
    is never divided. If `covariance`, `n_sim` or `published` is passed, SigClust tests them
    instead, on all the values as they are, down a tree of the clusters' means.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features), or Dataset
        All features, and not a selection made with the labels.
    labels : sequence of shape (n_samples,)
        Strings, booleans or integers; -1 marks noise, which takes no part. A Series is matched
        by name, and a string names a column of an AnnData's `obs`.
    alpha : float, default=0.05
        The chance of keeping any boundary within one cluster.
    transform : str, default="auto"
        As in `discover`. Not for SigClust.
    adjust_for : sequence or name of an annotation, or a list or table of them, optional
        Batches within which to test. Not for SigClust.
    embedding : array or key of `obsm`, optional
        Coordinates in which to test, as in `discover`. Not for SigClust.
    covariance : {"soft", "hard", "sample"}, optional
        As in `sigclust`; "soft" if only another of its options is passed.
    n_sim : int, optional
        The most replicates of SigClust per boundary; 1,000 if only another option is passed.
    published : bool, default=False
        Use SigClust as published, without our guards.
    backend : {"auto", "cpu", "gpu"}, default="auto"
        Where the work runs.
    n_jobs : int, default=-1
        Threads; -1 is every core. The result does not depend on it.
    random_state : int, generator or None, default=None
        Seeds the tests.
    progress : "auto" or bool, default="auto"
        Whether long work shows a bar.

    Returns
    -------
    AuditResult
        With the merged `labels` and `subclusters`, and the table `nodes`.

    See Also
    --------
    discover : Find the clusters afresh.
    sigclust : Test one split.

    References
    ----------
    Kimes, Liu, Hayes and Marron (2017). Statistical significance for hierarchical clustering.
    Biometrics 73, 811-821.

    Examples
    --------
    >>> import numpy as np
    >>> import hdclust_gpu as hd
    >>> X, groups = hd.datasets.make_counts((50, 40, 30), 500, 30, random_state=0)
    >>> too_fine = 2 * groups + np.arange(120) % 2
    >>> np.bincount(hd.audit_clusters(X, too_fine, random_state=0).labels)
    array([50, 40, 30])
    """
    check_flag("published", published)
    asked = {"covariance": covariance, "n_sim": n_sim, "published": published or None}
    settings = Settings(
        resolve_seed(random_state),
        "test",
        alpha=alpha,
        transform=transform,
        options={name: value for name, value in asked.items() if value is not None},
        adjust_for=describe(adjust_for),
        embedding=describe(embedding),
    )
    data = as_data_with(X, embedding, adjust_for=adjust_for)
    given = per_sample("labels", labels, X, data.own_names, len(data.sample_names))
    codes, names = encode_labels(given, noise=True)
    engine = open_engine(backend, n_jobs, progress)
    if not settings.options:
        data = replace(data, labels=data.labels | {"given": given})
        data, found = apply_method(data, settings, engine_for(data, settings, engine))
        sides = [
            sorted(pair, key=lambda side: names.index(side[0]) if side else len(names))
            for pair in found.details["given_sides"]
        ]
        nodes = _nodes(found.splits, sides, alpha)
        return AuditResult(data.widened(found.labels, -1), nodes, data.widened(found.groups, -1))

    from hdclust_gpu.significance.audit import audit_codes

    if transform not in ("auto", "none"):
        raise InputError("SigClust takes the values as they are. Transform them first.")
    tree = audit_codes(data.matrix, engine, settings.read_options()[0], settings.seed, codes)
    under = [(name,) for name in names]
    for left, right in zip(tree.nodes["left"], tree.nodes["right"], strict=True):
        under.append(under[left] + under[right])
    named = {side: [under[node] for node in tree.nodes[side]] for side in ("left", "right")}
    nodes = tree.nodes.assign(**named)[::-1].reset_index(drop=True)
    return AuditResult(tree.labels, nodes, tree.labels)
