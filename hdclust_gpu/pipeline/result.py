"""The result that users hold: findings that can be shown, saved and loaded."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hdclust_gpu.errors import InputError
from hdclust_gpu.findings import Findings
from hdclust_gpu.io.files import as_path
from hdclust_gpu.io.folder import check_folder, read_folder, write_folder
from hdclust_gpu.io.names import make_unique
from hdclust_gpu.report import page, words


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


class Result(Findings):
    """Outcome of `discover`.

    Attributes
    ----------
    labels : ndarray of shape (n_samples,)
        Clusters, numbered from 0 by falling size; -1 is noise.
    n_clusters : int
    samples, features : DataFrame
        The contents of labels.csv and features.csv.
    splits : DataFrame
        A row per tested group: sizes, verdict, p-value, cutoff, kind of test, driving features.
    markers : DataFrame
        Each cluster's most distinctive features.
    method : str
    cluster_names : tuple of str
        SCAMP's names; otherwise empty.
    steps, cautions : tuple of str
        What was done to the data, and what to keep in mind.
    record : dict
        Settings, transform, seed, device and versions, as in result.json.
    """

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write labels.csv, features.csv, result.json and report.html; return the folder.

        A folder that holds anything but an earlier result is refused.
        """
        path = as_path(folder)
        check_folder(path)
        write_folder(self, page.render(self), path)
        return path

    def annotate(self, adata: Any, key: str = "hdclust") -> None:
        """Write the result into the AnnData that it came from, in scanpy's manner.

        Sets the categorical ``obs[key]``, ``var[key + "_score"]``, ``var[key + "_selected"]``
        and ``uns[key]``; for SCAMP also ``obs[key + "_name"]`` and ``obs[key + "_confidence"]``.
        """
        _check_axis("sample", adata.obs_names, self.samples["sample"])
        _check_axis("feature", adata.var_names, self.features["feature"])
        clusters = np.unique(self.labels).astype(str)
        adata.obs[key] = pd.Categorical(self.labels.astype(str), categories=clusters)
        if self.cluster_names:
            adata.obs[f"{key}_name"] = pd.Categorical(self.samples["name"])
            adata.obs[f"{key}_confidence"] = self.samples["confidence"].to_numpy()
        for column in ("score", "selected"):
            adata.var[f"{key}_{column}"] = self.features[column].to_numpy()
        splits = self.splits
        for column in splits.filter(regex="^left|^right|sizes|features"):  # HDF5 holds no tuples.
            splits[column] = [", ".join(map(str, cell)) for cell in splits[column]]
        tables = {"splits": splits, "markers": self.markers.copy()}
        adata.uns[key] = {
            "params": {"method": self.method, "random_state": self.record["seed"]},
            "summary": str(self),
            **{name: table for name, table in tables.items() if len(table)},
        }

    def __repr__(self) -> str:
        return "\n".join(words.answer(self))

    def _repr_html_(self) -> str:
        return page.render_card(self)


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read back what `Result.save` or the command wrote."""
    return Result(**vars(read_folder(as_path(folder))))
