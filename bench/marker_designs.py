"""Simulated groups with known markers, for bench/markers.py."""

from typing import NamedTuple

import numpy as np


class Case(NamedTuple):
    """Each group has strong markers, which set it apart, and weak ones, which measure power.

    `shift` is that of a strong marker, and `factors` the size of the loadings on three factors
    that all features share. For counts, both are on the log scale.
    """

    name: str
    counts: bool
    sizes: tuple[int, ...]
    shift: float
    factors: float = 0.0
    n_features: int = 600
    n_strong: int = 15
    n_weak: int = 25
    #: The last group's noise against the others', in the share `affected` of the features. For
    #: counts, it is the noise beyond Poisson's.
    spread: float = 1.0
    affected: float = 1.0
    #: The shape of gamma noise, for skewed measurements. 0 is Gaussian.
    shape: float = 0.0
    #: For counts: the last group's depth against the others', the mean log level of the genes,
    #: and the deviation of their log dispersions.
    depth: float = 1.0
    level: float = -0.5
    dispersions: float = 0.0
    #: Batches shift every feature, and differ in noise. With two samples each, they are pairs.
    n_batches: int = 0


class Simulated(NamedTuple):
    X: np.ndarray
    groups: np.ndarray
    batches: np.ndarray | None
    shifts: np.ndarray  # Of each feature, in the group that it marks.


def _shifts(case: Case) -> np.ndarray:
    """Return groups x features. A weak marker lies 3.3 standard errors from no change."""
    sizes, n_markers = np.array(case.sizes), case.n_strong + case.n_weak
    squares = sizes * np.append(np.ones(len(sizes) - 1), case.spread**2)
    shifts = np.zeros((len(sizes), case.n_features))
    for group, size in enumerate(sizes if case.shift else ()):
        rest = (squares.sum() - squares[group]) / (sizes.sum() - size) ** 2
        weak, start = 3.3 * np.sqrt(squares[group] / size**2 + rest), group * n_markers
        shifts[group, start : start + n_markers] = min(weak, 0.99 * case.shift)
        shifts[group, start : start + case.n_strong] = case.shift
    return shifts


def _batches(case: Case, groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if 2 * case.n_batches == len(groups):
        return np.arange(len(groups)) % case.n_batches
    shares = rng.dirichlet(np.full(case.n_batches, 2.0), len(case.sizes))
    drawn = [rng.choice(case.n_batches, p=shares[group]) for group in groups]
    return np.unique(drawn, return_inverse=True)[1]


def simulate(case: Case, seed: int) -> Simulated:
    rng, shape = np.random.default_rng(seed), (sum(case.sizes), case.n_features)
    groups, shifts = np.repeat(np.arange(len(case.sizes)), case.sizes), _shifts(case)
    loadings = case.factors * rng.normal(size=(3, case.n_features))
    signal = shifts[groups] + rng.normal(size=(shape[0], 3)) @ loadings
    last, batches = (groups == groups[-1])[:, None], None
    spreads = np.where(last & (rng.random(case.n_features) < case.affected), case.spread, 1.0)
    if case.n_batches:
        batches = _batches(case, groups, rng)
        effects = rng.normal(0, 0.3 if case.counts else 1.5, (case.n_batches, case.n_features))
        signal += effects[batches]
        spreads *= rng.lognormal(0, 0.2, (case.n_batches, 1))[batches]
    if case.counts:
        levels = rng.lognormal(case.level + shifts.any(axis=0), 1.0)
        depths = rng.lognormal(0, 0.3, (shape[0], 1)) * np.where(last, case.depth, 1.0)
        sizes = 3 / spreads**2 / rng.lognormal(0, case.dispersions, case.n_features)
        X = rng.negative_binomial(sizes, sizes / (sizes + depths * levels * np.exp(signal)))
    elif case.shape:
        X = signal + spreads * (rng.gamma(case.shape, size=shape) - case.shape) / case.shape**0.5
    else:
        X = signal + spreads * rng.normal(size=shape)
    return Simulated(X, groups, batches, shifts.max(axis=0))


def _unequal(name: str, counts: bool, sizes: tuple[int, ...], shift: float, **more) -> Case:
    """Few markers leave the most room for false ones."""
    return Case(name, counts, sizes, shift, **({"n_strong": 10, "n_weak": 10} | more))


ALIKE = [
    Case("Gaussian, clear", False, (100, 100, 100), 2.0),
    Case("Gaussian, clear, 60 samples", False, (30, 30), 2.0),
    Case("Gaussian, clear, one rare", False, (400, 170, 30), 2.0),
    Case("Gaussian, clear, factors", False, (100, 100, 100), 2.5, 0.3),
    Case("Gaussian, touching, factors", False, (500, 500), 1.0, 0.2),
    Case("Gaussian, overlapping, factors", False, (500, 500), 0.6, 0.2),
    Case("Counts, clear", True, (150, 150, 150), 2.0),
    Case("Counts, clear, one rare", True, (400, 170, 30), 2.0),
    Case("Counts, clear, factors", True, (150, 150, 150), 2.0, 0.2),
    Case("Counts, overlapping, factors", True, (500, 500), 0.6, 0.1),
]
ONE_POPULATION = [
    Case("Gaussian, one population", False, (300,), 0.0),
    Case("Gaussian, one population, factors", False, (300,), 0.0, 0.3),
    Case("Counts, one population", True, (300,), 0.0),
    Case("Counts, one population, factors", True, (300,), 0.0, 0.2),
]
UNEQUAL = [
    Case("300 + 30, twice the spread, 30 markers", False, (300, 30), 4.0, n_weak=0, spread=2),
    _unequal("300 + 30, half the spread", False, (300, 30), 3.0, spread=0.5),
    _unequal("300 + 30, three times the spread", False, (300, 30), 6.0, spread=3),
    _unequal("300 + 30, three times in a tenth", False, (300, 30), 4.0, spread=3, affected=0.1),
    _unequal("300 + 30, twice, factors", False, (300, 30), 4.0, spread=2, factors=0.3),
    _unequal("300 + 100, twice, touching", False, (300, 100), 1.5, spread=2, factors=0.2),
    _unequal("1,000 + 10", False, (1000, 10), 4.0),
    _unequal("1,000 + 10, twice", False, (1000, 10), 5.0, spread=2),
    _unequal("1,000 + 10, twice in a tenth", False, (1000, 10), 5.0, spread=2, affected=0.1),
    _unequal("50 + 5", False, (50, 5), 5.0),
    _unequal("50 + 5, twice", False, (50, 5), 7.0, spread=2),
    _unequal("50 + 5, three times in half", False, (50, 5), 9.0, spread=3, affected=0.5),
    _unequal("Five groups, twice", False, (200, 100, 50, 30, 15), 5.0, spread=2),
    _unequal("300 + 15, skewed", False, (300, 15), 4.0, shape=1),
    _unequal("300 + 30, skewed, twice", False, (300, 30), 4.0, shape=1, spread=2),
    _unequal("300 + 30, twice, 4 batches", False, (300, 30), 4.0, spread=2, n_batches=4),
    _unequal("20 pairs, twice", False, (20, 20), 5.0, spread=2, n_batches=20),
    _unequal("Counts, 300 + 30, twice", True, (300, 30), 2.5, spread=2),
    _unequal("Counts, 300 + 30, half", True, (300, 30), 2.0, spread=0.5),
    _unequal("Deep counts, twice", True, (300, 30), 2.5, spread=2, level=2, dispersions=0.5),
    _unequal("Counts, a third of the depth", True, (300, 30), 2.5, depth=1 / 3),
    _unequal(
        "Counts, 500 + 500, thrice the depth", True, (500, 500), 2.0, depth=3, dispersions=0.5
    ),
    _unequal("Counts, 1,000 + 10", True, (1000, 10), 3.0),
    _unequal("Counts, 50 + 5", True, (50, 5), 3.0, level=1),
    _unequal("Sparse counts, 600 + 30", True, (600, 30), 3.0, level=-2),
    _unequal("Sparse counts, twice, shallow", True, (600, 30), 3.0, level=-2, spread=2, depth=0.5),
    _unequal("Counts, twice, 4 batches", True, (300, 100, 30), 2.5, spread=2, n_batches=4),
    _unequal("Deep counts, 20 pairs, twice", True, (20, 20), 3.0, spread=2, level=2, n_batches=20),
]


def drawn(number: int) -> Case:
    """Draw every setting at random. These designs had no part in shaping the test."""
    rng = np.random.default_rng([1, number])
    small, counts = int(rng.choice([6, 12, 25, 60])), bool(number % 2)
    sizes = (*(small * rng.choice([1, 3, 10], rng.integers(1, 4))).tolist(), small)
    choices = {
        "spread": [0.5, 1, 1.5, 2],
        "factors": [0, 0.1, 0.2],
        "n_batches": [0, 0, 3],
        "n_features": [300, 1000],
    }
    if counts:
        choices |= {"depth": [0.4, 1, 2.5], "level": [-1.5, 0, 2], "dispersions": [0, 0.5]}
    else:
        choices |= {"affected": [0.05, 0.3, 1], "shape": [0, 0, 4]}
    settings = {name: values[rng.integers(len(values))] for name, values in choices.items()}
    name = ", ".join([" + ".join(map(str, sizes)), *(f"{k} {v}" for k, v in settings.items() if v)])
    return _unequal(name, counts, sizes, 2.5 if counts else 4.0, **settings)
