"""The tests of a result as the rows of a tree, which the figure and the table share."""

from collections import defaultdict
from dataclasses import dataclass

from hdclust_gpu.findings import Findings, Split
from hdclust_gpu.report.text import cluster_set, count
from hdclust_gpu.report.words import cluster_sizes

#: Of a larger tree, the tests nearest the root are shown.
MAX_TESTS = 64


@dataclass(frozen=True)
class Row:
    """A group of samples. `parent` is a row number, and `split` is None for a bare cluster."""

    parent: int
    depth: int
    clusters: tuple[int, ...]
    size: int
    split: Split | None

    @property
    def title(self) -> str:
        if self.parent < 0:
            return "All samples"
        if len(self.clusters) > 4:
            return count(len(self.clusters), "cluster")
        return f"Cluster{'s' * (len(self.clusters) > 1)} {cluster_set(self.clusters)}"


def outline(findings: Findings) -> list[Row]:
    """List the groups depth first, so that each stands above its parts."""
    tests, sizes = findings.tests, cluster_sizes(findings)
    depths = {-1: -1}
    for place, split in enumerate(tests):
        depths[place] = depths[split.parent] + 1
    below: dict[int, dict[frozenset[int], int]] = defaultdict(dict)
    for place in sorted(range(len(tests)), key=depths.__getitem__)[:MAX_TESTS]:
        split = tests[place]
        below[split.parent][frozenset(split.left + split.right)] = place

    rows: list[Row] = []
    waiting: list[tuple[int, int, frozenset[int], int | None]]
    waiting = [(-1, 0, clusters, place) for clusters, place in below[-1].items()]
    while waiting:
        parent, depth, clusters, found = waiting.pop()
        members = tuple(sorted(clusters))
        test = None if found is None else tests[found]
        rows.append(Row(parent, depth, members, int(sizes[list(members)].sum()), test))
        if found is not None and tests[found].right:
            for side in map(frozenset, (tests[found].right, tests[found].left)):
                waiting.append((len(rows) - 1, depth + 1, side, below[found].get(side)))
    return rows
