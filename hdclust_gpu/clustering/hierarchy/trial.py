"""The test of one group: its best direction, and the valley along it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdclust_gpu.backend import Array
from hdclust_gpu.backend.base import array_module, to_host
from hdclust_gpu.clustering.hierarchy.assign import means_of
from hdclust_gpu.clustering.hierarchy.batches import pvalue_within
from hdclust_gpu.clustering.hierarchy.boundaries import left_out_scores
from hdclust_gpu.clustering.hierarchy.search import (
    N_CRITERIA,
    cut_prices,
    judge,
    ranks,
    search_bases,
)
from hdclust_gpu.clustering.hierarchy.valley import MIN_SIZE, valley_pvalue
from hdclust_gpu.clustering.hierarchy.views import BY_KS, KS_SIZES, SINGLE, View

#: Noise of this many steps smooths values on a lattice, even 0 and 1, into one mode.
_BLUR = 0.55
_FACTOR = 2.0  # See `search_factor`.
_N_GIVEN_SIDES = 4  # Divisions of the given clusters that are tried in each set of components.
_LEAST_PURITY = 0.75  # Half way from chance to a valley that follows the given clusters exactly.

#: From bases to the directions in each and the samples' scores, a row for each criterion in turn.
Proposer = Callable[[list[Array]], tuple[Sequence[Array], Sequence[Array]]]


def search_factor(view: View, rank: int) -> float:
    """Return the factor on a valley's p-value for a direction among `rank` components of a view.

    On rotations of one Gaussian, such a search passes a bound about rank / 12 times as often as
    the bound says. These factors share the level among all views and ranks, and leave room for
    a flat gradient, which every view sees. `python -m bench.level` checks the sum. Each single
    feature may be flat in its own way, and the KS views, chosen for their shape, share one part.
    """
    count = len(view.sizes) if view.name == SINGLE else rank
    return _FACTOR * count * (len(KS_SIZES) if view.name.endswith(BY_KS) else 1)


@dataclass(frozen=True, eq=False)
class Cut:
    """The best cut of a group, among the `rank` first components of a `view`; `side` scores high.

    `merit` is the `evidence` less the log of its factor: what the candidates compete by.
    `apart` says that no batch has both sides, so that the p-value is that of all samples.
    """

    view: View
    rank: int
    scores: np.ndarray
    side: np.ndarray
    pvalue: float
    evidence: float
    merit: float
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

    def propose(bases: list[Array]) -> tuple[list[Array], list[Array]]:
        xp, found, scores = array_module(bases[0]), [], []
        for basis in map(to_host, bases):
            directions = indicators @ basis.T
            explained = (directions**2).sum(axis=1) / (sizes * (sides.shape[1] - sizes))
            best = np.argsort(-explained, kind="stable")[:_N_GIVEN_SIDES].repeat(N_CRITERIA)
            found.append(xp.asarray(directions[best]))
            scores.append(xp.asarray(left_out_scores(basis, sides[best])))
        return found, scores

    return propose


def _candidates(
    views: list[View], steps: np.ndarray, propose: Proposer, stride: int
) -> tuple[list[tuple[View, int]], Array, np.ndarray, Array]:
    """Return each candidate's view and rank, its scores, its factor and its largest step.

    All bases are proposed on at once, which on a GPU is one launch.
    """
    xp, origins, scores, factors, largest = array_module(views[0].near_basis), [], [], [], []
    tried = {view: ranks(len(view.sizes))[::-stride][::-1] for view in views if view.name != SINGLE}
    bases = [view.near_basis[:rank] for view in tried for rank in tried[view]]
    proposals = zip(*propose(bases), strict=True)
    tied, lengths = xp.asarray(np.flatnonzero(steps)), xp.asarray(steps[steps != 0])
    for view in views:
        single = view.name == SINGLE
        moves = view.near_weights[:, tied] * lengths if len(tied) else None
        for rank in [1] if single else tried[view]:
            directions, rows = (
                (None, view.near_basis.repeat(N_CRITERIA, axis=0)) if single else next(proposals)
            )
            origins += [(view, rank)] * len(rows)
            factors += [search_factor(view, rank)] * len(rows)
            scores.append(rows)
            if moves is not None and directions is not None:
                largest.append(xp.abs(directions[:, :rank] @ moves[:rank]).max(axis=1))
            elif moves is not None:
                largest.append(xp.abs(moves).max(axis=1).repeat(N_CRITERIA))
    widest = xp.concatenate(largest) if largest else xp.zeros(len(origins))
    return origins, xp.concatenate(scores), np.array(factors), widest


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
    n, xp = len(batches), array_module(views[0].near_basis)
    prices = xp.asarray(cut_prices(n))
    propose: Proposer = partial(search_bases, prices)
    if given is not None:
        propose = supervised(given_sides(views[0], given))
    origins, scores, factors, largest = _candidates(views, steps, propose, stride)
    # The gap between two counts is no valley.
    blurred = scores + _BLUR * largest[:, None] * xp.asarray(rng.standard_normal(n))
    evidence, cuts, _ = to_host(judge(blurred, prices))
    sides, sound = scores > xp.asarray(cuts[:, None]), np.ones(len(cuts), dtype=bool)
    if given is not None:
        sides, sound = _whole_clusters(to_host(sides), given)
    sizes = to_host(sides.sum(axis=1))
    sound &= np.minimum(sizes, n - sizes) >= MIN_SIZE
    evidence *= sound
    merit = np.where(sound, evidence - np.log(factors), -np.inf)
    pvalues = np.minimum(1.0, factors * valley_pvalue(evidence))
    place, apart = int(merit.argmax()), False
    if batches.min() < batches.max() and pvalues[place] < 1:
        leading = np.argsort(-merit, kind="stable")[: min(16, (pvalues < 1).sum())]
        within = [
            pvalue_within(row, row > cut, batches)
            for row, cut in zip(to_host(blurred[leading]), cuts[leading], strict=True)
        ]
        apart = bool(np.isnan(within).all())
        if not apart:
            pvalues[leading] = np.clip(factors[leading] * within, pvalues[leading], 1.0)
            place = int(leading[np.nanargmin(pvalues[leading])])
    (view, rank), (row, side) = origins[place], (to_host(each[place]) for each in (scores, sides))
    pvalue, strength, lead = (float(each[place]) for each in (pvalues, evidence, merit))
    return Cut(view, rank, row, side, pvalue, strength, lead, apart)


def best_merits(sets: list[list[View]]) -> np.ndarray:
    """Search sets of views of values without ties, all at once; return each one's best merit."""
    owners = {view: number for number, views in enumerate(sets) for view in views}
    first = sets[0][0].near_basis
    prices = array_module(first).asarray(cut_prices(first.shape[1]))
    origins, scores, factors, _ = _candidates(
        list(owners), np.empty(0), partial(search_bases, prices), 1
    )
    merits = to_host(judge(scores, prices)[0]) - np.log(factors)
    starts = np.unique([owners[view] for view, _ in origins], return_index=True)[1]
    return np.maximum.reduceat(merits, starts)
