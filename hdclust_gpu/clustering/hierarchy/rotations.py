"""Two tests against one Gaussian with any covariance, by repeating the search on rotations."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hdclust_gpu.backend import Backend, stream
from hdclust_gpu.clustering.hierarchy.assign import means_of
from hdclust_gpu.clustering.hierarchy.group import Group
from hdclust_gpu.clustering.hierarchy.trial import judged
from hdclust_gpu.clustering.hierarchy.views import (
    SAMPLES_PER_COMPONENT,
    View,
    ks_pool,
    ks_views,
    view_of,
)
from hdclust_gpu.findings import Split
from hdclust_gpu.significance.rotation import (
    random_frame,
    simulate_until_decided,
    standardise,
    tail_pvalues,
)

#: Samples and components that are compared with a Gaussian: plenty for parts that matter.
_TESTED, _RANK = 300, 8
_LEAST_SPREAD = 0.5  # Added to the standard deviation of a gain, lest a steady one win by luck.


def _at_once(backend: Backend, n_values: int) -> int:
    """Return how many replicates of so many values to search together; each needs a few copies."""
    return max(1, backend.batch_values() // (8 * n_values))


def _test(
    simulate: Callable[[range], list[np.ndarray]],
    step: int,
    leads: Callable[[np.ndarray], tuple[float, np.ndarray]],
    factor: int,
    cutoff: float,
) -> Split:
    """Simulate until decided, `step` replicates at a time.

    `leads` turns replicates into the data's statistic and theirs.
    """

    def pvalue_of(replicates: np.ndarray) -> float:
        lead, null = leads(replicates)
        return min(1.0, factor * float(tail_pvalues(np.array([lead]), null)[0]))

    replicates = simulate_until_decided(
        lambda numbers: np.concatenate(
            [simulate(numbers[start : start + step]) for start in range(0, len(numbers), step)]
        ),
        lambda replicates: (pvalue_of(replicates) / factor, cutoff / factor),
    )
    (lead, null), pvalue = leads(replicates), pvalue_of(replicates)
    return Split(
        *(-1, (), (), (0, 0), "significant" if pvalue <= cutoff else "not significant"),
        *("rotation test", -float(lead), pvalue, cutoff),
        null_distribution=-null,
        details={"least_pvalue": min(cutoff, factor / (1 + len(null)))},
    )


def confirm_valley(
    backend: Backend, group: Group, steady: list[View], merit: float, split: Split, seed: int
) -> Split:
    """Return the `split` of a valley with that `merit`, after the whole search on rotations too.

    Features are ranked by KS score anew in each.
    """
    n, pool = len(group.rows), group.values[:, backend.asarray(ks_pool(group), np.int64)]
    # Only the span of what is searched needs to turn.
    spanned = np.hstack([np.ones((n, 1)), *(view.basis.T for view in steady)])
    whole = spanned.shape[1] + pool.shape[1] >= n
    spanned = spanned[:, :1] if whole else np.hstack([spanned, backend.to_host(pool)])
    frame = np.linalg.qr(spanned, mode="complete" if whole else "reduced")[0][:, 1:]
    bases = [backend.asarray(view.basis @ frame) for view in steady]
    pool = backend.asarray(frame.T, np.float32) @ pool

    def rotated(number: int) -> list[View]:
        turn = random_frame(n, frame.shape[1], stream(seed, number), backend.xp)
        views = [replace(v, near_basis=own @ turn) for v, own in zip(steady, bases, strict=True)]
        values = backend.asarray(turn.T, np.float32) @ pool
        return views + ks_views(backend, values, np.arange(pool.shape[1]))

    found = _test(
        lambda numbers: [merits.max() for merits, _ in judged(list(map(rotated, numbers)))],
        _at_once(backend, n * sum(map(len, bases))),
        lambda merits: (merit, merits),
        1,
        split.cutoff,
    )
    return replace(
        split,
        verdict=found.verdict,
        test=f"{found.test} and {split.test}",
        statistic=found.statistic,
        pvalue=max(found.pvalue, split.pvalue),
        null_distribution=found.null_distribution,
        details=split.details | found.details | {"rotation_pvalue": found.pvalue},
    )


def against_gaussian(
    backend: Backend, views: list[View], batches: np.ndarray, cutoff: float, seed: int
) -> Split:
    """Test whether two Gaussians fit some direction of the `views` better than chance allows.

    Each batch is centred first. Orthonormal components of a Gaussian are a random frame whatever
    the view, so all views share one set of replicates.
    """
    some = stream(seed).permutation(len(batches))[:_TESTED]
    n, own = len(some), batches[some]
    gains: list[np.ndarray] = []
    rank = max(1, min(_RANK, n // SAMPLES_PER_COMPONENT))
    for view in views:
        points = backend.to_host(view.points_of(some))
        reduced = view_of(backend.asarray(points - means_of(points, own)[own]), rank)
        if not gains:
            rank, first = len(reduced.sizes), reduced
        if len(reduced.sizes) == rank:
            gains.append(judged([[reduced]])[0][1])

    def simulate(numbers: range) -> list[np.ndarray]:
        frames = np.array([random_frame(n, rank, stream(seed, number)) for number in numbers])
        sets = [[replace(first, near_basis=frame)] for frame in backend.asarray(frames)]
        return [found[1] for found in judged(sets)]

    def leads(replicates: np.ndarray) -> tuple[float, np.ndarray]:
        lead, null = standardise(np.array(gains), replicates, _LEAST_SPREAD)
        return lead.max(), null.max(axis=1)

    found = _test(simulate, _at_once(backend, n * rank), leads, len(gains), cutoff)
    return replace(found, test="rotation test against one Gaussian", n_tested=n)
