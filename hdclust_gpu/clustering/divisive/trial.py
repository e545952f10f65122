"""The test of one group: by rotation if it is small, on held-out samples if it is large."""

from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Backend, Engine, FeatureBlock, Matrix, resolve_seed
from hdclust_gpu.backend.threads import single_threaded_libraries
from hdclust_gpu.clustering.divisive.candidates import (
    Candidate,
    all_views,
    blurred,
    find_candidates,
    make_rotor,
    rotated_evidence,
)
from hdclust_gpu.clustering.divisive.group import Group, load_group, loadable_values, outliers
from hdclust_gpu.clustering.divisive.search import cut_prices, judge
from hdclust_gpu.clustering.divisive.valley import MIN_SIZE, valley_pvalue
from hdclust_gpu.findings import Verdict
from hdclust_gpu.significance.rotation import compare, simulate_until_decided, tail_pvalues

#: The largest group that is tested by rotation, and so the largest rotation matrix.
MAX_ROTATED = 600
#: The most samples that are searched for a direction, and so the largest Gram matrix.
MAX_SEARCHED = 2000

_HELD_OUT_CANDIDATES = 3
_N_DRIVERS = 20


@dataclass(frozen=True, eq=False)
class Axis:
    """A direction through the matrix: `weights` @ (its `features` - `means`)."""

    features: np.ndarray
    means: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Trial:
    """The best split of a group and its test. `side` has an entry per sample of the group."""

    verdict: Verdict
    test: str
    statistic: float
    pvalue: float
    n_tested: int
    null_distribution: np.ndarray
    details: dict[str, float | int | str]
    side: np.ndarray
    axis: Axis
    drivers: tuple[int, ...]


def _project_block(
    backend: Backend, block: FeatureBlock, means: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    values = block.values
    values -= backend.asarray(means[block.features, None])
    return backend.asarray(weights[:, block.features]) @ values


def project(matrix: Matrix, axes: list[Axis], engine: Engine) -> np.ndarray:
    """Return the scores of all samples along each axis, each up to a constant, in one pass."""
    features = np.unique(np.concatenate([axis.features for axis in axes]))
    means, weights = np.zeros(len(features)), np.zeros((len(axes), len(features)))
    for row, axis in zip(weights, axes, strict=True):
        places = np.searchsorted(features, axis.features)
        row[places], means[places] = axis.weights, axis.means
    part = matrix.subset(features=features)
    return engine.sum_features(_project_block, part, means, weights, min_features=len(axes))


def _axis(group: Group, candidate: Candidate) -> Axis:
    used = candidate.weights != 0
    rows = candidate.rows[used]
    weights = candidate.weights[used] / group.scales[rows]
    return Axis(group.features[rows], group.means[rows], weights)


def _drivers(backend: Backend, group: Group, side: np.ndarray) -> tuple[int, ...]:
    """Return the features whose means differ most between the sides."""
    gaps = np.abs(backend.to_host(group.values @ backend.asarray(side - side.mean())))
    rows = np.argsort(-gaps, kind="stable")[:_N_DRIVERS]
    return tuple(group.features[rows[gaps[rows] >= 0.5 * gaps.max()]].tolist())


def _judged(candidates: list[Candidate], rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Return the candidates' evidence, cuts and gains."""
    scores = np.array([candidate.scores for candidate in candidates])
    steps = np.array([candidate.step for candidate in candidates])
    return tuple(judge(blurred(scores, steps, rng), cut_prices(scores.shape[1])))


def _by_rotation(
    matrix: Matrix, searched: np.ndarray, group: Group, engine: Engine, cutoff: float, rng
) -> Trial:
    backend = engine.backend
    steady, ranked = all_views(backend, group)
    candidates = find_candidates(steady + ranked, group)
    evidence, cuts, gains = _judged(candidates, rng)
    valley = valley_pvalue(evidence)
    rotor, seed = make_rotor(backend, group, steady), resolve_seed(rng)

    def simulate(numbers: range) -> np.ndarray:
        size = len(searched) * (len(rotor.pool) + 200)
        return engine.map_ranges(
            rotated_evidence, numbers, rotor, seed, values_each=size, label="Rotations"
        )

    def pvalues(replicates: np.ndarray) -> np.ndarray:
        return np.maximum(tail_pvalues(*compare(evidence, replicates[:, 0])), valley)

    # Without a valley no number of replicates would make a split.
    hopeful = valley.min() <= cutoff
    replicates = simulate_until_decided(
        simulate, lambda found: pvalues(found).min() if hopeful else 1.0, cutoff
    )
    leads, null = compare(evidence, replicates[:, 0])
    found = pvalues(replicates)
    best = int(np.lexsort((-leads, found))[0])
    shape = float(tail_pvalues(*compare(gains, replicates[:, 1])).min())
    chosen, axis = candidates[best], _axis(group, candidates[best])
    side = searched_side = chosen.scores > cuts[best]
    if len(searched) < matrix.shape[0]:
        scores = project(matrix, [axis], engine)[0]
        side = scores > cuts[best]
        side[searched] = searched_side
    return Trial(
        _verdict(found[best], shape, cutoff),
        "rotation test and valley test",
        -float(leads[best]),
        float(found[best]),
        len(searched),
        -null,
        {
            "view": chosen.view,
            "components": chosen.rank,
            "valley_evidence": float(evidence[best]),
            "valley_pvalue": float(valley[best]),
            "rotation_pvalue": float(tail_pvalues(leads[[best]], null)[0]),
            "gaussian_pvalue": shape,
        },
        side,
        axis,
        _drivers(backend, group, searched_side),
    )


def _verdict(pvalue: float, gaussian_pvalue: float, cutoff: float) -> Verdict:
    if pvalue <= cutoff:
        return "significant"
    return "gradient" if gaussian_pvalue <= cutoff else "not significant"


def _distinct(candidates: list[Candidate], merit: np.ndarray, count: int) -> list[int]:
    """Return up to `count` candidates by falling merit, skipping near copies of earlier ones."""
    kept: list[int] = []
    for place in np.argsort(-merit, kind="stable"):
        scores = candidates[place].scores
        size = np.linalg.norm(scores)
        others = [candidates[other].scores for other in kept]
        if size > 0 and all(
            abs(scores @ row) < 0.95 * size * np.linalg.norm(row) for row in others
        ):
            kept.append(int(place))
        if len(kept) == count:
            break
    return kept


def _on_held_out(
    matrix: Matrix,
    searched: np.ndarray,
    held_out: np.ndarray,
    group: Group,
    engine: Engine,
    cutoff: float,
    rng,
) -> Trial:
    from scipy.stats import normaltest

    steady, ranked = all_views(engine.backend, group)
    candidates = find_candidates(steady + ranked, group)
    evidence, _, gains = _judged(candidates, rng)
    # Where no candidate shows a valley, the least Gaussian ones may show a gradient.
    merit = evidence + 1e-3 * gains
    chosen = [candidates[place] for place in _distinct(candidates, merit, _HELD_OUT_CANDIDATES)]
    axes = [_axis(group, candidate) for candidate in chosen]
    scores = project(matrix, axes, engine)
    fresh = blurred(scores[:, held_out], np.array([each.step for each in chosen]), rng)
    prices = cut_prices(len(held_out))
    evidence, cuts, _ = judge(np.repeat(fresh, len(prices), axis=0), prices)
    place = int(evidence.argmax())
    best = place // len(prices)
    pvalue = min(1.0, len(chosen) * float(valley_pvalue(evidence[place])))
    shape = min(1.0, len(chosen) * float(normaltest(fresh, axis=1).pvalue.min()))
    side = scores[best] > cuts[place]
    return Trial(
        _verdict(pvalue, shape, cutoff),
        "valley test on held-out samples",
        -float(evidence[place]),
        max(pvalue, np.finfo(float).tiny),
        len(held_out),
        np.empty(0),
        {
            "view": chosen[best].view,
            "components": chosen[best].rank,
            "valley_evidence": float(evidence[place]),
            "n_searched": len(searched),
            "gaussian_pvalue": shape,
        },
        side,
        axes[best],
        _drivers(engine.backend, group, side[searched]),
    )


def _load_without_outliers(
    matrix: Matrix, samples: np.ndarray, engine: Engine
) -> tuple[np.ndarray, Group | None]:
    whole = len(samples) == matrix.shape[0]
    group = load_group(matrix if whole else matrix.subset(samples), engine)
    if group is None:
        return samples, None
    far = outliers(group, engine.backend)
    if not len(far) or len(samples) - len(far) < 2 * MIN_SIZE:
        return samples, group
    del group
    samples = np.delete(samples, far)
    return samples, load_group(matrix.subset(samples), engine)


def try_split(
    matrix: Matrix, engine: Engine, cutoff: float, rng: np.random.Generator
) -> Trial | None:
    """Find and test the best split of all samples of `matrix`; None if they hardly differ."""
    n_samples, n_features = matrix.shape
    searched, held_out = np.arange(n_samples), np.arange(0)
    if n_samples > MAX_ROTATED:
        room = max(MAX_ROTATED // 2, loadable_values() // max(n_features, MAX_SEARCHED))
        count = min(n_samples // 2, MAX_SEARCHED, room)
        searched, held_out = map(np.sort, np.split(rng.permutation(n_samples), [count]))
    with single_threaded_libraries():
        searched, group = _load_without_outliers(matrix, searched, engine)
        if group is None:
            return None
        if len(held_out):
            return _on_held_out(matrix, searched, held_out, group, engine, cutoff, rng)
        return _by_rotation(matrix, searched, group, engine, cutoff, rng)
