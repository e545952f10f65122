"""Splitting groups for as long as they have a significant valley.

A round loads one group, finds its views and splits it. Its parts are split further in the same
views while the valleys are plain, and each then gets a round of its own, with its own features.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hdclust_gpu.backend import Backend, Engine, resolve_seed, stream
from hdclust_gpu.clustering.hierarchy.assign import Parts, fit_parts, means_of, reassign
from hdclust_gpu.clustering.hierarchy.batches import adjusted
from hdclust_gpu.clustering.hierarchy.boundaries import describe
from hdclust_gpu.clustering.hierarchy.graph import partitions, stability, votes_of
from hdclust_gpu.clustering.hierarchy.group import (
    Excerpt,
    Group,
    Samples,
    make_group,
    project,
    read_excerpt,
)
from hdclust_gpu.clustering.hierarchy.trial import Cut, best_cut, rotation_test
from hdclust_gpu.clustering.hierarchy.valley import MIN_SIZE
from hdclust_gpu.clustering.hierarchy.views import (
    SINGLE,
    View,
    ks_pool,
    ks_views,
    move_together,
    steady_views,
)
from hdclust_gpu.findings import Split, Verdict

#: The smallest p-value that the simulations of the valley test can vouch for.
LEAST_PVALUE = 1e-4
#: A valley is plain if it passes its cutoff by this factor. It then needs no second opinion, and
#: looking for it in a parent's views spends next to nothing of the level.
_PLAIN = 1e-4
#: Above this, rotations are slow and needless: they show fewer valleys the more samples there are.
_MAX_ROTATED = 600
_VOTERS = 150  # Samples of each side in the graph that measures a boundary's stability.


@dataclass(eq=False)
class Node:
    """A group of samples, the test of its best cut, and its two parts if that was accepted.

    `dependent` says that its features move together. In an audit, `right` has the given
    clusters on the right of a cut that was not accepted.
    """

    samples: np.ndarray
    split: Split
    children: list["Node"] = field(default_factory=list)
    dependent: bool = False
    right: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    def walk(self) -> list["Node"]:
        """Return this node and all below it, parents first."""
        nodes = [self]
        for node in nodes:
            nodes.extend(node.children)
        return nodes

    def leaves(self) -> list["Node"]:
        return [node for node in self.walk() if not node.children]


def untested(samples: np.ndarray) -> Node:
    verdict: Verdict = "too small" if len(samples) < 2 * MIN_SIZE else "not tested"
    return Node(samples, Split(-1, (), (), (len(samples), 0), verdict, "none"))


class Round(NamedTuple):
    """What a round found, as arrays that a checkpoint can hold.

    Node 0 is the group. The n-th of the `splits`, in JSON, belongs to node `divided[n]` and makes
    nodes 2n + 1 and 2n + 2, unless it is the only one and failed. `nodes` has each loaded sample's
    last node, or -1; `weights` and `table` assign the others to the last nodes, in rising order.
    """

    splits: np.ndarray
    divided: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    table: np.ndarray
    dependent: np.ndarray


def _packed(splits: list[Split]) -> np.ndarray:
    text = json.dumps([asdict(split) for split in splits], default=np.ndarray.tolist)
    return np.frombuffer(text.encode(), np.uint8)


def _unpacked(text: np.ndarray) -> Iterator[Split]:
    for fields in json.loads(text.tobytes()):
        arrays = {name: np.array(fields.pop(name)) for name in ("null_distribution", "histogram")}
        tuples = {name: tuple(value) for name, value in fields.items() if isinstance(value, list)}
        yield Split(**fields | arrays | tuples)


def open_group(backend: Backend, excerpt: Excerpt) -> tuple[Group, list[View], list[View]]:
    """Return the adjusted group of an excerpt, its steady views and those chosen by KS score."""
    group = adjusted(backend, make_group(backend, excerpt), excerpt)
    return group, steady_views(backend, group), ks_views(backend, group.values, ks_pool(group))


def _stability(backend: Backend, cut: Cut, rng: np.random.Generator) -> float:
    """Ask a neighbour graph, in the components that the cut lies in, to find it again."""
    sides = [rng.permutation(np.flatnonzero(side))[:_VOTERS] for side in (cut.side, ~cut.side)]
    view, voters = cut.view, np.concatenate(sides)
    points = cut.scores[:, None] if view.name == SINGLE else view.basis[: cut.rank].T
    votes = votes_of(partitions(backend, (0, points[voters]), resolve_seed(rng)))
    return stability(*means_of(votes, np.repeat([0, 1], list(map(len, sides)))))


def _record(cut: Cut, cutoff: float, in_batches: bool) -> Split:
    evidence = float(cut.observed[0, cut.place])
    details: dict[str, Any] = {
        "view": cut.view.name,
        "components": cut.rank,
        "valley_evidence": evidence,
        "valley_pvalue": cut.pvalue,
        "least_pvalue": LEAST_PVALUE,
    }
    return describe(
        cut.scores,
        cut.side,
        "significant" if cut.pvalue <= cutoff else "not significant",
        "valley test" + " within batches" * (in_batches and not cut.apart),
        statistic=-evidence,
        pvalue=cut.pvalue,
        cutoff=cutoff,
        details=details,
    )


def _confirmed(split: Split, pvalue: float, lead: float, null: np.ndarray) -> Split:
    """Add the outcome of a rotation test, which must pass too."""
    least = max(LEAST_PVALUE, 1 / (1 + len(null)))
    return replace(
        split,
        verdict="significant" if pvalue <= split.cutoff else "not significant",
        test=f"rotation test and {split.test}",
        statistic=-lead,
        pvalue=max(pvalue, split.pvalue),
        null_distribution=-null,
        details=split.details | {"rotation_pvalue": pvalue, "least_pvalue": least},
    )


def _squared_gap(view: View, samples: np.ndarray, side: np.ndarray) -> float:
    return float((np.diff(means_of(view.points[samples], side.astype(int)), axis=0) ** 2).sum())


def _round(backend: Backend, item: tuple[Excerpt, float, int, bool]) -> tuple[np.ndarray, ...]:
    """Divide an excerpt at its cutoff. The last of `item` says that it stands for all samples."""
    excerpt, cutoff, seed, is_root = item
    rng, (group, steady, ranked) = stream(seed), open_group(backend, excerpt)
    n, batches = len(group.rows), excerpt.batches[group.rows]
    given = None if excerpt.given is None else excerpt.given[group.rows]
    kept = [view for view in steady if view.name != SINGLE]
    nodes, splits, divided, used = np.zeros(n, np.int64), [], [], {}

    waiting = [(0, np.arange(n), np.inf)] if group.testable else []
    for node, samples, parent_gap in waiting:
        own, level = None if given is None else given[samples], cutoff * len(samples) / n
        if len(samples) < 2 * MIN_SIZE or (own is not None and own.min() == own.max()):
            continue
        views = [view.within(samples) for view in kept] if node else steady + ranked
        cut = best_cut(views, group.steps, batches[samples], own, rng, 2 if node else 1)
        gap = _squared_gap(kept[-1], samples, cut.side) if cut.side.any() else 0.0
        # A batch may shift each type in its own way. Only a gap like that between types counts.
        if cut.apart and gap < parent_gap / 2:
            cut = replace(cut, pvalue=1.0)
        plain = cut.pvalue <= _PLAIN * level
        if node and not plain:
            continue
        split = _record(cut, level, len(np.unique(batches[samples])) > 1)
        close = split.verdict == "significant" and not plain and own is None
        if close and is_root and n <= _MAX_ROTATED:
            pool = group.values[:, backend.asarray(ks_pool(group), np.int64)]
            split = _confirmed(split, *rotation_test(backend, steady, level, seed, cut, pool))
        if split.verdict != "significant":
            splits, nodes = [split], cut.side.astype(np.int64)
            continue
        splits.append(replace(split, stability=_stability(backend, cut, rng)))
        divided.append(node)
        used[cut.view.name] = True
        for child, side in enumerate((~cut.side, cut.side), 2 * len(divided) - 1):
            nodes[samples[side]] = child
            waiting.append((child, samples[side], gap))

    weights, table = np.empty((0, 0)), np.empty((0, 0))
    if divided:
        views = [view for view in steady + ranked if view.name in used or view is steady[0]]
        # Each view gets the same total variance, whatever its units.
        units = [view.sizes / np.linalg.norm(view.sizes) for view in views]
        points = np.hstack([view.basis.T * unit for view, unit in zip(views, units, strict=True)])
        ends, labels = np.unique(nodes, return_inverse=True)
        labels = labels if given is not None else reassign(points, labels)
        axes, parts = fit_parts(points, labels)
        slopes = np.concatenate(units)[:, None] * np.concatenate([view.weights for view in views])
        nodes, weights, table = (
            ends[labels],
            group.for_excerpt(axes.T @ slopes, excerpt),
            parts.table,
        )
    loaded = np.full(len(excerpt.samples), -1)
    loaded[group.rows] = nodes
    dependent = np.array([not divided and move_together(backend, group, kept)])
    return _packed(splits), np.array(divided, np.int64), loaded, weights, table, dependent


def _attach(node: Node, excerpt: Excerpt, found: Round, data: Samples, engine: Engine) -> None:
    """Give `node` what its round found, for all of its samples."""
    splits, node.dependent = list(_unpacked(found.splits)), bool(found.dependent[0])
    if not len(found.divided):
        node.split = splits[0] if splits else node.split
        if excerpt.given is not None:
            node.right = np.unique(excerpt.given[found.nodes == 1])
        return
    places = np.full(len(node.samples), -1)
    places[np.searchsorted(node.samples, excerpt.samples)] = found.nodes
    ends = np.unique(found.nodes[found.nodes >= 0])
    if data.given is not None:
        codes, homes = data.given[node.samples], np.full(data.given.max() + 1, -1)
        np.maximum.at(homes, codes, places)
        places = homes[codes]
    if len(rest := np.flatnonzero(places < 0)):
        scores = project(data, excerpt, node.samples[rest], found.weights, engine)
        if data.given is not None:  # A given cluster that was not drawn goes whole, by its mean.
            scores = means_of(scores, codes[rest])[codes[rest]]
        places[rest] = ends[Parts(found.table).assign(scores)]

    nodes = [node, *(untested(node.samples[places == n]) for n in range(1, 2 * len(splits) + 1))]
    for number in reversed(range(len(splits))):
        parent = nodes[found.divided[number]]
        parent.split, parent.children = splits[number], nodes[2 * number + 1 : 2 * number + 3]


def map_excerpts(
    task: Callable,
    groups: Sequence[np.ndarray],
    extras: Callable[[int, np.random.Generator], tuple],
    data: Samples,
    engine: Engine,
    seed: int,
) -> Iterator[tuple[int, Excerpt, Any]]:
    """Run `task` on the excerpt of each group that varies, and its `extras`; a few at a time.

    Yields each group's position, its excerpt and the result.
    """
    order = sorted(range(len(groups)), key=lambda place: -len(groups[place]))
    step = 4 * engine.n_threads if engine.n_threads > 1 or engine.cluster else 1
    for start in range(0, len(order), step):
        items = {}
        for place in order[start : start + step]:
            rng = stream(seed, int(groups[place][0]), len(groups[place]))
            if excerpt := read_excerpt(data, groups[place], engine, rng):
                items[place] = (excerpt, *extras(place, rng))
        results = engine.map(task, list(items.values()), label="Searching for clusters")
        for (place, item), result in zip(items.items(), list(results), strict=True):
            yield place, item[0], result


def divide(data: Samples, engine: Engine, alpha: float, seed: int) -> Node:
    """Test each group at its share of `alpha`, so that disjoint groups never spend more."""
    n_samples = data.matrix.shape[0]
    root = untested(np.arange(n_samples))
    level = [root]

    def extras(place: int, rng: np.random.Generator) -> tuple:
        return (
            alpha * len(level[place].samples) / n_samples,
            resolve_seed(rng),
            level[place] is root,
        )

    while level := [node for node in level if len(node.samples) >= 2 * MIN_SIZE]:
        groups = [node.samples for node in level]
        for place, excerpt, found in map_excerpts(_round, groups, extras, data, engine, seed):
            _attach(level[place], excerpt, Round(*found), data, engine)
        level = [leaf for node in level if node.children for leaf in node.leaves()]
    return root
