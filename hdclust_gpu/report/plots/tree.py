"""Figures of the tests: the tree of splits against their nulls, and SHC's dendrogram."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from hdclust_gpu.errors import InputError
from hdclust_gpu.findings import Findings, Split
from hdclust_gpu.report.colours import INK, MUTED, NOISE, colour, shape
from hdclust_gpu.report.plots.canvas import LITERAL, Size, canvas, check_result, keep_spines
from hdclust_gpu.report.tables import Row, outline
from hdclust_gpu.report.text import p_equals

SPLITS = Size(10.2, 0.35, 0.26)
DENDROGRAM = Size(8.0, 3.5)
# The columns of `splits`, as shares of its width.
_TREE_END, _NULL_START, _NULL_END, _VERDICT_START = 0.17, 0.40, 0.74, 0.78
_MAX_LABELLED_NODES = 12


def _write(ax: Axes, x: float, y: float, text: str, **style: Any) -> None:
    ax.text(x, y, text, va="center_baseline", **LITERAL, **style)


def _draw_tree(ax: Axes, rows: list[Row]) -> None:
    """Draw the groups. The branches of a split that is not significant are dashed."""
    step = min(0.024, _TREE_END / max(1, *(row.depth for row in rows)))
    x = 0.01 + step * np.array([row.depth for row in rows])
    branches: dict[bool, list[list[tuple[float, float]]]] = {True: [], False: []}
    for y, row in enumerate(rows):
        if row.parent >= 0:
            above = rows[row.parent].split
            firm = above is not None and above.verdict == "significant"
            branches[firm].append([(x[row.parent], row.parent), (x[row.parent], y), (x[y], y)])
        _write(ax, x[y] + 0.013, y, f"{row.title} ({row.size:,})")
    ax.add_collection(LineCollection(branches[True], colors=INK, linewidths=1.2))
    ax.add_collection(LineCollection(branches[False], colors=MUTED, linewidths=1, linestyles=":"))
    ax.plot(x, range(len(rows)), "o", color=INK, markersize=3.5)
    leaves = [(y, row.clusters[0]) for y, row in enumerate(rows) if len(row.clusters) == 1]
    for marker in dict.fromkeys(shape(cluster) for _, cluster in leaves):
        places, clusters = zip(*(leaf for leaf in leaves if shape(leaf[1]) == marker), strict=True)
        colours = list(map(colour, clusters))
        ax.scatter(x[list(places)], places, 80, colours, marker=marker, linewidths=0, zorder=3)


def _null_outline(split: Split, y: int) -> tuple[np.ndarray, float] | None:
    """Return the null's histogram as a polygon in row `y`, and where the statistic falls."""
    null = split.null_distribution[np.isfinite(split.null_distribution)]
    if not len(null) or not np.isfinite(split.statistic):
        return None
    low, high = min(null.min(), split.statistic), max(null.max(), split.statistic)
    scale = (_NULL_END - _NULL_START) / (high - low) if high > low else 0.0
    # A null that is narrow beside the statistic's distance from it keeps a visible width.
    places = _NULL_START + (null - low) * scale
    n_bins = int(np.clip(min(np.ptp(places) / 0.005, 1.5 * len(null) ** 0.5), 1, 30))
    counts, edges = np.histogram(places, n_bins, (places.min() - 0.002, places.max() + 0.002))
    heights = np.r_[0, np.repeat(counts, 2), 0] / counts.max()
    polygon = np.column_stack([np.repeat(edges, 2), y + 0.36 - 0.72 * heights])
    return polygon, _NULL_START + (split.statistic - low) * scale


def _draw_tests(ax: Axes, tests: dict[int, Split]) -> None:
    drawn = {}
    for y, split in tests.items():
        firm = split.verdict == "significant"
        tested = not np.isnan(split.pvalue)
        verdict = f"{split.verdict}, {p_equals(split.pvalue)}" if tested else split.verdict
        weight = "bold" if firm else "normal"
        _write(ax, _VERDICT_START, y, verdict, color=INK if firm else MUTED, fontweight=weight)
        if found := _null_outline(split, y):
            drawn[y] = found
        elif tested:
            _write(ax, _NULL_START, y, f"{split.test} (no simulation)", color=MUTED, size="small")
    rows = np.array(list(drawn))
    observed = [place for _, place in drawn.values()]
    ax.add_collection(PolyCollection([bars for bars, _ in drawn.values()], fc=NOISE, lw=0))
    ax.hlines(rows + 0.36, _NULL_START, _NULL_END, color=NOISE, linewidth=0.8)
    ax.vlines(observed, rows - 0.3, rows + 0.36, color=INK, linewidth=1.6)
    ax.plot(observed, rows - 0.26, "v", color=INK, markersize=5.5)


def splits(result: Findings, ax: Axes | None = None) -> Axes:
    """Draw the tree of tested groups, each with its observed statistic against its null.

    Each row has its own scale, on which further left is better separated.

    Parameters
    ----------
    result : Result
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    check_result(result)
    if not result.tests:
        raise InputError("This result holds no test, so there is no tree of splits to draw.")
    rows = outline(result)
    with canvas(ax, SPLITS) as ax:
        _draw_tree(ax, rows)
        _draw_tests(ax, {y: row.split for y, row in enumerate(rows) if row.split})
        for x, heading in (
            (0.003, "Group (samples)"),
            (_NULL_START, "Its split (\u25bc) against the null (grey)"),
            (_VERDICT_START, "Verdict on splitting it"),
        ):
            _write(ax, x, -1, heading, color=MUTED, fontsize="small")
        ax.set(xlim=(0, 1), ylim=(len(rows) - 0.4, -1.4), xticks=[], yticks=[])
        keep_spines(ax)
    return ax


def _lay_out(linkage: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each node's x and y, and its cluster: -1 where it holds several."""
    from scipy.cluster.hierarchy import leaves_list

    n_samples = len(labels)
    x, clusters = np.zeros(2 * n_samples - 1), np.r_[labels, np.full(n_samples - 1, -1)]
    x[leaves_list(linkage)] = np.arange(n_samples)
    for node, (left, right) in enumerate(linkage[:, :2].astype(int), n_samples):
        x[node] = (x[left] + x[right]) / 2
        if clusters[left] == clusters[right]:
            clusters[node] = clusters[left]
    return x, np.r_[np.zeros(n_samples), linkage[:, 2]], clusters


def dendrogram(model: Any, ax: Axes | None = None) -> Axes:
    """Draw the tree of a fitted `SHC`, coloured by cluster, with the verdict of each tested node.

    Parameters
    ----------
    model : SHC
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if not hasattr(model, "nodes_") or not len(getattr(model, "linkage_", ())):
        raise InputError(
            "A dendrogram is drawn from an SHC that was fitted to two or more samples, as in "
            "dendrogram(SHC().fit(X)). For what discover() returns, use splits()."
        )
    x, y, clusters = _lay_out(model.linkage_, model.labels_)
    nodes = model.nodes_
    left, right, node = nodes["left"].to_numpy(), nodes["right"].to_numpy(), nodes.index.to_numpy()
    corners = np.stack(
        [x[np.array([left, left, right, right])], y[np.array([left, node, node, right])]]
    ).T
    colours = [INK if cluster < 0 else colour(cluster) for cluster in clusters[node]]
    with canvas(ax, DENDROGRAM) as ax:
        ax.add_collection(LineCollection(list(corners), colors=colours, linewidths=1))
        for verdict, face in ("significant", INK), ("not significant", "white"):
            at = node[nodes["verdict"] == verdict]
            ax.plot(x[at], y[at], "o", color=INK, markerfacecolor=face, label=verdict)
        tested = nodes["pvalue"].dropna()
        for at, pvalue in tested.tail(_MAX_LABELLED_NODES).items():
            ax.annotate(
                p_equals(pvalue),
                (x[at], y[at]),
                (4, 4),
                textcoords="offset points",
                size="small",
                **LITERAL,
            )
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
        ax.set(xlim=(-1, len(model.labels_)), ylim=(0, 1.1 * y.max() or 1), xticks=[])
        ax.set(xlabel="Samples", ylabel="Linkage distance")
        keep_spines(ax, "left")
    return ax
