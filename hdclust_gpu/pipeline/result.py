"""The result that users hold: findings that can be shown, saved and loaded."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hdclust_gpu.backend import open_engine
from hdclust_gpu.errors import InputError, check_integer
from hdclust_gpu.findings import Findings
from hdclust_gpu.io.files import as_path
from hdclust_gpu.io.names import make_unique
from hdclust_gpu.io.results import check_folder, read_folder, write_folder
from hdclust_gpu.report import page, words

_SCANPY_NAMES = {
    "names": "name",
    "scores": "effect",
    "logfoldchanges": "log2_fold_change",
    "pvals": "pvalue",
    "pvals_adj": "qvalue",
}


def _check_axis(kind: str, theirs: pd.Index, ours: pd.Series) -> None:
    """Raise unless an AnnData's names are the result's, or the result has only positions."""
    if len(theirs) != len(ours):
        raise InputError(
            f"The result has {len(ours):,} {kind}s, but the AnnData has {len(theirs):,}."
        )
    positions = np.arange(len(ours) + 1).astype(str).astype(object)
    numbered = any((ours.to_numpy(object) == p).all() for p in (positions[:-1], positions[1:]))
    if numbered and not theirs.isin(ours).all():
        return
    if (differ := make_unique(theirs.to_numpy(object))[0] != ours.to_numpy(object)).any():
        place = differ.argmax()
        raise InputError(
            f"The AnnData has other {kind}s than the result, or another order: {theirs[place]!r} "
            f"stands in place of {ours.iloc[place]!r}. Pass the AnnData that was clustered."
        )


def _as_scanpy_ranks(table: pd.DataFrame, level: str, names: pd.Index) -> dict[str, Any]:
    """Lay out one level of the markers, with features by position, as `rank_genes_groups` does."""
    rows = table[table["level"] == level]
    if not (groups := [str(group) for group in rows[level].unique()]):
        return {}
    rows = rows.assign(name=names.to_numpy(object)[rows["feature"]])
    ranks = {}
    for theirs, ours in _SCANPY_NAMES.items():
        values = rows[ours].to_numpy() if ours in rows else np.full(len(rows), np.nan)
        types = [(group, values.dtype) for group in groups]
        ranks[theirs] = np.rec.fromarrays(values.reshape(len(groups), -1), dtype=types)
    for theirs, ours in (("pts", "detected"), ("pts_rest", "detected_rest")):
        shares = rows.pivot(index="feature", columns=level, values=ours)
        ranks[theirs] = pd.DataFrame(shares.to_numpy(), names[shares.index], groups)
    return ranks


class Result(Findings):
    """What `discover` found. Printing it gives the answer in words.

    Attributes
    ----------
    labels, subclusters : ndarray of shape (n_samples,)
        Clusters, and the finer groups nested in them, numbered from 0 by falling size; -1 is noise.
    n_clusters, n_subclusters : int
    samples, features : DataFrame
        The contents of labels.csv and features.csv. A sample's `support` is the chance that a rerun
        on 90% of the samples keeps it with its cluster. A feature's `qvalue` is its false discovery
        rate as a marker of any group, and allows for the groups having come from the same data.
    cluster_table : DataFrame
        The contents of clusters.csv: each group's size, its `support` (the chance that such a rerun
        finds it again), its nearest group and their separation.
    splits : DataFrame
        A row per tested group: sizes, verdict, p-value, separation, stability, driving features.
    markers, subcluster_markers : DataFrame
        Each group's ten most distinctive features.
    marker_table, shares : DataFrame
        The contents of markers.csv and shares.csv.
    method : str
    cluster_names : tuple of str
        From SCAMP or for cytometry, such as "CD4 highest, CD8 lowest"; otherwise empty.
    steps, cautions : tuple of str
        What was done to the data, and what to keep in mind.
    record : dict
        Settings, transform, seed, device and versions, as in result.json.

    See Also
    --------
    discover : Makes a result.
    load_result : Reads a saved one.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, _ = hd.datasets.make_counts((50, 40, 30), 500, 30, random_state=0)
    >>> result = hd.discover(X, random_state=0)
    >>> result.markers.groupby("cluster")["qvalue"].max().lt(0.001).tolist()
    [True, True, True]
    """

    def cut(self, k: int) -> np.ndarray:
        """Return the labels that a run with `n_clusters=k` and the same seed gives, at once.

        Nothing is tested: only such a run tells whether these groups are separate.

        Parameters
        ----------
        k : int
            From 1 to `result.tree.limit`. That is 50 or twice the subclusters, whichever is more,
            unless there are fewer samples that differ.

        Returns
        -------
        ndarray of shape (n_samples,)
            Numbered from 0 by falling size. Those of a larger `k` are nested in them.
        """
        check_integer("k", k, 1)
        if self.tree is None:
            raise InputError(
                "This result holds no tree to cut. Only a run of the default method stores one, "
                "from version 0.3.0 on: run it again with the method 'auto'."
            )
        if k > self.tree.limit:
            raise InputError(
                f"This result can be cut into at most {self.tree.limit:,} groups, but k is {k:,}. "
                f"Run again with -k {k} (n_clusters={k})."
            )
        return self.tree.cut(k)

    def predict(
        self,
        X: Any,
        *,
        known: Any = None,
        adjust_for: Any = None,
        alpha: float | None = None,
        backend: str = "auto",
        n_jobs: int | None = -1,
        progress: bool | str = "auto",
    ) -> "Result":
        """Label new samples with these groups, and test each boundary in them.

        The samples are prepared as the old ones were, and features are matched by name. They may
        lack features, or come from another batch or platform. Thirty or more samples inform each
        other's labels. The tests mean something only for samples that this result has not seen.

        Parameters
        ----------
        X : matrix of shape (n_samples, n_features), or Dataset
            Values as raw as those that were clustered. One sample is enough.
        known : sequence or name of an annotation, optional
            Classes to compare the labels with.
        adjust_for : sequence or name of an annotation, or a list or table of them, optional
            Batches among the new samples. Each is lined up alone, and tests are made within them.
        alpha : float, optional
            The accepted chance that a boundary without a valley replicates. By default the run's.
        backend : {"auto", "cpu", "gpu"}, default="auto"
            Where the work runs.
        n_jobs : int, default=-1
            Threads; -1 is every core. The result does not depend on it.
        progress : "auto" or bool, default="auto"
            Whether long work shows a bar.

        Returns
        -------
        Result
            Groups keep their numbers, and -1 is "unlike any". A sample's `support` is the model's
            chance that it is of its cluster and not of another stored one. `splits` has the stored
            boundaries, and `cluster_table` the column `replication`. Markers are the stored ones.
        """
        from hdclust_gpu.pipeline.predict import predict

        labels = {"known": known, "adjust_for": adjust_for}
        return predict(self, X, labels, alpha, open_engine(backend, n_jobs, progress))

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the tables as CSV, result.json and report.html.

        Parameters
        ----------
        folder : str or path
            It is made if need be. One that holds anything but an earlier result is refused.

        Returns
        -------
        Path
            The folder.
        """
        path = as_path(folder)
        check_folder(path)
        write_folder(self, page.render(self), path)
        return path

    def annotate(self, adata: Any, key: str = "hdclust") -> None:
        """Write the result into the AnnData that it came from, in scanpy's manner.

        Sets the categorical ``obs[key]`` and ``obs[key + "_subcluster"]``; each sample's
        ``obs[key + "_support"]``; where clusters have names, ``obs[key + "_name"]`` and
        ``obs[key + "_confidence"]``; and ``var[key + "_score"]``, ``"_selected"`` and
        ``"_qvalue"``. ``uns[key]`` and ``uns[key + "_subcluster"]`` hold the markers as scanpy's
        plots take them: ``sc.pl.rank_genes_groups_dotplot(adata, key=key)``.
        ``uns[key]["cluster_table"]`` is `cluster_table`.

        Parameters
        ----------
        adata : AnnData
            With the result's samples and features, in its order.
        key : str, default="hdclust"
            The start of every name that is written.
        """
        _check_axis("sample", adata.obs_names, self.samples["sample"])
        _check_axis("feature", adata.var_names, self.features["feature"])
        table, finer = self.comparisons.table(), self.n_subclusters > self.n_clusters
        levels = {key: "cluster", f"{key}_subcluster": "subcluster" if finer else "cluster"}
        for (name, level), labels in zip(
            levels.items(), (self.labels, self.subclusters), strict=True
        ):
            groups, codes = np.unique(labels, return_inverse=True)
            adata.obs[name] = pd.Categorical.from_codes(codes, groups.astype(str))
            params = {"method": self.method, "random_state": self.record["seed"]}
            params |= {"groupby": name, "reference": "rest", "use_raw": False}
            adata.uns[name] = {"params": params, **_as_scanpy_ranks(table, level, adata.var_names)}
        if self.cluster_names:
            adata.obs[f"{key}_name"] = pd.Categorical(self.samples["name"])
        for column in self.samples.columns.intersection(["confidence", "support"]):
            adata.obs[f"{key}_{column}"] = self.samples[column].to_numpy()
        for column in ("score", "selected", "qvalue"):
            adata.var[f"{key}_{column}"] = self.features[column].to_numpy()
        splits = self.splits
        for column in splits.filter(regex="^left|^right|sizes|features"):  # HDF5 holds no tuples.
            splits[column] = [", ".join(map(str, cell)) for cell in splits[column]]
        tables = {
            "splits": splits,
            "markers": self.markers.copy(),
            "cluster_table": self.cluster_table,
        }
        adata.uns[key] |= {name: table for name, table in tables.items() if len(table)}
        adata.uns[key]["summary"] = str(self)

    def __repr__(self) -> str:
        return "\n".join(words.answer(self))

    def _repr_html_(self) -> str:
        return page.render_card(self)


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read back what `Result.save` or the command wrote, in this version or an earlier one.

    Parameters
    ----------
    folder : str or path
        The folder, or its result.json, which holds everything.

    Returns
    -------
    Result

    See Also
    --------
    Result.save : Writes the folder.

    Examples
    --------
    >>> import tempfile
    >>> import hdclust_gpu as hd
    >>> X, _ = hd.datasets.make_counts((50, 40, 30), 500, 30, random_state=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hd.load_result(hd.discover(X, random_state=0).save(folder)).n_clusters
    3
    """
    return Result(**vars(read_folder(as_path(folder))))
