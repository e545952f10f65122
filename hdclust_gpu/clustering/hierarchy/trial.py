"""The test for a valley: along the best direction of a group, or between two given sides."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdclust_gpu.clustering.hierarchy.batches import pvalue_within
from hdclust_gpu.clustering.hierarchy.group import SUBSTANTIAL
from hdclust_gpu.clustering.hierarchy.search import (
    MAX_LEVERAGE,
    MAX_STARTS,
    N_CRITERIA,
    cut_prices,
    judge,
    ranks,
    search,
)
from hdclust_gpu.clustering.hierarchy.valley import (
    MIN_SIZE,
    ONE_DEVIATION,
    valley_evidence,
    valley_pvalue,
)
from hdclust_gpu.clustering.hierarchy.views import BY_KS, KS_SIZES, SINGLE, View

#: The smallest p-value that is shown; `bench.level tail` goes that far. A valley that passes its
#: cutoff by this factor is plain: it needs no second look, in other views or on rotations.
LEAST_PVALUE = 1e-4
#: Noise of this many steps smooths values on a lattice, even 0 and 1, into one mode.
BLUR = 0.55
#: The evidence that a deep valley has for each sample of its smaller side. Equal Gaussians have
#: so much from about 4 standard deviations apart.
DEEP = 0.1


def search_factor(view: View, rank: int) -> float:
    """Return the factor on a valley's p-value for a direction among `rank` components of a view.

    The factors are a calibration, which `python -m bench.level` checks, and not a bound. On one
    Gaussian, a search passes the valley's bound about rank / 12 times as often as that says;
    twice the rank leaves room for the other ranks and views, and for a flat gradient. Each single
    feature may be flat in its own way, and the KS views, chosen for their shape, count as one.
    """
    if view.name == SINGLE:
        return 2.0 * len(view.sizes)
    return 2.0 * rank * (len(KS_SIZES) if view.name.endswith(BY_KS) else 1)


@dataclass(frozen=True, eq=False)
class Cut:
    """A cut of a group, among the `rank` first components of a `view`; `side` scores high.

    `merit` is the `evidence` less the log of its factor: what the candidates compete by.
    `apart` says that the sides share no batch, so that the p-value is that of all samples.
    """

    view: str
    rank: int
    scores: np.ndarray
    side: np.ndarray
    pvalue: float
    evidence: float
    merit: float
    apart: bool

    def is_deep(self, depth: float = DEEP) -> bool:
        return bool(self.evidence > depth * min(self.side.sum(), (~self.side).sum()))


class _Candidate(NamedTuple):
    """A `direction` among the `rank` first components of a `view`, and the `scores` along it."""

    view: View
    rank: int
    direction: np.ndarray
    scores: np.ndarray


def _blurred(
    candidates: list[_Candidate], steps: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the scores with noise as wide as the largest step that a tied feature makes in them.

    The gap between two counts is no valley.
    """
    scores, tied = np.array([each.scores for each in candidates]), np.flatnonzero(steps)
    if not len(tied):
        return scores
    moves = {
        view: view.weights[:, tied] * steps[tied] for view in {each.view for each in candidates}
    }
    largest = [np.abs(along @ moves[view][: len(along)]).max() for view, _, along, _ in candidates]
    return scores + np.outer(largest, BLUR * rng.standard_normal(scores.shape[1]))


def _choose(
    candidates: list[_Candidate],
    blurred: np.ndarray,
    sides: np.ndarray,
    evidence: np.ndarray,
    batches: np.ndarray,
) -> Cut:
    """Return the cut with the least p-value; of those that are plain, a deep one if possible."""
    factors = np.array([search_factor(view, rank) for view, rank, *_ in candidates])
    fewer = np.minimum(sides.sum(axis=1), (~sides).sum(axis=1))
    merit = np.where(fewer > 0, evidence - np.log(factors), -np.inf)
    pvalues = np.minimum(1.0, factors * valley_pvalue(evidence))
    order = np.lexsort((-merit, (evidence <= DEEP * fewer) | (pvalues > LEAST_PVALUE)))
    place, apart = int(order[0]), False
    if batches.min() < batches.max():
        leading = order[: MAX_STARTS if pvalues[place] < 1 else 1]
        within = [pvalue_within(blurred[row], sides[row], batches) for row in leading]
        apart = bool(np.isnan(within).all())
        if apart and np.bincount(batches).max() < MIN_SIZE:
            # Centring a pair mirrors in one sample what sets the other apart.
            pvalues[:], evidence, merit = 1.0, 0 * evidence, -np.log(factors)
        elif not apart:
            pvalues[leading] = np.clip(factors[leading] * within, pvalues[leading], 1.0)
            place = int(leading[np.nanargmin(pvalues[leading])])
    view, rank, _, scores = candidates[place]
    pvalue, strength, lead = (float(each[place]) for each in (pvalues, evidence, merit))
    return Cut(view.name, rank, scores, sides[place], pvalue, strength, lead, apart)


def best_cut(
    views: list[View], steps: np.ndarray, batches: np.ndarray, rng: np.random.Generator
) -> Cut:
    """Return the cut with the clearest valley."""
    prices, candidates = cut_prices(len(batches)), list[_Candidate]()
    for view in views:
        if view.name == SINGLE:
            rows = zip(np.eye(len(view.basis)), view.basis, strict=True)
            candidates += [_Candidate(view, 1, *row) for row in rows for _ in range(N_CRITERIA)]
            continue
        for rank in ranks(len(view.basis)):
            found = zip(*search(view.basis[:rank], prices), strict=True)
            candidates += [_Candidate(view, rank, *row) for row in found]
    blurred = _blurred(candidates, steps, rng)
    evidence, cuts, _ = judge(blurred, prices)
    sides = np.array([each.scores for each in candidates]) > cuts[:, None]
    evidence *= np.minimum(sides.sum(axis=1), (~sides).sum(axis=1)) >= MIN_SIZE
    return _choose(candidates, blurred, sides, evidence, batches)


def separation(scores: np.ndarray, side: np.ndarray) -> float:
    """Return how far the median of `side` lies above the rest's, in robust standard deviations.

    The halves of one Gaussian lie 2.3 apart, and those of a flat stretch 2.9.
    """
    high, low = (  # As `numpy.quantile`, which takes ten times as long on a short vector.
        np.interp(ONE_DEVIATION, np.linspace(0, 1, len(own)), np.sort(own))
        for own in (scores[side], scores[~side])
    )
    gap, spread = max(high[1] - low[1], 0.0), np.mean([np.ptp(high), np.ptp(low)]) / 2
    return float(gap / max(spread, 1e-3 * gap, 1e-300))


def left_out_scores(basis: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress `side` on `basis`; return the slopes, and each sample as the others predict it."""
    target = side - side.mean()
    slopes, pull = basis @ target, np.minimum(np.einsum("ij,ij->j", basis, basis), MAX_LEVERAGE)
    return slopes, (slopes @ basis - pull * target) / (1 - pull)


def can_be_tested(*sizes: int) -> bool:
    """The smallest side of a cut may have lost a stray sample since, which its fit ignores too."""
    return min(sizes) >= MIN_SIZE - 1 and sum(sizes) >= 2 * MIN_SIZE


def given_cut(
    views: list[View],
    side: np.ndarray,
    steps: np.ndarray,
    batches: np.ndarray,
    rng: np.random.Generator,
) -> Cut:
    """Return the discriminant of two sides that has the clearest valley between them."""
    candidates = list[_Candidate]()
    for view in views:
        if view.name == SINGLE:
            slopes = view.basis @ side
            along = np.sign(slopes) * (np.arange(len(slopes)) == np.abs(slopes).argmax())
            candidates.append(_Candidate(view, 1, along, along @ view.basis))
            continue
        for rank in ranks(len(view.basis)):
            candidates.append(_Candidate(view, rank, *left_out_scores(view.basis[:rank], side)))
    blurred, evidence = _blurred(candidates, steps, rng), np.zeros(len(candidates))
    if can_be_tested(n_left := int((~side).sum()), int(side.sum())):
        n_left = int(np.clip(n_left, MIN_SIZE, len(side) - MIN_SIZE))
        for place, scores in enumerate(blurred):
            strength, bottom = valley_evidence(np.sort(scores), n_left)
            purity = min((scores[side] > bottom).mean(), (scores[~side] <= bottom).mean())
            evidence[place] = strength if 1 - purity < SUBSTANTIAL else 0.0
    found = _choose(candidates, blurred, np.broadcast_to(side, blurred.shape), evidence, batches)
    if found.pvalue < 1:
        return found
    # With no valley anywhere, show the axis along which the sides differ most.
    view, rank, _, scores = max(candidates, key=lambda each: separation(each.scores, side))
    return replace(found, view=view.name, rank=rank, scores=scores)
