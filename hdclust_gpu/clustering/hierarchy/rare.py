"""Gathering a rare type from all branches.

The first splits of very many samples are fitted on a draw that hardly holds such a type, and so
they scatter it. It is then found on one branch, and its samples on the others are too few.
"""

import numpy as np

from hdclust_gpu.backend import Engine, stream
from hdclust_gpu.clustering.hierarchy.assign import Parts, fit_parts
from hdclust_gpu.clustering.hierarchy.group import N_LOADED, Samples, project, read_excerpt
from hdclust_gpu.clustering.hierarchy.space import fit_weights

_SCATTERED = 0.2  # Below this share of the samples, a draw can miss most of a small cluster.
_RARE = 40  # With so many samples in the first draw, a cluster has shaped the first splits.
_MOST_GAINED = 2.0  # Times its size. A cluster that claims more is not told apart in these axes.


def gather_rare(
    data: Samples, labels: np.ndarray, drawn: np.ndarray, engine: Engine, seed: int
) -> np.ndarray:
    """Give each rare cluster the samples that fit it best, in a draw of all clusters alike."""
    sizes, rng = np.bincount(labels), stream(seed)
    rare = np.bincount(labels[drawn], minlength=len(sizes)) < _RARE
    if len(drawn) > _SCATTERED * len(labels) or not rare.any():
        return labels
    each = max(_RARE, N_LOADED // 2 // len(sizes))
    members = (np.flatnonzero(labels == cluster) for cluster in range(len(sizes)))
    some = np.concatenate([rng.choice(own, min(each, len(own)), replace=False) for own in members])
    excerpt = read_excerpt(data, np.sort(some), engine, rng)
    if excerpt is None or len(np.unique(labels[excerpt.samples])) < len(sizes):
        return labels
    weights = fit_weights(engine.backend, excerpt)[0]
    points = project(data, excerpt, excerpt.samples, weights, engine).astype(float)
    axes, parts = fit_parts(points, labels[excerpt.samples])
    weights = weights @ engine.backend.asarray(axes)
    scores = project(data, excerpt, np.arange(len(labels)), weights, engine)
    best = Parts(np.column_stack([sizes, parts.table[:, 1:]])).assign(scores)
    claimed = rare[best] & ~rare[labels]
    sound = np.bincount(best[claimed], minlength=len(sizes)) <= _MOST_GAINED * sizes
    return np.where(claimed & sound[best], best, labels)
