"""What a fit returns: the labels, and the model that labels other samples."""

from dataclasses import dataclass, field

import numpy as np

from hdclust_gpu.backend import Engine, Matrix
from hdclust_gpu.clustering.spc.background import Background, rows_within
from hdclust_gpu.clustering.spc.covariance import FullRule
from hdclust_gpu.clustering.spc.mixture import Assigner, Moments, Rule, host_moments
from hdclust_gpu.clustering.spc.refinement import frozen_rule
from hdclust_gpu.clustering.spc.settings import Settings


@dataclass(frozen=True, eq=False)
class Model:
    """Clusters in the order of their labels, and the rule for new samples if there are any."""

    background: Background
    moments: Moments
    rule: Rule | FullRule | None
    assign_noise: bool

    def predict(self, matrix: Matrix, engine: Engine) -> np.ndarray:
        """Return the label of each sample by the likelihood ratio, with frozen estimates."""
        assigner = Assigner(engine.dense(matrix, "Prediction"), engine)
        labels = np.full(matrix.shape[0], -1, dtype=np.int64)
        rows = rows_within(assigner.data, self.background.low, self.background.high)
        if isinstance(self.rule, FullRule):
            labels[rows] = self.rule.label(assigner, rows)
        elif self.rule is not None:
            labels[rows] = assigner.label(rows, self.rule)
        self.place_noise(assigner, labels)
        return labels

    def place_noise(self, assigner: Assigner, labels: np.ndarray) -> None:
        """If that was asked for, change the label of each noise sample to its nearest cluster."""
        if self.assign_noise and len(self.moments):
            noise = np.flatnonzero(labels < 0)
            labels[noise] = assigner.label(noise, Rule.nearest(self.background, self.moments.means))


@dataclass(frozen=True, eq=False)
class Clustering:
    """The outcome of `spc` or `isspc`.

    Attributes
    ----------
    labels : ndarray of shape (n_samples,)
        Clusters from 0 by falling size, and -1 for noise that has not been assigned.
    noise : ndarray of bool
        Which samples were found to be noise, whether assigned afterwards or not.
    model : Model
        Estimated without the noise.
    """

    labels: np.ndarray = field(repr=False)
    noise: np.ndarray = field(repr=False)
    model: Model = field(repr=False)

    @property
    def n_clusters(self) -> int:
        return len(self.model.moments)

    @property
    def noise_share(self) -> float:
        return float(self.noise.mean())


def finish(
    assigner: Assigner,
    n_rows: int,
    clusters: list[np.ndarray],
    background: Background,
    settings: Settings,
) -> Clustering:
    """Number `clusters`, which were found among `n_rows` usable rows, and fit their model."""
    clusters = sorted(map(np.sort, clusters), key=lambda rows: (-len(rows), rows[0]))
    found = _fit(assigner, n_rows, clusters, background, settings)
    if settings.assign_noise and clusters:
        # The noise that each cluster gains can change their order by size.
        order = np.argsort(-np.bincount(found.labels), kind="stable")
        found = _fit(assigner, n_rows, [clusters[place] for place in order], background, settings)
    return found


def _fit(
    assigner: Assigner,
    n_rows: int,
    clusters: list[np.ndarray],
    background: Background,
    settings: Settings,
) -> Clustering:
    labels = np.full(len(assigner.data), -1, dtype=np.int64)
    for cluster, rows in enumerate(clusters):
        labels[rows] = cluster
    moments = host_moments(assigner.data, clusters)
    rule: Rule | FullRule | None = None
    if clusters and settings.covariance == "full":
        rule = FullRule.estimate(assigner, clusters, n_rows, background, settings.threshold)
    elif clusters:
        rule = frozen_rule(moments, n_rows, background, settings.threshold)
    model, noise = Model(background, moments, rule, settings.assign_noise), labels < 0
    model.place_noise(assigner, labels)
    return Clustering(labels, noise, model)
