"""The test of one group: its best direction, the valley along it, and the rotation test."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Array, Backend, stream
from hdclust_gpu.clustering.hierarchy.assign import means_of
from hdclust_gpu.clustering.hierarchy.batches import pvalue_within
from hdclust_gpu.clustering.hierarchy.boundaries import left_out_scores
from hdclust_gpu.clustering.hierarchy.search import N_CRITERIA, cut_prices, judge, ranks, search
from hdclust_gpu.clustering.hierarchy.valley import MIN_SIZE, valley_pvalue
from hdclust_gpu.clustering.hierarchy.views import SINGLE, View, ks_views
from hdclust_gpu.significance.rotation import (
    random_frame,
    simulate_until_decided,
    standardise,
    tail_pvalues,
)

#: Noise of this many steps smooths values on a lattice, even 0 and 1, into one mode.
_BLUR = 0.55
#: Added to the standard deviations of the evidence, whose tail is long, and of the gain.
_LEAST_SPREADS = np.array([[1.5], [0.5]])
_N_GIVEN_SIDES = 4  # Divisions of the given clusters that are tried in each set of components.
_LEAST_PURITY = 0.75  # Half way from chance to a valley that follows the given clusters exactly.

#: From a basis to directions in it and the samples' scores, a row for each criterion in turn.
Proposer = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def search_factor(rank: int) -> float:
    """Return the factor on a valley's p-value for a direction picked among `rank` components.

    On rotations of one Gaussian, such a search passes a bound about rank / 12 times as often as
    the bound says. These factors share the level among all views and ranks, and leave room for
    a flat gradient, which every view sees. `python -m bench.level` checks the sum.
    """
    return 4.0 + 2.0 * rank


@dataclass(frozen=True, eq=False)
class Cut:
    """The best cut of a group, among the `rank` first components of a `view`; `side` scores high.

    `place` is its position among the candidates, and `observed` their evidence and gains.
    `apart` says that no batch has both sides, so that the p-value is that of all samples.
    """

    view: View
    rank: int
    scores: np.ndarray
    side: np.ndarray
    pvalue: float
    place: int
    observed: np.ndarray
    apart: bool = False


def given_sides(view: View, given: np.ndarray) -> np.ndarray:
    """Return, as rows over the samples, the branches of Ward's tree of the given clusters."""
    from scipy.cluster.hierarchy import linkage

    codes = np.unique(given, return_inverse=True)[1]
    branches = list(np.eye(codes.max() + 1, dtype=bool))
    for first, second in linkage(means_of(view.points, codes), "ward")[:-1, :2].astype(int):
        branches.append(branches[first] | branches[second])
    return np.array(branches)[:, codes]


def supervised(sides: np.ndarray) -> Proposer:
    """Return a proposer of the discriminants of those `sides` that a basis predicts best."""
    sizes, indicators = sides.sum(axis=1), sides.astype(float)

    def propose(basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        directions = indicators @ basis.T
        explained = (directions**2).sum(axis=1) / (sizes * (sides.shape[1] - sizes))
        best = np.argsort(-explained, kind="stable")[:_N_GIVEN_SIDES].repeat(N_CRITERIA)
        return directions[best], left_out_scores(basis, sides[best])

    return propose


def _candidates(
    views: list[View], steps: np.ndarray, propose: Proposer, stride: int
) -> tuple[list[tuple[View, int]], np.ndarray, np.ndarray, np.ndarray]:
    """Return each candidate's view and rank, its scores, its factor and its largest step."""
    origins, scores, factors, largest = [], [], [], []
    for view in views:
        single, tied = view.name == SINGLE, np.flatnonzero(steps)
        moves = view.weights[:, tied] * steps[tied]
        for rank in [1] if single else ranks(len(view.basis))[::-stride][::-1]:
            if single:  # Each feature may be flat in its own way.
                rows, moved = (each.repeat(N_CRITERIA, axis=0) for each in (view.basis, moves))
            else:
                directions, rows = propose(view.basis[:rank])
                moved = directions @ moves[:rank]
            origins += [(view, rank)] * len(rows)
            factors += [search_factor(len(view.basis) if single else rank)] * len(rows)
            scores.append(rows)
            largest.append(np.abs(moved).max(axis=1, initial=0.0))
    return origins, np.concatenate(scores), np.array(factors), np.concatenate(largest)


def _whole_clusters(sides: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Put each given cluster on the side of its majority; tell which rows that hardly changes."""
    snapped = (means_of(sides.T.astype(float), given) > 0.5).T[:, given]
    pure = [
        (each & (sides == snapped)).sum(axis=1) > _LEAST_PURITY * each.sum(axis=1)
        for each in (snapped, ~snapped)
    ]
    return snapped, pure[0] & pure[1]


def best_cut(
    views: list[View],
    steps: np.ndarray,
    batches: np.ndarray,
    given: np.ndarray | None,
    rng: np.random.Generator,
    stride: int = 1,
) -> Cut:
    """Return the cut with the clearest valley. With `given` clusters, it runs between them.

    A `stride` above 1 skips some numbers of components.
    """
    n = len(batches)
    prices = cut_prices(n)
    propose: Proposer = lambda basis: search(basis, prices)  # noqa: E731
    if given is not None:
        propose = supervised(given_sides(views[0], given))
    origins, scores, factors, largest = _candidates(views, steps, propose, stride)
    # The gap between two counts is no valley.
    blurred = scores + _BLUR * largest[:, None] * rng.standard_normal(n)
    evidence, cuts, gains = judge(blurred, prices)
    sides, sound = scores > cuts[:, None], True
    if given is not None:
        sides, sound = _whole_clusters(sides, given)
    sizes = sides.sum(axis=1)
    sound &= np.minimum(sizes, n - sizes) >= MIN_SIZE
    evidence *= sound
    merit = np.where(sound, evidence - np.log(factors), -np.inf)
    pvalues = np.minimum(1.0, factors * valley_pvalue(evidence))
    place, apart = int(merit.argmax()), False
    if batches.min() < batches.max() and pvalues[place] < 1:
        leading = np.argsort(-merit, kind="stable")[: min(16, (pvalues < 1).sum())]
        within = [
            pvalue_within(blurred[each], blurred[each] > cuts[each], batches) for each in leading
        ]
        apart = bool(np.isnan(within).all())
        if not apart:
            pvalues[leading] = np.clip(factors[leading] * within, pvalues[leading], 1.0)
            place = int(leading[np.nanargmin(pvalues[leading])])
    observed, pvalue = np.array([evidence, gains]), float(pvalues[place])
    return Cut(*origins[place], scores[place], sides[place], pvalue, place, observed, apart)


def _searched(bases: list[np.ndarray], singles: list[bool], prices: np.ndarray) -> np.ndarray:
    """Return the evidence and the gains of the candidates, in the order of `_candidates`."""
    scores = [
        basis.repeat(N_CRITERIA, axis=0) if single else search(basis[:rank], prices)[1]
        for basis, single in zip(bases, singles, strict=True)
        for rank in ([1] if single else ranks(len(basis)))
    ]
    return judge(np.concatenate(scores), prices)[::2]


def rotation_test(
    backend: Backend,
    steady: list[View],
    cutoff: float,
    seed: int,
    cut: Cut | None = None,
    pool: Array | None = None,
) -> tuple[float, float, np.ndarray]:
    """Repeat the search on rotations; return a p-value, the data's lead and the replicates' leads.

    The lead is that of `cut`, or else of the best candidate, in standard deviations of its own
    replicates. The columns of `pool` are ranked by KS score anew in each.
    """
    singles, bases = [view.name == SINGLE for view in steady], [view.basis for view in steady]
    n, ranked = bases[0].shape[1], pool is not None and pool.shape[1] > 0
    prices = cut_prices(n)
    observed = _searched(bases, singles, prices) if cut is None else cut.observed
    # Only the span of what is searched needs to turn.
    spanned = np.concatenate([*bases, backend.to_host(pool).T] if ranked else bases)
    frame = np.linalg.qr(np.column_stack([np.ones(n), spanned[: n - 1].T]))[0][:, 1:]
    if len(spanned) >= n:
        frame = random_frame(n, n - 1, stream(seed)).T
    bases = [basis @ frame for basis in bases]
    pool = backend.asarray(frame.T, np.float32) @ pool if ranked else None

    def replicate(number: int) -> np.ndarray:
        turn = random_frame(n, frame.shape[1], stream(seed, number))
        views = []
        if pool is not None:
            values = backend.asarray(turn.T, np.float32) @ pool
            views = ks_views(backend, values, np.arange(pool.shape[1]))
        turned = [basis @ turn for basis in bases] + [view.basis for view in views]
        found = _searched(turned, singles + [False] * len(views), prices)
        return np.pad(found, ((0, 0), (0, observed.shape[1])))[:, : observed.shape[1]]

    def standing(replicates: np.ndarray) -> tuple[float, float, np.ndarray]:
        leads, null = standardise(observed, replicates, _LEAST_SPREADS)
        lead, null = (
            leads[:, slice(None) if cut is None else cut.place].max(),
            null.max(axis=(1, 2)),
        )
        return float(tail_pvalues(np.array([lead]), null)[0]), float(lead), null

    return standing(
        simulate_until_decided(
            lambda numbers: np.array([replicate(number) for number in numbers]),
            lambda replicates: (standing(replicates)[0], cutoff),
        )
    )
