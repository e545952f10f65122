"""Evidence in the values that a feature is a clock, or that a "sample" is none.

The readers leave out what is certain, and the pipeline warns of the rest.
"""

import re

import numpy as np

_CLOCK_NAME = re.compile(
    r"(?i)(.*[ _.-])?(time(stamp|point)?|clock|date|order|counter|tick|seq(uence)?|frame|elapsed)"
    r"([ _.(-].*)?|t|(event|row|run|scan|record|injection)[ _.]?(#|no|nr|num|number|index)?"
)
# Ten rises and no fall happen by chance to one feature in 40 million.
_LEAST_RISES = 10
# An instrument writes up to three clocks. More rising features are a time course.
_MOST_CLOCKS = 3
# Real samples differ in depth or gain by degrees; no such gap lies between one and the next.
_GAP = 20
LEAST_FEATURES = 20


def rising(X: np.ndarray) -> np.ndarray:
    """Return the features that rise from row to row, but for a few restarts of a clock."""
    with np.errstate(invalid="ignore"):
        start = X[:40]
        places = np.flatnonzero((start[1:] < start[:-1]).sum(axis=0) <= 1)
        rest = X[:, places]
        ups, downs = (rest[1:] > rest[:-1]).sum(axis=0), (rest[1:] < rest[:-1]).sum(axis=0)
    return places[(ups >= _LEAST_RISES) & (downs <= ups // 50)]


def _ticks_alone(steps: np.ndarray, others: np.ndarray) -> bool:
    """Whether the rate is steady but for pauses, and no other feature follows the order.

    A measurement by which the rows were sorted rises fastest at its ends.
    """
    if len(steps) < 100:
        return False
    steps = np.where((steps > np.quantile(steps, 0.98)) | (steps < 0), np.nan, steps)
    rates = [np.nansum(part) / max(1, np.isfinite(part).sum()) for part in np.array_split(steps, 8)]
    others = np.nan_to_num(others - np.nanmean(others, axis=0))
    order = np.linspace(-1, 1, len(others)) * np.sqrt(3)
    z = np.abs(order @ others) / np.maximum(np.sqrt((others**2).mean(axis=0) * len(others)), 1e-300)
    return bool(max(rates) < 2 * min(rates) and not (z > 5).any())


def find_clocks(X: np.ndarray, names: np.ndarray) -> dict[int, bool]:
    """Return the features that only rise, and whether each is surely no measurement."""
    places = rising(X)
    clocks = {int(place): True for place in places if _CLOCK_NAME.fullmatch(str(names[place]))}
    unnamed = [place for place in places.tolist() if place not in clocks]
    if 0 < len(unnamed) <= min(_MOST_CLOCKS, (X.shape[1] - len(clocks) - 1) // 2):
        others = np.delete(X[:: 1 + len(X) // 2000], places, axis=1).astype(np.float64)
        others = others[:, np.isfinite(others).any(axis=0)]
        for place in unnamed:
            steps = np.diff(X[:, place].astype(np.float64))
            with np.errstate(all="ignore"):
                even = np.allclose(steps, steps[0], atol=0)
                clocks[place] = bool(even or _ticks_alone(steps, others))
    return clocks


def _unit_ranks(X: np.ndarray) -> np.ndarray:
    """Return rows whose products are rank correlations. A missing value takes the middle rank."""
    import pandas as pd

    ranks = pd.DataFrame(X).rank(axis=1)
    ranks = np.nan_to_num(ranks.sub(ranks.mean(axis=1), axis=0).to_numpy())
    return ranks / np.maximum(np.linalg.norm(ranks, axis=1, keepdims=True), 1e-300)


def _chance(n_features: int) -> float:
    """Return the rank correlation below which two samples count as unrelated."""
    return max(0.2, 2.5 / np.sqrt(n_features))


def scale_ratios(X: np.ndarray) -> np.ndarray:
    """Return 1 for each sample on the usual scale, and for any other its ratio to that scale.

    Both the size and the spread of its values must differ, so that a shifted cluster does not.
    """
    ordered = np.sort(np.where(np.isfinite(X), X, np.nan), axis=1)
    counts = np.maximum(np.isfinite(ordered).sum(axis=1, keepdims=True) - 1, 0)
    low, high = np.take_along_axis(ordered, counts * [1, 3] // 4, axis=1).T
    sizes, spreads, ratios = np.maximum(-low, high), high / 2 - low / 2, np.ones(len(X))
    places = np.flatnonzero(spreads > 0)
    if len(places) < max(3, len(X) / 2):
        return ratios
    places = places[np.argsort(-sizes[places])]
    groups = np.cumsum(np.diff(np.log(sizes[places]), prepend=-np.inf) < -np.log(_GAP))
    usual = groups == np.bincount(groups).argmax()
    size, spread = (
        values[places] / np.median(values[places[usual]]) for values in (sizes, spreads)
    )
    odd = ~usual & (np.abs(np.log(spread)) > np.log(_GAP / 2))
    ratios[places[odd]] = size[odd]
    return ratios


def descriptions(X: np.ndarray) -> np.ndarray:
    """Return the few "samples" that are far larger than the rest and do not follow them."""
    ratios = scale_ratios(X)
    larger = np.flatnonzero(ratios > 1)
    if not 0 < len(larger) <= len(X) / 3:
        return larger[:0]
    profile = _unit_ranks(X[ratios == 1][:200]).mean(axis=0, keepdims=True)
    agreement = _unit_ranks(X[larger]) @ _unit_ranks(profile)[0]
    return larger[agreement < _chance(X.shape[1])]


def unrelated(X: np.ndarray) -> np.ndarray:
    """Return the samples that resemble none, where at least half share one profile closely."""
    ranks = _unit_ranks(X)
    profile = ranks.sum(axis=0)
    rest = np.sqrt(np.maximum(profile @ profile - 2 * ranks @ profile + 1, 1e-300))
    agreement = (ranks @ profile - 1) / rest
    if np.mean(agreement > 0.8) < 0.5:
        return np.empty(0, dtype=np.int64)
    places = np.flatnonzero((np.abs(agreement) < 0.5) & ranks.any(axis=1))
    pairs = ranks[places] @ ranks.T
    alone = (pairs > 0.6).sum(axis=1) <= 2  # Itself, and a gene's end beside its start.
    return places[alone & (np.abs(pairs[:, agreement > 0.8].mean(axis=1)) < _chance(X.shape[1]))]
