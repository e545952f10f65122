"""The candidate splits of a group, and the same candidates after a rotation."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import helmert

from hdclust_gpu.backend import Array, Backend, stream
from hdclust_gpu.clustering.divisive.group import Group
from hdclust_gpu.clustering.divisive.search import cut_prices, judge, search
from hdclust_gpu.clustering.divisive.views import View, ks_pool, ks_views, ranks, steady_views
from hdclust_gpu.significance.rotation import random_frame

#: Noise of this many steps smooths values on a lattice, even 0 and 1, into one mode.
_BLUR = 0.55


@dataclass(frozen=True, eq=False)
class Candidate:
    """A direction through a group, as `weights` on its `rows`, and the samples' `scores`.

    Each score leaves out that sample's pull on the direction. `step` is the most that one step
    in one feature moves a score.
    """

    view: str
    rank: int
    rows: np.ndarray
    weights: np.ndarray
    step: float
    scores: np.ndarray


def all_views(backend: Backend, group: Group) -> tuple[list[View], list[View]]:
    """Return the steady views of a group, and those chosen by KS score."""
    pool = ks_pool(group)
    ranked = ks_views(backend, group.values[backend.asarray(pool, np.int64)])
    return steady_views(backend, group), [replace(view, rows=pool[view.rows]) for view in ranked]


def find_candidates(views: list[View], group: Group) -> list[Candidate]:
    """Return a candidate for each view, number of components and criterion, in that order."""
    prices = cut_prices(group.values.shape[1])
    found = []
    for view in views:
        for rank in ranks(len(view.basis)):
            directions, scores = search(view.basis[:rank], prices)
            for weights, row in zip(directions @ view.weights[:rank], scores, strict=True):
                step = float(np.abs(weights * group.steps[view.rows]).max())
                found.append(Candidate(view.name, rank, view.rows, weights, step, row))
    return found


def blurred(
    scores: np.ndarray, candidates: list[Candidate], rng: np.random.Generator
) -> np.ndarray:
    """Smooth each row of `scores`, so that the gap between two counts is no valley."""
    steps = np.array([candidate.step for candidate in candidates])
    return scores + _BLUR * steps[:, None] * rng.standard_normal(scores.shape[1])


@dataclass(frozen=True, eq=False)
class Rotor:
    """A group in the coordinates of an orthonormal frame, which a rotation replaces.

    `bases` are those of the steady views, and `pool` the features that KS scores rank.
    """

    n_samples: int
    bases: list[np.ndarray]
    pool: Array


def make_rotor(backend: Backend, group: Group, steady: list[View]) -> Rotor:
    """Choose the smallest handy frame: a narrow group needs no n x n rotation."""
    n_features, n_samples = group.values.shape
    if n_features < n_samples - 1:
        frame = np.linalg.qr(backend.to_host(group.values).T)[0]
    else:
        frame = helmert(n_samples).T
    pool = group.values[backend.asarray(ks_pool(group), np.int64)] @ backend.asarray(frame)
    if isinstance(pool, np.ndarray):
        pool.flags.writeable = False  # Lets the engine send and hash it once for all stages.
    return Rotor(n_samples, [view.basis @ frame for view in steady], pool)


def rotated_evidence(backend: Backend, numbers: range, rotor: Rotor, seed: int) -> np.ndarray:
    """Search one rotation per number; return replicates x (evidence, gain) x candidates."""
    pool, prices = backend.asarray(rotor.pool), cut_prices(rotor.n_samples)
    found = []
    for number in numbers:
        frame = random_frame(rotor.n_samples, pool.shape[1], stream(seed, number))
        bases = [basis @ frame for basis in rotor.bases]
        bases += [view.basis for view in ks_views(backend, pool @ backend.asarray(frame))]
        scores = [search(basis[:rank], prices)[1] for basis in bases for rank in ranks(len(basis))]
        found.append(judge(np.concatenate(scores), prices)[::2])
    return np.array(found)
