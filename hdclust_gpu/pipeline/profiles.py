"""What the groups' mean profiles say: one composition, a sum of two, or one set of genes apart."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdclust_gpu.backend import Engine, Matrix
from hdclust_gpu.backend.linalg import group_moments
from hdclust_gpu.backend.matrix.transformed import Transform, transformed
from hdclust_gpu.pipeline.recipe import summarize

Side = tuple[int, ...]

_N_LEADING = 20
_LEAST_EFFECT = 1.0  # Standard deviations. Noise reaches that only in the smallest groups.
#: A set of genes makes a split if it holds this share of the leading genes' squared effects.
_MAIN_SHARE = 0.4
#: Two cells have the sum of their depths, and a state between two has half of that.
_DOUBLET_DEPTH = 0.6
_MOST_WEIGHT = 0.85  # With more from one parent, a group is a variety of that parent.
_UNEXPLAINED = 0.25  # Of the squared distance from the nearest larger group.


class Moments(NamedTuple):
    """Groups x features, and the groups' sizes."""

    sums: np.ndarray
    squares: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, matrix: Matrix, groups: np.ndarray, engine: Engine) -> "Moments":
        sums, squares, _ = group_moments(matrix, groups, engine)
        return cls(sums, squares, np.bincount(groups[groups >= 0]))

    def pooled(self, side: Side) -> tuple[np.ndarray, np.ndarray, int]:
        """Return the means and variances of some groups together, and their size."""
        rows = list(side)
        size = int(self.sizes[rows].sum())
        means = self.sums[rows].sum(axis=0) / size
        spread = np.maximum(self.squares[rows].sum(axis=0) - size * means**2, 0)
        return means, spread / max(1, size - 1), size


@dataclass(frozen=True, eq=False)
class Profiles:
    """`values` are those that were clustered, and `amounts` the same before any logarithm."""

    values: Matrix
    amounts: Matrix
    groups: np.ndarray
    engine: Engine

    @cached_property
    def _values(self) -> Moments:
        return Moments.of(self.values, self.groups, self.engine)

    @cached_property
    def _shares(self) -> Moments:
        totals = summarize(self.amounts, self.engine).totals
        scales = 1 / np.where(totals > 0, totals, 1)
        shares = transformed(self.amounts, Transform(scales=scales))
        return Moments.of(shares, self.groups, self.engine)

    def share(self, side: Side, features: np.ndarray) -> float:
        """Return the mean share of a sample's total that lies in `features`."""
        return float(self._shares.pooled(side)[0][features].sum())

    def effects(self, left: Side, right: Side) -> np.ndarray:
        """Return how far each feature is raised on the left, in standard deviations."""
        (first, one, _), (second, other, _) = map(self._values.pooled, (left, right))
        variances = (one + other) / 2
        # A few samples can agree in a rare feature by chance.
        return (first - second) / np.sqrt(variances + np.median(variances) / 4 + 1e-300)

    def divergence(self, left: Side, right: Side) -> float:
        """Return how two compositions differ beyond noise: 0 if alike, 1 if they share nothing."""
        (first, one, n_first), (second, other, n_second) = map(self._shares.pooled, (left, right))
        squares = (first - second) ** 2 - one / n_first - other / n_second
        return float((squares / (first + second + 1e-300)).sum() / 2)

    def doublets(self, sides: list[Side], depths: np.ndarray) -> dict[int, tuple[int, int]]:
        """Return the two parents of each of the `sides` that is a deep mixture of larger ones."""
        from scipy.optimize import nnls

        means, variances, sizes = map(np.array, zip(*map(self._shares.pooled, sides), strict=True))
        found = {}
        for place in range(len(sides)):
            if len(larger := np.flatnonzero(sizes > sizes[place])) < 2:
                continue
            units = means[place] + means[larger].mean(axis=0) + 1e-300
            noise = (variances / units).sum(axis=1) / sizes
            offsets = (means[larger] - means[place]) / np.sqrt(units)
            products = offsets @ offsets.T
            # The least squares mixture whose weights sum to 1, in the space that the offsets span.
            squares, axes = np.linalg.eigh(products / products.diagonal().max())
            rows = np.vstack([(axes * np.sqrt(np.maximum(squares, 0))).T, np.ones(len(larger))])
            weights = nnls(rows, np.eye(len(rows))[-1], maxiter=100 * len(rows))[0]
            weights /= weights.sum()
            left = weights @ products @ weights - noise[place] - weights**2 @ noise[larger]
            nearest = (products.diagonal() - noise[place] - noise[larger]).min()
            parents = larger[np.argsort(-weights)[:2]]
            if (
                weights.max() <= _MOST_WEIGHT
                and max(left, 0) < _UNEXPLAINED * nearest
                and depths[place] >= _DOUBLET_DEPTH * depths[parents].sum()
                and depths[place] >= depths[parents].max()
            ):
                found[place] = int(parents.min()), int(parents.max())
        return found


def leading_genes(effects: np.ndarray, genes: np.ndarray) -> np.ndarray:
    """Return the strongest of `genes`, if they make up most of what is raised; else none."""
    order = np.argsort(-effects, kind="stable")
    raised, lowered = order[:_N_LEADING], order[::-1][:_N_LEADING]
    own = raised[genes[raised] & (effects[raised] > 0)]
    if not len(own) or effects[own[0]] < _LEAST_EFFECT:
        return own[:0]
    up, down = np.maximum(effects[raised], 0) ** 2, np.minimum(effects[lowered], 0) ** 2
    # If the other side has far stronger markers of its own, it is another type.
    most = max(up.sum(), down[~genes[lowered]].sum() / 2)
    return own if (effects[own] ** 2).sum() >= _MAIN_SHARE * most else own[:0]
