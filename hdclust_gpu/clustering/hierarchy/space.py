"""Going back from an excerpt to the matrix: coordinates of samples that were not loaded."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Backend, Engine
from hdclust_gpu.backend.linalg import times
from hdclust_gpu.backend.matrix import rescaled
from hdclust_gpu.clustering.hierarchy.batches import adjusted
from hdclust_gpu.clustering.hierarchy.group import (
    Excerpt,
    Group,
    Samples,
    make_group,
    outlier_bound,
)
from hdclust_gpu.clustering.hierarchy.views import (
    SINGLE,
    View,
    broad_view,
    ks_pool,
    ks_views,
    rank_for,
    steady_views,
    variable_view,
    view_of,
)
from hdclust_gpu.findings import MIN_SIZE


@dataclass(frozen=True, eq=False)
class Projection:
    """A linear map of the matrix's `features`, as (x - `centres`) / `units`.

    `weights` has a row of slopes for each feature, and then a row of shifts for each batch.
    """

    features: np.ndarray
    centres: np.ndarray | None
    units: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, excerpt: Excerpt, weights: np.ndarray) -> "Projection":
        return cls(excerpt.features, excerpt.centres, excerpt.units, weights)

    @classmethod
    def stacked(cls, maps: Sequence["Projection"]) -> "Projection":
        """Return the maps side by side, up to a constant, so that one pass applies them all."""
        every = np.concatenate([each.features for each in maps])
        features, first = np.unique(every, return_index=True)
        units, blocks = np.concatenate([each.units for each in maps])[first], []
        centres = [each.centres for each in maps if each.centres is not None]
        for each in maps:
            places, (own, shifts) = np.searchsorted(features, each.features), each._parted()
            slopes = np.zeros((len(features), own.shape[1]))
            slopes[places] = own * (units[places] / each.units)[:, None]
            blocks.append(np.concatenate([slopes, shifts]))
        return cls(
            features, np.concatenate(centres)[first] if centres else None, units, np.hstack(blocks)
        )

    def _parted(self) -> list[np.ndarray]:
        return np.split(self.weights.astype(np.float32), [len(self.features)])

    def __call__(self, data: Samples, samples: np.ndarray, engine: Engine) -> np.ndarray:
        """Return the float32 scores of the rising `samples`."""
        whole, (slopes, shifts) = len(samples) == data.matrix.shape[0], self._parted()
        part = data.matrix.subset(None if whole else samples, self.features)
        scores = times(rescaled(part, self.centres, self.units), slopes, engine, "Assigning")
        scores = engine.backend.to_host(scores)
        scores -= shifts[data.batches[samples]] if len(shifts) > 1 else shifts
        return scores


def _without_outliers(points: np.ndarray) -> np.ndarray:
    """Pull gross outliers in along their directions, in place."""
    squares = np.einsum("ij,ij->i", points, points, dtype=float)
    if len(points) >= 2 * MIN_SIZE and (bound := outlier_bound(squares)) > 0:
        points[squares > bound] *= np.sqrt(bound / squares[squares > bound])[:, None]
    return points


@dataclass(frozen=True, eq=False)
class Space:
    """Samples' coordinates in several views, each of which was found without any labels.

    `moves` has, for each view, how far one step of each tied feature moves its coordinates.
    """

    names: list[str]
    points: list[np.ndarray]
    moves: list[np.ndarray]

    @classmethod
    def read(
        cls, fitted: tuple, excerpt: Excerpt, data: Samples, samples: np.ndarray, engine: Engine
    ) -> "Space":
        """Return the coordinates of `samples` in the views that were `fitted` on an excerpt."""
        names, widths, weights, moves = fitted
        place, ends = Projection.of(excerpt, weights), widths.cumsum()[:-1]
        views = map(_without_outliers, np.split(place(data, samples, engine), ends, axis=1))
        return cls(names.tolist(), list(views), np.split(moves, ends))

    @property
    def steps(self) -> np.ndarray:
        return np.ones(self.moves[0].shape[1])

    def views(self, samples: np.ndarray) -> list[View]:
        """Return the leading components of some samples in each view."""
        found = []
        for name, points, moves in zip(self.names, self.points, self.moves, strict=True):
            own = points[samples]
            if name == SINGLE:
                own = own.T - own.mean(axis=0, dtype=float)[:, None]
                found.append(View(name, moves, own, np.ones(len(own))))
            else:
                found.append(view_of(own, rank_for(len(samples)), moves, name))
        return found


def open_group(backend: Backend, excerpt: Excerpt) -> tuple[Group, list[View], list[View]]:
    """Return the adjusted group of an excerpt, its steady views and those chosen by KS score."""
    group = adjusted(backend, make_group(backend, excerpt), excerpt)
    return group, steady_views(backend, group), ks_views(backend, group.values, ks_pool(group))


def _fitted(views: list[View], group: Group, excerpt: Excerpt) -> tuple[np.ndarray, ...]:
    """Return what `Space.read` takes. Each view gets a total variance of 1."""
    scales = (view.sizes / np.linalg.norm(view.sizes) * np.sqrt(len(group.rows)) for view in views)
    weights = np.concatenate([view.weights for view in views])
    weights *= np.concatenate(list(scales))[:, None]
    names, widths = np.array([view.name for view in views]), [len(view.sizes) for view in views]
    moves = (weights * group.steps)[:, group.steps > 0]
    return names, np.array(widths), group.for_excerpt(weights, excerpt), moves


def fit_for_graphs(backend: Backend, item: tuple[Excerpt]) -> tuple[np.ndarray, ...]:
    group = adjusted(backend, make_group(backend, item[0]), item[0])
    views = [
        make(backend, group, rank_for(len(group.rows))) for make in (variable_view, broad_view)
    ]
    return _fitted(views, group, item[0])


def fit_for_tests(backend: Backend, item: tuple[Excerpt]) -> tuple[np.ndarray, ...]:
    group, steady, ranked = open_group(backend, item[0])
    return _fitted(steady + ranked, group, item[0])
