"""The result that users hold: findings that can be shown, saved and loaded."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hdclust_gpu.errors import InputError
from hdclust_gpu.findings import Findings
from hdclust_gpu.io.folder import check_folder, read_folder, write_folder
from hdclust_gpu.report import page, words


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
        path = Path(folder).expanduser()
        check_folder(path)
        write_folder(self, page.render(self), path)
        return path

    def annotate(self, adata: Any, key: str = "hdclust") -> None:
        """Write the result into the AnnData that it came from, in scanpy's manner.

        Sets the categorical ``obs[key]``, ``var[key + "_score"]``, ``var[key + "_selected"]``
        and ``uns[key]``; for SCAMP also ``obs[key + "_name"]`` and ``obs[key + "_confidence"]``.
        """
        shape = (len(self.samples), len(self.features))
        names, ours = pd.Index(adata.obs_names), self.samples["sample"]
        if adata.shape != shape or (
            names.is_unique and names.isin(ours).all() and (names != ours).any()
        ):
            raise InputError(
                f"The result is for {shape[0]:,} samples x {shape[1]:,} features in their original "
                f"order, but the AnnData has the shape {adata.shape} or another order."
            )
        clusters = np.unique(self.labels).astype(str)
        adata.obs[key] = pd.Categorical(self.labels.astype(str), categories=clusters)
        if self.cluster_names:
            adata.obs[f"{key}_name"] = pd.Categorical(self.samples["name"])
            adata.obs[f"{key}_confidence"] = self.samples["confidence"].to_numpy()
        for column in ("score", "selected"):
            adata.var[f"{key}_{column}"] = self.features[column].to_numpy()
        splits = self.splits
        for column in ("left", "right", "sizes", "features"):  # HDF5 holds no tuples.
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
    return Result(**vars(read_folder(Path(folder).expanduser())))
