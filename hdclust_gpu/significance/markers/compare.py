"""Each of some sets of groups against the other samples, in every feature."""

from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Engine, Matrix
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.significance.markers.contrast import contrasts
from hdclust_gpu.significance.markers.drift import drift_patterns, without_drift
from hdclust_gpu.significance.markers.moments import NEGLIGIBLE, Design, Moments, measure
from hdclust_gpu.significance.markers.spread import uncertainty

_LEAST_GROUP = 3  # A smaller one cannot be placed with one of its samples left out.


@dataclass(frozen=True, eq=False)
class Differences:
    """Each of some sets of groups against the other samples; features are in their deviations.

    Attributes
    ----------
    means, deviations, scores : ndarray of shape (n_features,)
        A score is the share of the variance within batches that lies between the groups.
    offsets : ndarray of shape (n_groups, n_features)
        Each group's mean less that of all samples, whatever the batches.
    effects, detected, detected_rest, z : ndarray of shape (n_sets, n_features)
        The difference of means within batches, the shares of non-zeros, and the test's signed
        normal deviate.
    """

    means: np.ndarray
    deviations: np.ndarray
    scores: np.ndarray
    offsets: np.ndarray
    effects: np.ndarray
    detected: np.ndarray
    detected_rest: np.ndarray
    z: np.ndarray


def _test(
    moments: Moments,
    design: Design,
    sets: np.ndarray,
    proven: np.ndarray,
    counts: bool,
    engine: Engine,
) -> np.ndarray:
    """Return the normal deviate of each set in each feature."""
    patterns = drift_patterns(moments, design) if counts else None
    z = np.empty((len(sets), len(moments.means)))
    for row, contrast in enumerate(contrasts(moments, design, sets, proven, engine)):
        sums, chance = contrast.sums, uncertainty(contrast, sets[row], moments, design)
        if patterns is not None:
            sums, chance = without_drift(sums, chance, patterns)
        z[row] = chance.deviates(sums)
    return z


def compare_groups(
    matrix: Matrix,
    groups: np.ndarray,
    sets: np.ndarray,
    engine: Engine,
    *,
    batches: np.ndarray | None = None,
    counts: bool = False,
    proven: np.ndarray | bool = False,
) -> Differences:
    """Compare each row of `sets`, a mask of the `groups` 0..K-1, with the other samples.

    It usually takes three passes over the stored values. `counts` says that those are
    log(1 + x) of counts that were scaled by each sample's total. `proven` marks the sets whose
    boundaries all passed a test.
    """
    with single_threaded_libraries():
        design, n_samples = Design(groups, batches), len(groups)
        moments = measure(matrix, design, engine)
        total = moments.between + moments.within
        scores = moments.between / np.where(total > NEGLIGIBLE, total, np.inf)
        sizes = (sets @ design.sizes)[:, None]
        room = (sets @ design.gram * sets).sum(axis=1)[:, None]
        # A set that shares no batch with the rest can be described, but not tested.
        apart = room < NEGLIGIBLE
        offsets = sets * design.sizes @ moments.offsets / sizes
        plain = offsets * n_samples / (n_samples - sizes)
        effects = np.where(apart, plain, sets @ moments.sums / np.where(apart, 1, room))
        seen, seen_in_all = sets @ moments.detected, moments.detected.sum(axis=0)

        z = np.zeros_like(effects)
        rows = np.flatnonzero(~apart & (np.minimum(sizes, n_samples - sizes) >= _LEAST_GROUP))
        if len(rows) and design.degrees.sum().round() > _LEAST_GROUP:
            # A cluster of one subcluster comes twice, and is tested once.
            _, first, places = np.unique(sets[rows], return_index=True, return_inverse=True, axis=0)
            proven = np.broadcast_to(proven, len(sets))[rows[first]]
            tested = _test(moments, design, sets[rows[first]], proven, counts, engine)
            z[rows] = tested[places.ravel()]
    return Differences(
        moments.means,
        moments.deviations,
        scores.clip(0, 1),
        moments.offsets,
        effects,
        seen / sizes,
        (seen_in_all - seen) / (n_samples - sizes),
        np.where(z * effects > 0, z, 0.0),  # A test vouches only for the effect that is shown.
    )
