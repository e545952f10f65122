"""What a run found, as plain data: the pipeline fills it, and writers and figures read it."""

import functools
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from hdclust_gpu.labels import Tree, homes_of

#: The fewest samples on either side of a boundary that the valley test can judge.
MIN_SIZE = 5

#: "gradient" and "overlapping" are structure beyond one Gaussian with no clear boundary: the first
#: was left whole, the second divided into parts that are not shown to be separate.
#: The sides of a "confounded" boundary share no batch, so it may be a batch effect.
Verdict: TypeAlias = Literal[
    "significant",
    "overlapping",
    "confounded",
    "gradient",
    "not significant",
    "too small",
    "not tested",
]
#: What new samples can say of a stored cluster.
REPLICATES, FAILS, UNDECIDED = "replicates", "does not replicate", "too few to tell"


@dataclass(frozen=True, eq=False)
class Split:
    """One group of samples and the test of whether it falls into two.

    Attributes
    ----------
    parent : int
        Position, in the same list, of the split that made this group; -1 for all samples.
    left, right : tuple of int
        The final clusters on each side. Where the group was left whole, or divided into
        subclusters, `left` holds its one cluster and `right` is empty.
    sizes : (int, int)
        Samples on each side of the split that was tested; (n, 0) if there was none.
    verdict : str
    test : str
        The kind of test, in words, such as "SigClust on all features".
    statistic : float
        What was compared with `null_distribution`. Smaller means better separated.
    pvalue, cutoff : float
        A split is significant when `pvalue` is at most `cutoff`. NaN if untested.
    n_tested : int
        Samples that the test used; fewer than the group has if it ran on a subsample.
    features : tuple of int
        Positions of the features that separate the sides most, strongest first.
    null_distribution : ndarray
        The statistic of each replicate.
    details : dict
        Further named numbers or words that belong to this kind of test. `least_pvalue`, where
        present, is the smallest p-value that the test can vouch for, and `reason` says why a group
        was not tested.
    left_subclusters, right_subclusters : tuple of int
        The subclusters on each side; the right is empty where the group was left whole.
    separation : float
        The distance between the sides, in their standard deviations. NaN if unknown.
    stability : float
        The chance that a rerun keeps the two sides apart. NaN if unknown.
    histogram : ndarray of shape (3, n_bins)
        Bin centres along the boundary's axis, and the counts of the left and the right side.
        Empty if there is none.
    """

    parent: int
    left: tuple[int, ...]
    right: tuple[int, ...]
    sizes: tuple[int, int]
    verdict: Verdict
    test: str
    statistic: float = np.nan
    pvalue: float = np.nan
    cutoff: float = np.nan
    n_tested: int = 0
    features: tuple[int, ...] = ()
    null_distribution: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    details: dict[str, float | int | str] = field(default_factory=dict)
    left_subclusters: tuple[int, ...] = ()
    right_subclusters: tuple[int, ...] = ()
    separation: float = np.nan
    stability: float = np.nan
    histogram: np.ndarray = field(default_factory=lambda: np.empty((3, 0)), repr=False)

    def with_subclusters(self) -> "Split":
        """Return the split with its clusters as its subclusters, unless it names some."""
        if self.left_subclusters:
            return self
        return replace(self, left_subclusters=self.left, right_subclusters=self.right)


@dataclass(frozen=True, eq=False)
class Evidence:
    """How sure each group of one level is. Each array is indexed by the group's number.

    Attributes
    ----------
    support : ndarray of float
        The chance that a rerun on 90% of the samples finds the group again, with an F1 of 0.8.
        NaN if unknown.
    nearest : ndarray of int
        The nearest group of the same level; -1 if there is none.
    separation : ndarray of float
        The distance from that group, in their standard deviations. NaN if there is none.
    """

    support: np.ndarray
    nearest: np.ndarray
    separation: np.ndarray


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a prediction knows of the stored groups, some of which may have no new sample.

    `homes` has each subcluster's cluster, and `verdicts` whether each cluster replicates.
    """

    homes: np.ndarray
    verdicts: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Sketch:
    """A bounded excerpt of the transformed data, from which figures are drawn.

    Attributes
    ----------
    samples : ndarray of int
        Positions of the samples kept: all of them, or a draw that includes every cluster.
    features : ndarray of int
        Positions of the features kept, the most telling first.
    values : ndarray of shape (len(samples), len(features))
    embedding : ndarray of shape (len(samples), 2)
        The first two principal components of `coordinates`.
    coordinates : ndarray of shape (len(samples), n_components), optional
        The coordinates in which the method worked, or else the leading principal components of
        the standardised selected features. A saved result keeps `tsne` in their place.
    saved_tsne : ndarray of shape (len(samples), 2), optional
    annotations : dict of str to list
        What else the input said of these samples: numbers, texts, or None where it is missing.
    """

    samples: np.ndarray
    features: np.ndarray
    values: np.ndarray
    embedding: np.ndarray
    coordinates: np.ndarray | None = None
    saved_tsne: np.ndarray | None = None
    annotations: dict[str, list] = field(default_factory=dict)

    @functools.cached_property
    def tsne(self) -> np.ndarray:
        """The samples' places on the neighbour map, computed when they are first wanted."""
        from hdclust_gpu.tsne import tsne

        if self.saved_tsne is not None:
            return self.saved_tsne
        if self.coordinates is not None:
            return tsne(self.coordinates)
        # Format 1 kept only the leading features.
        return tsne((self.values - self.values[0]) / (np.ptp(self.values, axis=0) + 1e-300))


def qvalues(pvalues: np.ndarray) -> np.ndarray:
    """Return Benjamini and Hochberg's false discovery rates along the last axis.

    SciPy's would load `scipy.stats`, which takes as long as a small run.
    """
    falling, count = np.argsort(-pvalues), pvalues.shape[-1]
    rates = np.take_along_axis(pvalues, falling, -1) * count / np.arange(count, 0, -1)
    np.put_along_axis(rates, falling, np.minimum.accumulate(rates, axis=-1), -1)
    return rates


@dataclass(frozen=True, eq=False)
class Comparisons:
    """Each cluster and subcluster against all other samples, in every feature that was used.

    Attributes
    ----------
    groups : ndarray of shape (n_groups, 2)
        The cluster, and the subcluster or -1 for a whole cluster.
    features : ndarray of int
        Positions of the features.
    values : dict of str to float32 ndarray of shape (n_groups, len(features))
        The measures of `Findings.marker_table`, and `z`, the test's signed normal deviate.
    """

    groups: np.ndarray
    features: np.ndarray
    values: dict[str, np.ndarray]

    @classmethod
    def empty(cls) -> "Comparisons":
        names = "effect", "detected", "detected_rest", "z"
        values = dict.fromkeys(names, np.empty((0, 0), np.float32))
        return cls(np.empty((0, 2), np.int64), np.empty(0, np.int64), values)

    @cached_property
    def pvalues(self) -> np.ndarray:
        from scipy.special import ndtr

        return 2 * ndtr(-np.abs(self.values["z"], dtype=float))

    @cached_property
    def qvalues(self) -> np.ndarray:
        return qvalues(self.pvalues)

    def table(self, strength: np.ndarray | None = None, most: int | None = None) -> pd.DataFrame:
        """List each group's `most` strongest features, by position. Strength is the effect."""
        strength = self.values["effect"] if strength is None else strength
        order = np.argsort(-strength, axis=1, kind="stable")[:, :most]
        measures = self.values | {"pvalue": self.pvalues, "qvalue": self.qvalues}
        return _group_columns(np.repeat(self.groups, order.shape[1], axis=0)).assign(
            feature=self.features[order.ravel()],
            **{
                name: np.take_along_axis(values, order, 1).ravel().astype(float)
                for name, values in measures.items()
                if name != "z"
            },
        )


def _group_columns(groups: np.ndarray) -> pd.DataFrame:
    clusters, subclusters = groups.T.astype(np.int64)
    level = pd.Categorical.from_codes((subclusters >= 0) * 1, ["cluster", "subcluster"])
    finer = pd.arrays.IntegerArray(subclusters, subclusters < 0)
    return pd.DataFrame({"level": level, "cluster": clusters, "subcluster": finer})


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """Everything that a result folder holds.

    Attributes
    ----------
    task : {"run", "screen", "test", "predict"}
        Clustering, screening alone (all samples are then in cluster 0), an audit of labels, or the
        labelling of new samples.
    method : str
        "hierarchy", "rotation", "ifpca", "cosci", "scamp", "spc", "isspc", "shc" or "audit";
        for a screening, "ks", "cosci" or "dip".
    samples : DataFrame
        A row per input sample: `sample`, `cluster` (-1 is noise), `subcluster` (nested in
        `cluster`), `support` (the chance that a rerun keeps it with its cluster; NaN if unknown),
        and where they exist `name`, `confidence` (SCAMP), `noise` (SPC or ISSPC with
        `assign_noise`), `given` (audit), `known`, `batch` and `file`.
    features : DataFrame
        A row per input feature: `feature`, `score`, `selected`, `reason` (why it was left out,
        else empty), `qvalue` (NaN where there is none), and where they exist `symbol` and `pvalue`.
    score : str
        What the scores are: "KS", "COSCI" or "dip" where a method screens by one. Otherwise
        "separation": the share of a feature's variance that lies between the subclusters.
    threshold : float or None
        The least selected score, where selection is by one threshold.
    tests : tuple of Split
        Parents come before their children. Empty for methods that test nothing.
    markers, subcluster_markers : DataFrame
        The most distinctive features of each cluster, and of each subcluster if there are more:
        `cluster` or `subcluster`, and some columns of `marker_table`.
    cluster_names : tuple of str
        From SCAMP or for cytometry, each cluster's name; otherwise empty.
    steps : tuple of str
        Sentences that say what was done to the data, in order.
    cautions : tuple of str
        Sentences that the reader must see beside the answer.
    record : dict
        Plain JSON values: `settings`, `transform`, `seed`, `device`, `memory_limit` (bytes),
        `versions`, `input`
        (`name`, `format`, `sha256`), `agreement` (`ari`, `n_compared`) when classes were
        known, and `details` of the method.
    sketch : Sketch
    comparisons : Comparisons
    evidence : dict of str to Evidence
        Under "cluster" and "subcluster", where the method gives any.
    rule : dict of str to dict
        The numbers, texts and arrays by which new samples are labelled. Empty if there are none.
    prediction : Prediction or None
    tree : Tree or None
        From which any number of groups is cut, where the method gives one.
    artefacts : dict of str to tuple of str
        By level, what each group is suspected of, with the cure. Empty if none is.
    """

    task: str
    method: str
    samples: pd.DataFrame
    features: pd.DataFrame
    score: str
    threshold: float | None
    tests: tuple[Split, ...]
    markers: pd.DataFrame
    cluster_names: tuple[str, ...]
    steps: tuple[str, ...]
    cautions: tuple[str, ...]
    record: dict[str, Any]
    sketch: Sketch
    subcluster_markers: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=["subcluster", "feature", "effect"])
    )
    comparisons: Comparisons = field(default_factory=Comparisons.empty)
    evidence: dict[str, Evidence] = field(default_factory=dict)
    rule: dict[str, dict[str, Any]] = field(default_factory=dict)
    prediction: Prediction | None = None
    tree: Tree | None = None
    artefacts: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def labels(self) -> np.ndarray:
        """Each sample's cluster, from 0 by falling size; -1 is noise."""
        return self.samples["cluster"].to_numpy()

    @property
    def n_clusters(self) -> int:
        """The number of clusters, noise not counted. For a prediction, of the stored ones."""
        return int((self.prediction.homes if self.prediction else self.labels).max()) + 1

    @property
    def subclusters(self) -> np.ndarray:
        """Each sample's subcluster, nested in `labels`, from 0 by falling size; -1 is noise."""
        return self.samples.get("subcluster", self.samples["cluster"]).to_numpy()

    @property
    def n_subclusters(self) -> int:
        """The number of subclusters, noise not counted."""
        return len(self.prediction.homes) if self.prediction else int(self.subclusters.max()) + 1

    @property
    def homes(self) -> np.ndarray:
        """Each subcluster's cluster."""
        if self.prediction:
            return self.prediction.homes
        return homes_of(self.subclusters + 1, self.labels)[1:]

    @property
    def cluster_table(self) -> pd.DataFrame:
        """A row for each cluster, and each subcluster if there are more: clusters.csv.

        `support` is the chance that a rerun on 90% of the samples finds the group again. `nearest`
        is the nearest group of its level, and `separation` their distance in standard deviations.
        These three are missing where they are not known. `artefact` names what is technical and may
        have made the group, with the cure; it is empty if nothing was found.
        A prediction has each cluster's `replication` too.
        """
        levels = {"cluster": self.labels}
        if self.n_subclusters > self.n_clusters:
            levels["subcluster"] = self.subclusters
        tables, inside = [], self.labels >= 0
        for level, labels in levels.items():
            homes = self.homes if level == "subcluster" else np.arange(self.n_clusters)
            sizes = np.bincount(labels[inside], minlength=len(homes))
            groups, unknown = np.full((len(sizes), 2), -1), np.full(len(sizes), np.nan)
            groups[:, 0] = homes
            if level == "subcluster":
                groups[:, 1] = np.arange(len(sizes))
            known = self.evidence.get(level, Evidence(unknown, np.full(len(sizes), -1), unknown))
            nearest = known.nearest.astype(np.int64)
            table = _group_columns(groups).assign(
                size=sizes,
                support=known.support.astype(float),
                nearest=pd.arrays.IntegerArray(nearest, nearest < 0),
                separation=known.separation.astype(float),
                artefact=pd.Series(self.artefacts.get(level, [""] * len(sizes)), dtype=object),
            )
            if self.prediction:
                table["replication"] = self.prediction.verdicts if level == "cluster" else ""
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    @property
    def marker_table(self) -> pd.DataFrame:
        """Every feature in each cluster, and each subcluster if there are more: markers.csv.

        `effect` is the group's mean less that of the other samples, in standard deviations, and
        within batches if they were adjusted for. `detected` and `detected_rest` are shares of
        non-zero values. `qvalue` is the false discovery rate among the group's features.
        """
        if not len(self.comparisons.groups) and len(self.markers):  # Format 1, or a prediction.
            groups = np.column_stack([self.markers["cluster"], [-1] * len(self.markers)])
            return _group_columns(groups).join(self.markers.drop(columns="cluster"))
        table = self.comparisons.table()
        places = table.pop("feature").to_numpy()
        for name in self.features.columns.intersection(["symbol", "feature"])[::-1]:
            names = pd.Series(self.features[name].to_numpy(object)[places], dtype=object)
            table.insert(3, name, names)
        return table

    @property
    def shares(self) -> pd.DataFrame:
        """Each cluster's and subcluster's samples in each batch and file: shares.csv.

        `by` is the column of `samples` and `name` its value. A `share` is of that batch or file.
        """
        finer = self.n_subclusters > self.n_clusters
        tables = []
        for by in self.samples.columns.intersection(["batch", "adjusted_for", "file"]):
            if by != "file" and self.samples[by].equals(self.samples.get("file")):
                continue
            codes, names = pd.factorize(self.samples[by].to_numpy())
            for level, labels in [(0, self.labels), (1, self.subclusters)][: 1 + finer]:
                found, first, places = np.unique(labels, return_index=True, return_inverse=True)
                cells = (codes * len(found) + places)[codes >= 0]
                counts = np.bincount(cells, minlength=len(names) * len(found)).reshape(
                    len(names), -1
                )
                groups = np.column_stack([self.labels[first], found if level else 0 * found - 1])
                table = _group_columns(np.tile(groups, (len(names), 1)))
                table.insert(0, "name", pd.Series(np.repeat(names, len(found)), dtype=object))
                table.insert(0, "by", by)
                shares = counts / counts.sum(axis=1, keepdims=True)
                table = table.assign(n_samples=counts.ravel(), share=shares.ravel())
                tables.append(table[table["cluster"] >= 0] if level else table)
        columns = ["by", "name", "level", "cluster", "subcluster", "n_samples", "share"]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=columns)

    @property
    def splits(self) -> pd.DataFrame:
        """A row per tested group: its sides, p-value, cutoff, kind of test and driving features."""
        names = self.features["feature"].to_numpy()
        plain = [
            "parent",
            "left",
            "right",
            "sizes",
            "verdict",
            "pvalue",
            "cutoff",
            "statistic",
            "test",
            "n_tested",
        ]
        finer = ["left_subclusters", "right_subclusters", "separation", "stability"]
        rows = [
            vars(split) | {"features": tuple(names[list(split.features)])} for split in self.tests
        ]
        return pd.DataFrame(rows, columns=[*plain, "features", *finer])
