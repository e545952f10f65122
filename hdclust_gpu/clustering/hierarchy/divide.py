"""The search: splitting groups for as long as they have a significant valley.

A round loads one group, finds its views and splits it. Its parts are split further in the same
views while the valleys are plain, and each then gets a round of its own, with its own features.
Where the graphs see a valley, their communities take the place of its straight cut.
"""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from hdclust_gpu.backend import Backend, stream
from hdclust_gpu.clustering.hierarchy.assign import Mixture, fit_mixture, reassign
from hdclust_gpu.clustering.hierarchy.boundaries import describe, untested
from hdclust_gpu.clustering.hierarchy.group import Excerpt, Group
from hdclust_gpu.clustering.hierarchy.rotations import against_gaussian, confirm_valley
from hdclust_gpu.clustering.hierarchy.space import Projection, open_group
from hdclust_gpu.clustering.hierarchy.survey import Survey
from hdclust_gpu.clustering.hierarchy.trial import LEAST_PVALUE, Cut, best_cut
from hdclust_gpu.clustering.hierarchy.valley import MIN_SIZE
from hdclust_gpu.clustering.hierarchy.views import SINGLE, View, move_together
from hdclust_gpu.findings import Split
from hdclust_gpu.labels import members_of

#: Up to so many samples, a close call is repeated on rotations, which show the fewer valleys the
#: more samples there are. And straight cuts are kept, since groups may be too small for the graphs.
_FEW_SAMPLES = 600
#: A split whose p-value is above this share of its cutoff is a close call.
CLOSE_CALL = 0.4


@dataclass(frozen=True, eq=False)
class Leaf:
    """A group that was left whole, its `test`, and whether a `close_call` set it apart."""

    samples: np.ndarray
    test: Split
    close_call: bool = False

    @property
    def divisible(self) -> bool:
        """Whether it may have subclusters. Those of one Gaussian would be chance.

        But a close call may have cut across real groups, and left too few samples to show them.
        """
        return self.test.verdict == "gradient" or self.close_call


class _Task(NamedTuple):
    """A group's share of the level, and whether it stands for all samples and may be split.

    Coordinates that are `embedded` need not move together: that was taken out in making them.
    """

    cutoff: float
    seed: int
    embedded: bool
    is_root: bool = False
    may_split: bool = False


def _packed(split: Split) -> np.ndarray:
    """Return a record as an array, which a checkpoint can hold."""
    return np.frombuffer(json.dumps(asdict(split), default=np.ndarray.tolist).encode(), np.uint8)


def _unpacked(text: np.ndarray) -> Split:
    fields = json.loads(text.tobytes())
    arrays = {name: np.array(fields.pop(name)) for name in ("null_distribution", "histogram")}
    tuples = {name: tuple(value) for name, value in fields.items() if isinstance(value, list)}
    return Split(**fields | arrays | tuples)


def _split_further(
    first: Cut, views: list[View], group: Group, batches: np.ndarray, task: _Task
) -> Iterator[tuple[np.ndarray, Cut]]:
    """Yield the `first` cut, and each plain one below it, with its samples."""
    n, rng = len(batches), stream(task.seed, 1)
    accepted = [(np.arange(n), first)]
    for samples, cut in accepted:
        yield samples, cut
        for own in (samples[~cut.side], samples[cut.side]):
            if len(own) >= 2 * MIN_SIZE:
                within = [view.within(own) for view in views]
                found = best_cut(within, group.steps, batches[own], rng)
                if found.is_deep() and found.pvalue <= LEAST_PVALUE * task.cutoff * len(own) / n:
                    accepted.append((own, found))


def _left_whole(
    backend: Backend,
    split: Split,
    views: list[View],
    group: Group,
    batches: np.ndarray,
    task: _Task,
) -> Split:
    """Return the record of a group, as a gradient if it holds more than one Gaussian would.

    On Gaussians, the valley test spends less than half of the level, so this test gets the rest.
    """
    if split.verdict == "significant":
        return replace(split, verdict="gradient")
    n_free = len(batches) + 1 - len(np.unique(batches))
    if not (task.embedded or move_together(backend, group, views, n_free)):
        return split
    gaussian = against_gaussian(views, batches, task.cutoff / 2, task.seed)
    split = replace(split, details=split.details | {"gradient_pvalue": gaussian.pvalue})
    return replace(split, verdict="gradient") if gaussian.verdict == "significant" else split


class Round(NamedTuple):
    """What a round found, as arrays that a checkpoint can hold: the group's `record`, in JSON.

    If it has a valley, `side` and `parts` have the first cut and all cuts for each loaded sample,
    or -1; `weights` and `table` assign the other samples; and `deep` describes the first valley.
    """

    record: np.ndarray
    side: np.ndarray = np.empty(0)
    parts: np.ndarray = np.empty(0)
    weights: np.ndarray = np.empty(0)
    table: np.ndarray = np.empty(0)
    deep: np.ndarray = np.array(False)


def _assigned(
    labels: np.ndarray, views: list[View], group: Group, excerpt: Excerpt
) -> tuple[np.ndarray, ...]:
    """Mend the labels, since a cut sees one axis only; fit the rule that assigns all others."""
    # Each view gets the same total variance, whatever its units.
    units = np.concatenate([view.sizes / np.linalg.norm(view.sizes) for view in views])
    points = np.concatenate([view.basis for view in views]).T * units
    axes, mixture = fit_mixture(points, labels)
    labels = reassign(labels, mixture.assign(points @ axes))
    axes, mixture = fit_mixture(points, labels)
    weights = (axes.T * units) @ np.concatenate([view.weights for view in views])
    return labels, group.for_excerpt(weights, excerpt), mixture.table


def _round(backend: Backend, item: tuple) -> tuple[np.ndarray, ...]:
    excerpt, task = item[0], _Task(*item[1:])
    group, steady, ranked = open_group(backend, excerpt)
    n, batches = len(group.rows), excerpt.batches[group.rows]
    if not group.testable or n < 2 * MIN_SIZE:
        return (_packed(untested(len(excerpt.samples))),)
    cut = best_cut(steady + ranked, group.steps, batches, stream(task.seed))
    split, plain = describe(cut, task.cutoff, batches), cut.pvalue <= LEAST_PVALUE * task.cutoff
    if cut.apart:  # The batches of this group were just lined up, so their gap is no evidence.
        split = untested(n, "the samples that would be compared share no batch")
    elif split.verdict == "significant" and not plain and task.is_root and n <= _FEW_SAMPLES:
        split = confirm_valley(backend, group, steady, cut.merit, split, task.seed)
    views = [view for view in steady if view.name != SINGLE]
    record = _packed(_left_whole(backend, split, views, group, batches, task))
    if split.verdict != "significant" or not task.may_split:
        return (record,)

    labels, used = np.zeros(n, np.int64), {steady[0].name}
    for number, (samples, each) in enumerate(_split_further(cut, views, group, batches, task), 1):
        labels[samples[each.side]] = number
        used.add(each.view)
    views = [view for view in steady + ranked if view.name in used]
    labels, weights, table = _assigned(labels, views, group, excerpt)
    loaded = np.full((2, len(excerpt.samples)), -1)
    loaded[:, group.rows] = cut.side, labels
    return record, *loaded, weights, table, np.array(cut.is_deep())


def _rounds(
    groups: list[np.ndarray], seen: Survey, alpha: float, may_split: bool
) -> Iterator[tuple[int, Excerpt, Round]]:
    """Test each group at its share of `alpha`, so that disjoint groups never spend more."""
    data, n_samples = seen.data, seen.data.matrix.shape[0]
    places = [place for place, own in enumerate(groups) if len(own) >= 2 * MIN_SIZE]
    large = [groups[place] for place in places]
    tasks = [
        (alpha * share, seen.seed + int(own[0]), data.embedded, share == 1, may_split)
        for own, share in ((own, len(own) / n_samples) for own in large)
    ]
    for place, excerpt, found in seen.map_excerpts(_round, large, tasks):
        yield places[place], excerpt, Round(*found)


def examine(groups: list[np.ndarray], leaves: list[Leaf], seen: Survey, alpha: float) -> list[Leaf]:
    """Test each group as a whole, unless it is one of the `leaves`, which have had that test."""
    known = {leaf.samples.tobytes(): leaf for leaf in leaves}
    close = np.zeros(len(seen.data.batches))
    for leaf in leaves:
        close[leaf.samples] = leaf.close_call
    found = [known.get(own.tobytes(), Leaf(own, untested(len(own)))) for own in groups]
    new = [place for place, own in enumerate(groups) if own.tobytes() not in known]
    for place, _, result in _rounds([groups[place] for place in new], seen, alpha, False):
        own = groups[new[place]]
        found[new[place]] = Leaf(own, _unpacked(result.record), bool(close[own].mean() > 0.5))
    return found


def _children(samples: np.ndarray, excerpt: Excerpt, found: Round, seen: Survey) -> list:
    """Return the parts of a group with a valley: its communities, if the graphs see that too.

    A shallow valley, which the graphs see and yet do not follow, is a wrinkle of one group.
    """
    voters = (found.side >= 0) & np.isin(excerpt.samples, seen.drawn)
    if seen.sees(excerpt.samples[voters], found.side[voters] == 1):
        communities = seen.by_community(samples)
        if len(communities) > 1 and len(seen.data.batches) > _FEW_SAMPLES:
            return communities
        if len(communities) == 1 and not found.deep:
            return []
    parts = np.full(len(samples), -1)
    parts[np.searchsorted(samples, excerpt.samples)] = found.parts
    if len(rest := np.flatnonzero(parts < 0)):
        scores = Projection.of(excerpt, found.weights)(seen.data, samples[rest], seen.engine)
        parts[rest] = Mixture(found.table).assign(scores)
    return [samples[own] for own in members_of(parts)]


def divide(seen: Survey, alpha: float) -> tuple[list[Leaf], list[Projection]]:
    """Search all samples, then each part of them, and so on. Return the leaves and all axes."""
    everyone = np.arange(seen.data.matrix.shape[0])
    level, leaves, axes = [Leaf(everyone, untested(len(everyone)))], list[Leaf](), []
    while level:
        whole, below = dict(enumerate(level)), []
        for place, excerpt, found in _rounds([leaf.samples for leaf in level], seen, alpha, True):
            whole[place] = replace(level[place], test=(test := _unpacked(found.record)))
            if len(found.parts) and (
                parts := _children(level[place].samples, excerpt, found, seen)
            ):
                del whole[place]
                close = test.pvalue > CLOSE_CALL * test.cutoff
                below += [Leaf(own, untested(len(own)), close) for own in parts]
                axes.append(Projection.of(excerpt, found.weights))
        leaves += whole.values()
        level = below
    return leaves, axes
