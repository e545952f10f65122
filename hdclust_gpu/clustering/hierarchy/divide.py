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
from hdclust_gpu.backend.base import array_module
from hdclust_gpu.clustering.hierarchy.assign import Parts, fit_parts, means_of, reassign
from hdclust_gpu.clustering.hierarchy.batches import adjusted
from hdclust_gpu.clustering.hierarchy.boundaries import describe, refit_stability
from hdclust_gpu.clustering.hierarchy.group import (
    Excerpt,
    Group,
    Samples,
    loadable_values,
    make_group,
    project,
    read_excerpt,
)
from hdclust_gpu.clustering.hierarchy.rotations import against_gaussian, confirm_valley
from hdclust_gpu.clustering.hierarchy.trial import Cut, best_cut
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
#: The share of its level at which a group is tested against one Gaussian. On Gaussians, the valley
#: test spends less than the other half, so the two together keep the level.
_FOR_SUBCLUSTERS = 0.5
#: Above this, rotations are slow and needless: they show fewer valleys the more samples there are.
_MAX_ROTATED = 600


@dataclass(eq=False)
class Node:
    """A group of samples, the test of its best cut, and its two parts if that was accepted.

    A group that was left whole has a `gaussian` test if its features move together. In an audit,
    `right` has the given clusters on the right of a cut that was not accepted.
    """

    samples: np.ndarray
    split: Split
    children: list["Node"] = field(default_factory=list)
    gaussian: Split | None = None
    right: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def divisible(self) -> bool:
        """Whether this cluster holds more than one Gaussian would, and may have subclusters."""
        return self.gaussian is not None and self.gaussian.verdict == "significant"

    def walk(self) -> list["Node"]:
        """Return this node and all below it, parents first."""
        nodes = [self]
        for node in nodes:
            nodes.extend(node.children)
        return nodes

    def leaves(self) -> list["Node"]:
        return [node for node in self.walk() if not node.children]


def labels_of(nodes: list[Node]) -> np.ndarray:
    """Number the samples by which of the disjoint `nodes` holds them."""
    labels = np.empty(sum(len(node.samples) for node in nodes), np.int64)
    for number, node in enumerate(nodes):
        labels[node.samples] = number
    return labels


def untested(samples: np.ndarray) -> Node:
    verdict: Verdict = "too small" if len(samples) < 2 * MIN_SIZE else "not tested"
    return Node(samples, Split(-1, (), (), (len(samples), 0), verdict, "none"))


def can_divide(n_samples: int, given: np.ndarray | None) -> bool:
    return n_samples >= 2 * MIN_SIZE and (given is None or given.min() < given.max())


class Round(NamedTuple):
    """What a round found, as arrays that a checkpoint can hold.

    Node 0 is the group. The n-th of the `splits`, in JSON, belongs to node `divided[n]` and makes
    nodes 2n + 1 and 2n + 2. `nodes` has each loaded sample's last node, or -1; `weights` and
    `table` assign the others to the last nodes, in rising order. If nothing was divided, `splits`
    has the tests of the group, and `nodes` the sides of its best cut.
    """

    splits: np.ndarray
    divided: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray = np.empty((0, 0))
    table: np.ndarray = np.empty((0, 0))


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


def _record(cut: Cut, cutoff: float, batches: np.ndarray) -> Split:
    details: dict[str, Any] = {
        "view": cut.view.name,
        "components": cut.rank,
        "valley_evidence": cut.evidence,
        "valley_pvalue": cut.pvalue,
        "least_pvalue": LEAST_PVALUE,
    }
    return describe(
        cut.scores,
        cut.side,
        "significant" if cut.pvalue <= cutoff else "not significant",
        "valley test" + " within batches" * bool(batches.min() < batches.max() and not cut.apart),
        statistic=-cut.evidence,
        pvalue=cut.pvalue,
        cutoff=cutoff,
        details=details,
    )


def _with_stability(split: Split, cut: Cut, rng: np.random.Generator) -> Split:
    basis = cut.scores[None] if cut.view.name == SINGLE else cut.view.basis[: cut.rank]
    return replace(split, stability=refit_stability(basis, cut.side, rng))


def _squared_gap(view: View, samples: np.ndarray, side: np.ndarray) -> float:
    return float((np.diff(means_of(view.points[samples], side.astype(int)), axis=0) ** 2).sum())


class _Task(NamedTuple):
    """An excerpt, its share of the level, and whether it stands for all samples.

    Coordinates that are `embedded` need not move together: that was taken out in making them.
    """

    excerpt: Excerpt
    cutoff: float
    seed: int
    is_root: bool
    embedded: bool


def _split_further(
    first: Cut, views: list[View], group: Group, task: _Task, rng: np.random.Generator
) -> Iterator[tuple[int, np.ndarray, Cut]]:
    """Yield the `first` cut, and each plain one below it, with its node and that node's samples."""
    excerpt, n = task.excerpt, len(group.rows)
    accepted = [(0, np.arange(n), first)]
    for number, (node, samples, cut) in enumerate(accepted):
        yield node, samples, cut
        for child, side in enumerate((~cut.side, cut.side), 2 * number + 1):
            own, rows = samples[side], group.rows[samples[side]]
            given = None if excerpt.given is None else excerpt.given[rows]
            if not can_divide(len(own), given):
                continue
            within = [view.within(own) for view in views]
            found = best_cut(within, group.steps, excerpt.batches[rows], given, rng, stride=2)
            if found.pvalue > _PLAIN * task.cutoff * len(own) / n:
                continue
            # A batch may shift each type in its own way. Only a gap like that between types counts.
            gaps = _squared_gap(views[-1], own, found.side), _squared_gap(views[-1], samples, side)
            if not found.apart or gaps[0] > gaps[1] / 2:
                accepted.append((child, own, found))


def _with_assignment(found: Round, views: list[View], group: Group, excerpt: Excerpt) -> Round:
    """Mend the nodes of the searched samples, and fit the rule that assigns all others."""
    # Each view gets the same total variance, whatever its units.
    units = np.concatenate([view.sizes / np.linalg.norm(view.sizes) for view in views])
    points = np.concatenate([view.basis for view in views]).T * units
    ends, labels = np.unique(found.nodes[group.rows], return_inverse=True)
    labels = reassign(points, labels) if excerpt.given is None else labels
    found.nodes[group.rows], (axes, parts) = ends[labels], fit_parts(points, labels)
    xp = array_module(group.values)
    weights = xp.asarray(axes.T * units) @ xp.concatenate([view.near_weights for view in views])
    return found._replace(weights=group.for_excerpt(weights, excerpt), table=parts.table)


def _round(backend: Backend, item: tuple) -> tuple[np.ndarray, ...]:
    excerpt, cutoff, seed, is_root, embedded = task = _Task(*item)
    rng, (group, steady, ranked) = stream(seed), open_group(backend, excerpt)
    n, batches, nodes = (
        len(group.rows),
        excerpt.batches[group.rows],
        np.full(len(excerpt.samples), -1),
    )
    given = None if excerpt.given is None else excerpt.given[group.rows]
    if not group.testable or not can_divide(n, given):
        return tuple(Round(_packed([]), np.empty(0, np.int64), nodes))

    cut = best_cut(steady + ranked, group.steps, batches, given, rng)
    # The batches of this group were just lined up, so a gap between them is no evidence.
    split = _record(replace(cut, pvalue=1.0) if cut.apart else cut, cutoff, batches)
    if _PLAIN * cutoff < split.pvalue <= cutoff and is_root and n <= _MAX_ROTATED:
        split = confirm_valley(backend, group, steady, cut.merit, split, seed)
    views, nodes[group.rows] = [view for view in steady if view.name != SINGLE], cut.side
    if split.verdict != "significant":
        together = embedded or move_together(backend, group, views)
        tests = [
            split,
            *(
                [against_gaussian(views, batches, _FOR_SUBCLUSTERS * cutoff, seed)]
                if together
                else []
            ),
        ]
        return tuple(Round(_packed(tests), np.empty(0, np.int64), nodes))

    splits: list[Split] = []
    divided, used = [], {steady[0].name}
    for node, samples, each in _split_further(cut, views, group, task, rng):
        record = _record(each, cutoff * len(samples) / n, batches[samples]) if node else split
        nodes[group.rows[samples]] = 2 * len(splits) + 1 + each.side
        splits.append(_with_stability(record, each, rng))
        divided.append(node)
        used.add(each.view.name)
    found = Round(_packed(splits), np.array(divided), nodes)
    views = [view for view in steady + ranked if view.name in used]
    return tuple(_with_assignment(found, views, group, excerpt))


def _attach(node: Node, excerpt: Excerpt, found: Round, data: Samples, engine: Engine) -> None:
    """Give `node` what its round found, for all of its samples."""
    splits = list(_unpacked(found.splits))
    if not len(found.divided):
        node.split = splits[0] if splits else node.split
        if len(splits) > 1:
            node.gaussian = splits[1]
            verdict = "gradient" if node.divisible else node.split.verdict
            details = node.split.details | {"gradient_pvalue": splits[1].pvalue}
            node.split = replace(node.split, verdict=verdict, details=details)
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
    waiting = sorted(range(len(groups)), key=lambda place: len(groups[place]))
    most = 4 * engine.n_threads if engine.n_threads > 1 or engine.cluster else 1
    while waiting:
        items: dict[int, tuple] = {}
        room = loadable_values()
        while waiting and len(items) < most and (room > 0 or not items):
            place = waiting.pop()
            rng = stream(seed, int(groups[place][0]), len(groups[place]))
            if excerpt := read_excerpt(data, groups[place], engine, rng):
                items[place], room = (excerpt, *extras(place, rng)), room - excerpt.values.size
        results = engine.map(task, list(items.values()), label="Searching for clusters")
        for (place, item), result in zip(items.items(), list(results), strict=True):
            yield place, item[0], result


def divide(data: Samples, engine: Engine, alpha: float, seed: int) -> Node:
    """Test each group at its share of `alpha`, so that disjoint groups never spend more."""
    n_samples = data.matrix.shape[0]
    root = untested(np.arange(n_samples))
    level = [root]

    def extras(place: int, rng: np.random.Generator) -> tuple:
        share, is_root = len(level[place].samples) / n_samples, level[place] is root
        return alpha * share, resolve_seed(rng), is_root, data.embedded

    def is_open(node: Node) -> bool:
        return can_divide(
            len(node.samples), None if data.given is None else data.given[node.samples]
        )

    while level := list(filter(is_open, level)):
        groups = [node.samples for node in level]
        for place, excerpt, found in map_excerpts(_round, groups, extras, data, engine, seed):
            _attach(level[place], excerpt, Round(*found), data, engine)
        level = [leaf for node in level if node.children for leaf in node.leaves()]
    return root
