"""Two tests against one Gaussian with any covariance, by repeating the search on rotations."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache

import numpy as np

from hdclust_gpu.backend import Backend, stream
from hdclust_gpu.clustering.hierarchy.assign import means_of
from hdclust_gpu.clustering.hierarchy.group import Group
from hdclust_gpu.clustering.hierarchy.search import N_CRITERIA, cut_prices, judge, ranks, search
from hdclust_gpu.clustering.hierarchy.trial import best_cut
from hdclust_gpu.clustering.hierarchy.views import (
    View,
    ks_pool,
    ks_views,
    rank_for,
    view_of,
)
from hdclust_gpu.findings import Split, Verdict
from hdclust_gpu.significance.rotation import (
    random_frame,
    simulate_until_decided,
    tail_pvalues,
)
from hdclust_gpu.tables import read_table

_read_table = cache(read_table)


def _split(
    test: str, pvalue: float, least: float, cutoff: float, lead: float, null: np.ndarray
) -> Split:
    verdict: Verdict = "significant" if pvalue <= cutoff else "not significant"
    split = Split(-1, (), (), (0, 0), verdict, test, -float(lead), pvalue, cutoff)
    return replace(split, null_distribution=-null, details={"least_pvalue": min(cutoff, least)})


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
    bases = [view.basis @ frame for view in steady]
    pool = backend.asarray(frame.T, np.float32) @ pool

    def rotated(number: int) -> float:
        rng = stream(seed, number)
        turn = random_frame(n, frame.shape[1], rng)
        views = [replace(view, basis=own @ turn) for view, own in zip(steady, bases, strict=True)]
        values = backend.asarray(turn.T, np.float32) @ pool
        views += ks_views(backend, values, np.arange(pool.shape[1]))
        return best_cut(views, np.empty(0), np.zeros(n, np.int64), rng).merit

    def simulate(numbers: range) -> np.ndarray:
        return np.array([rotated(number) for number in numbers])

    def pvalue_of(null: np.ndarray) -> float:
        return float(tail_pvalues(np.array([merit]), null)[0])

    null = simulate_until_decided(simulate, lambda null: (pvalue_of(null), split.cutoff))
    found = _split("rotation test", pvalue_of(null), 1 / (1 + len(null)), split.cutoff, merit, null)
    return replace(
        split,
        verdict=found.verdict,
        test=f"{found.test} and {split.test}",
        statistic=found.statistic,
        pvalue=max(found.pvalue, split.pvalue),
        null_distribution=found.null_distribution,
        details=split.details | found.details | {"rotation_pvalue": found.pvalue},
    )


def gains_of(basis: np.ndarray, counts: Iterable[int]) -> np.ndarray:
    """Return how much better two Gaussians fit than one, in so many rows and by each criterion."""
    prices = cut_prices(basis.shape[1])
    scores = np.concatenate([search(basis[:count], prices)[1] for count in counts])
    return judge(scores, prices)[2].reshape(-1, N_CRITERIA)


def against_gaussian(views: list[View], batches: np.ndarray, cutoff: float, seed: int) -> Split:
    """Test whether two Gaussians fit some direction of the `views` better than chance allows.

    Each batch is centred first, which leaves one of its samples without news. Orthonormal
    components of a Gaussian are a random frame whatever the view and the covariance, so their
    replicates come from a table.
    """
    table, some = _read_table("rotation"), stream(seed).permutation(len(batches))
    some = np.delete(some, np.unique(batches[some], return_index=True)[1][1:])
    if (place := np.searchsorted(table["sizes"], len(some), side="right") - 1) < 0:
        return Split(-1, (), (), (0, 0), "too small", "none")
    some, tests = some[: table["sizes"][place]], []
    rank = min(table["leads"].shape[1], rank_for(len(some)))
    for view in views:
        points = view.points
        basis = view_of(points[some] - means_of(points, batches)[batches[some]], rank).basis
        counts = np.array(ranks(len(basis)))
        means, spreads = (table[name][place, counts - 1] for name in ("means", "spreads"))
        lead = ((gains_of(basis, counts) - means) / spreads).max()
        null = table["leads"][place, len(basis) - 1].astype(float)
        tests.append((float(tail_pvalues(np.array([lead]), null)[0]), lead, null))
    pvalue, lead, null = min(tests, key=lambda test: test[0])
    pvalues = min(1.0, len(views) * pvalue), len(views) / (1 + len(null))
    found = _split("rotation test against one Gaussian", *pvalues, cutoff, lead, null)
    return replace(found, n_tested=len(some))
