"""What a run found, as plain data: the pipeline fills it, and writers and figures read it."""

import functools
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

#: "gradient" and "overlapping" are structure beyond one Gaussian with no valley between groups:
#: the first was left whole, the second divided into parts that may be those of a continuum.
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
        present, is the smallest p-value that the test can vouch for.
    left_subclusters, right_subclusters : tuple of int
        The subclusters on each side; the right is empty where the group was left whole.
    separation : float
        The distance between the sides, in their standard deviations. NaN if unknown.
    stability : float
        How reliably the boundary is found again, from 0 to 1. NaN if unknown.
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
    """

    samples: np.ndarray
    features: np.ndarray
    values: np.ndarray
    embedding: np.ndarray
    coordinates: np.ndarray | None = None
    saved_tsne: np.ndarray | None = None

    @functools.cached_property
    def tsne(self) -> np.ndarray:
        """The samples' places on the neighbour map, computed when they are first wanted."""
        from hdclust_gpu.backend.tsne import tsne

        if self.saved_tsne is not None:
            return self.saved_tsne
        if self.coordinates is not None:
            return tsne(self.coordinates)
        # Format 1 kept only the leading features.
        return tsne((self.values - self.values[0]) / (np.ptp(self.values, axis=0) + 1e-300))


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """Everything that a result folder holds.

    Attributes
    ----------
    task : {"run", "screen", "test"}
        Clustering, screening alone (all samples are then in cluster 0), or an audit of labels.
    method : str
        "hierarchy", "rotation", "ifpca", "cosci", "scamp", "spc", "isspc", "shc" or "audit";
        for a screening, "ks", "cosci" or "dip".
    samples : DataFrame
        A row per input sample: `sample`, `cluster` (-1 is noise), `subcluster` (nested in
        `cluster`), and where they exist `name`, `confidence` (SCAMP), `noise` (SPC or ISSPC with
        `assign_noise`), `given` (audit), `known`, `batch` and `file`.
    features : DataFrame
        A row per input feature: `feature`, `score`, `selected`, `reason` (why it was left out,
        else empty), `qvalue` (NaN where there is none), and where they exist `symbol` and `pvalue`.
    score : str
        What the scores are: "KS", "COSCI" or "dip".
    threshold : float or None
        The least selected score, where selection is by one threshold.
    tests : tuple of Split
        Parents come before their children. Empty for methods that test nothing.
    markers : DataFrame
        Per cluster, its most distinctive features: `cluster`, `feature`, `effect` (its mean
        less that of the other samples, in standard deviations).
    cluster_names : tuple of str
        SCAMP's name for each cluster; otherwise empty.
    steps : tuple of str
        Sentences that say what was done to the data, in order.
    cautions : tuple of str
        Sentences that the reader must see beside the answer.
    record : dict
        Plain JSON values: `settings`, `transform`, `seed`, `device`, `versions`, `input`
        (`name`, `format`, `sha256`), `agreement` (`ari`, `n_compared`) when classes were
        known, and `details` of the method.
    sketch : Sketch
    """

    task: str
    method: str
    samples: "pd.DataFrame"
    features: "pd.DataFrame"
    score: str
    threshold: float | None
    tests: tuple[Split, ...]
    markers: "pd.DataFrame"
    cluster_names: tuple[str, ...]
    steps: tuple[str, ...]
    cautions: tuple[str, ...]
    record: dict[str, Any]
    sketch: Sketch

    @property
    def labels(self) -> np.ndarray:
        """Each sample's cluster, from 0 by falling size; -1 is noise."""
        return self.samples["cluster"].to_numpy()

    @property
    def n_clusters(self) -> int:
        """The number of clusters, noise not counted."""
        return int(self.labels.max()) + 1

    @property
    def subclusters(self) -> np.ndarray:
        """Each sample's subcluster, nested in `labels`, from 0 by falling size; -1 is noise."""
        return self.samples.get("subcluster", self.samples["cluster"]).to_numpy()

    @property
    def n_subclusters(self) -> int:
        """The number of subclusters, noise not counted."""
        return int(self.subclusters.max()) + 1

    @property
    def splits(self) -> "pd.DataFrame":
        """A row per tested group: its sides, p-value, cutoff, kind of test and driving features."""
        import pandas as pd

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
