"""The test of one group: by rotation if it is small, on held-out samples if it is large."""

from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Engine, Matrix, resolve_seed
from hdclust_gpu.clustering.divisive.axes import Axis, axis_of, project
from hdclust_gpu.clustering.divisive.candidates import (
    Candidate,
    all_views,
    blurred,
    find_candidates,
    make_rotor,
    rotated_evidence,
)
from hdclust_gpu.clustering.divisive.contrast import Allowance, Contrast, contrast_of, shared
from hdclust_gpu.clustering.divisive.group import (
    BYTES_PER_VALUE,
    Group,
    load_searched,
    loadable_values,
)
from hdclust_gpu.clustering.divisive.search import N_CRITERIA, cut_prices, judge
from hdclust_gpu.clustering.divisive.valley import MIN_SIZE, valley_pvalue
from hdclust_gpu.clustering.divisive.views import SINGLE
from hdclust_gpu.findings import Verdict
from hdclust_gpu.significance.rotation import simulate_until_decided, standardise, tail_pvalues

#: The largest group that is tested by rotation, and so the largest rotation matrix.
MAX_ROTATED = 600
#: The most samples that are searched for a direction, and so the largest Gram matrix.
MAX_SEARCHED = 2000

#: Factors on a valley's p-value, for having picked it among candidates: for the one that leads
#: the rotation test under each criterion, and for the others. Flat noise sets them.
_LEADER_FACTOR, _OTHERS_FACTOR = 1.5, 30.0
#: Added to the standard deviations of the evidence, whose tail is long, and of the gain.
_LEAST_SPREADS = np.array([[1.5], [0.5]])
_HELD_OUT_CANDIDATES = 3
_LEAST_DEVICE_VALUES = 2**20  # On fewer, a GPU would mostly wait for the search on the host.


@dataclass(frozen=True, eq=False)
class Trial:
    """The best split of a group and its test. `side` has an entry per sample of the group."""

    verdict: Verdict
    test: str
    statistic: float
    pvalue: float
    cutoff: float
    n_tested: int
    null_distribution: np.ndarray
    details: dict[str, float | int | str]
    side: np.ndarray
    axis: Axis
    contrast: Contrast


@dataclass(frozen=True, eq=False)
class _Task:
    """A group's `matrix`, and the `group` loaded from its `searched` samples."""

    matrix: Matrix
    searched: np.ndarray
    group: Group
    engine: Engine
    allowance: Allowance
    rng: np.random.Generator

    def judged(self, candidates: list[Candidate]) -> np.ndarray:
        """Return three rows: the candidates' evidence, cuts and gains."""
        scores = np.array([candidate.scores for candidate in candidates])
        return judge(blurred(scores, candidates, self.rng), cut_prices(scores.shape[1]))

    def shared(self, candidates: list[Candidate]) -> np.ndarray:
        scores = np.array([candidate.scores for candidate in candidates])
        return shared(self.engine.backend, self.group, scores)

    def cutoffs(self, sides: np.ndarray) -> np.ndarray:
        return self.allowance.cutoffs(self.engine.backend, self.group, sides)


@dataclass(frozen=True, eq=False)
class _Standing:
    """How the candidates stand against the replicates so far. `null` has each one's best lead."""

    leads: np.ndarray
    null: np.ndarray
    rotation: np.ndarray
    valley: np.ndarray


def _standing(observed: np.ndarray, replicates: np.ndarray, single: np.ndarray) -> _Standing:
    """Judge `observed`, which is (evidence, gain) x candidates, by replicates of it.

    `single` marks the candidates that are one feature.
    """
    scores, null = standardise(observed, replicates, _LEAST_SPREADS)
    leads, null = scores.max(axis=0), null.max(axis=(1, 2))
    factors = np.full(len(leads), _OTHERS_FACTOR)
    gains = np.where(single, -np.inf, scores[1]).reshape(-1, N_CRITERIA)
    factors[N_CRITERIA * gains.argmax(axis=0) + np.arange(N_CRITERIA)] = _LEADER_FACTOR
    factors[single] = single.sum() / N_CRITERIA  # Each feature may be flat in its own way.
    valley = np.minimum(1.0, factors * valley_pvalue(observed[0]))
    return _Standing(leads, null, tail_pvalues(leads, null), valley)


def _verdict(pvalue: float, cutoff: float, gaussian_pvalue: float, alpha: float) -> Verdict:
    if pvalue <= cutoff:
        return "significant"
    return "gradient" if gaussian_pvalue <= alpha else "not significant"


def _divides(sides: np.ndarray) -> np.ndarray:
    """Tell which rows leave a cluster on each side. A cut among blurred scores may not."""
    sizes = sides.sum(axis=1)
    return np.minimum(sizes, sides.shape[1] - sizes) >= MIN_SIZE


def _choose(pvalues: np.ndarray, cutoffs: np.ndarray, evidence: np.ndarray) -> int:
    """Return the significant candidate with the clearest valley, or else the nearest miss."""
    return int(np.lexsort((-evidence, np.maximum(pvalues / cutoffs, 1.0)))[0])


def _by_rotation(task: _Task) -> Trial:
    """Test the best candidate on the samples that gave it, allowing for the whole search."""
    group, engine = task.group, task.engine
    steady, ranked = all_views(engine.backend, group)
    candidates = find_candidates(steady + ranked, group)
    evidence, cuts, gains = task.judged(candidates)
    sides = np.array([candidate.scores for candidate in candidates]) > cuts[:, None]
    evidence *= _divides(sides)
    observed, cutoffs = np.array([evidence, gains]), task.cutoffs(sides)
    single = np.array([candidate.view == SINGLE for candidate in candidates])
    rotor, seed = make_rotor(engine.backend, group, steady), resolve_seed(task.rng)

    def simulate(numbers: range) -> np.ndarray:
        size = rotor.n_samples * (len(rotor.pool) + 200)
        return engine.map_ranges(
            rotated_evidence, numbers, rotor, seed, values_each=size, label="Rotations"
        )

    def closest_call(replicates: np.ndarray) -> tuple[float, float]:
        # Without a valley, no number of replicates would make a split.
        standing = _standing(observed, replicates, single)
        pvalues = np.where(standing.valley <= cutoffs, standing.rotation, 1.0)
        place = _choose(pvalues, cutoffs, evidence)
        return pvalues[place], cutoffs[place]

    standing = _standing(observed, simulate_until_decided(simulate, closest_call), single)
    pvalues = np.maximum(standing.rotation, standing.valley)
    best = _choose(pvalues, cutoffs, evidence)
    axis, side = axis_of(candidates[best], group), sides[best]
    if len(task.searched) < task.matrix.shape[0]:
        side = project(task.matrix, [axis], engine)[0] > cuts[best]
        side[task.searched] = sides[best]
    gaussian = float(standing.rotation[task.shared(candidates)].min(initial=1.0))
    return Trial(
        _verdict(pvalues[best], cutoffs[best], gaussian, task.allowance.alpha),
        "rotation test and valley test",
        -float(standing.leads[best]),
        float(pvalues[best]),
        float(cutoffs[best]),
        len(task.searched),
        -standing.null,
        {
            "view": candidates[best].view,
            "components": candidates[best].rank,
            "valley_evidence": float(evidence[best]),
            "valley_pvalue": float(standing.valley[best]),
            "rotation_pvalue": float(standing.rotation[best]),
            "gradient_pvalue": gaussian,
        },
        side,
        axis,
        contrast_of(engine.backend, group, sides[best]),
    )


def _shortlist(candidates: list[Candidate], merit: np.ndarray) -> list[Candidate]:
    """Return the first few candidates by falling merit, skipping near copies of earlier ones."""
    scores = np.array([candidate.scores for candidate in candidates])
    lengths = np.linalg.norm(scores, axis=1)
    kept: list[int] = []
    for place in np.argsort(-merit, kind="stable"):
        overlaps = np.abs(scores[kept] @ scores[place])
        if lengths[place] > 0 and (overlaps < 0.95 * lengths[kept] * lengths[place]).all():
            kept.append(place)
    return [candidates[place] for place in kept[:_HELD_OUT_CANDIDATES]]


def _gaussian_pvalue(scores: np.ndarray) -> float:
    """Test whether every row of `scores` is Gaussian, by skewness and kurtosis."""
    from scipy.stats import normaltest

    varied = scores[scores.std(axis=1) > 1e-9 * np.abs(scores).max(axis=1)]
    return min([1.0, *(len(scores) * float(normaltest(row).pvalue) for row in varied)])


def _on_held_out(task: _Task, held_out: np.ndarray) -> Trial | None:
    """Test the best few candidates on samples that the search never saw."""
    group, engine = task.group, task.engine
    steady, ranked = all_views(engine.backend, group)
    candidates = find_candidates(steady + ranked, group)
    evidence, _, gains = task.judged(candidates)
    # Where no candidate shows a valley, those that many features share may show a gradient.
    chosen = _shortlist(candidates, evidence + task.shared(candidates) * (1.0 + 1e-4 * gains))
    if not chosen:
        return None
    axes = [axis_of(candidate, group) for candidate in chosen]
    scores = project(task.matrix, axes, engine)
    fresh = blurred(scores[:, held_out], chosen, task.rng)
    evidence, cuts, _ = judge(np.repeat(fresh, N_CRITERIA, axis=0), cut_prices(len(held_out)))
    sides = np.repeat(scores, N_CRITERIA, axis=0) > cuts[:, None]
    evidence *= _divides(sides)
    # The bound covers both criteria, so only the directions multiply it.
    pvalues = np.minimum(1.0, len(chosen) * valley_pvalue(evidence))
    cutoffs, gaussian = (
        task.cutoffs(sides[:, task.searched]),
        _gaussian_pvalue(fresh[task.shared(chosen)]),
    )
    best = _choose(pvalues, cutoffs, evidence)
    candidate = chosen[best // N_CRITERIA]
    return Trial(
        _verdict(pvalues[best], cutoffs[best], gaussian, task.allowance.alpha),
        "valley test on held-out samples",
        -float(evidence[best]),
        float(pvalues[best]),
        float(cutoffs[best]),
        len(held_out),
        np.empty(0),
        {
            "view": candidate.view,
            "components": candidate.rank,
            "valley_evidence": float(evidence[best]),
            "valley_pvalue": float(pvalues[best]),
            "gradient_pvalue": gaussian,
            "n_searched": len(task.searched),
        },
        sides[best],
        axes[best // N_CRITERIA],
        contrast_of(engine.backend, group, sides[best, task.searched]),
    )


def try_split(
    matrix: Matrix, engine: Engine, allowance: Allowance, rng: np.random.Generator
) -> Trial | None:
    """Find and test the best split of all samples of `matrix`; None if they hardly differ."""
    n_samples, n_features = matrix.shape
    searched, held_out = np.arange(n_samples), np.arange(0)
    if n_samples > MAX_ROTATED:
        room = max(MAX_ROTATED // 2, loadable_values() // max(n_features, MAX_SEARCHED))
        count = min(n_samples // 2, MAX_SEARCHED, room)
        searched, held_out = map(np.sort, np.split(rng.permutation(n_samples), [count]))
    n_values = len(searched) * n_features
    small = n_values < _LEAST_DEVICE_VALUES
    engine = engine.on_host() if small else engine.with_room(BYTES_PER_VALUE * n_values)
    searched, group = load_searched(matrix, searched, engine)
    if group is None:
        return None
    task = _Task(matrix, searched, group, engine, allowance, rng)
    return _on_held_out(task, held_out) if len(held_out) else _by_rotation(task)
