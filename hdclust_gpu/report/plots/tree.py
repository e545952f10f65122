"""Figures of the tests: each boundary's histogram, the tree of splits, and SHC's dendrogram."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from hdclust_gpu.errors import InputError, check_integer
from hdclust_gpu.findings import Findings, Split
from hdclust_gpu.report.groups import INK, MUTED, NOISE, colour, groups_of, shape
from hdclust_gpu.report.outlines import null_bars, stacked_sides
from hdclust_gpu.report.plots.canvas import LITERAL, Size, canvas, check_result, keep_spines
from hdclust_gpu.report.tables import Row, outline
from hdclust_gpu.report.text import p_equals
from hdclust_gpu.report.verdicts import divides, measures, verdict_of
from hdclust_gpu.wording import series, sides

if TYPE_CHECKING:
    from hdclust_gpu import SHC

SPLITS = Size(10.2, 0.35, 0.26)
BOUNDARIES_PER_ROW = 4
MAX_BOUNDARIES = 48
DENDROGRAM = Size(8.0, 3.5)
# The columns of `splits`, as shares of its width.
_TREE_END, _NULL_START, _NULL_END, _VERDICT_START = 0.17, 0.42, 0.72, 0.76
_MAX_LABELLED_NODES = 12
_DOUBT = "#9A5B00"


def _write(ax: Axes, x: float, y: float, text: str, **style: Any) -> None:
    ax.text(x, y, text, va="center_baseline", **LITERAL, **style)


def _draw_sides(ax: Axes, split: Split, looks: np.ndarray, x: float, y: float) -> None:
    """Draw one boundary in the unit square whose upper left corner is (x, y)."""
    heights, colours, uneven = stacked_sides(split, looks)
    edges = x + np.repeat(np.linspace(0, 0.9, heights.shape[1] + 1), 2)
    heights = np.pad(np.repeat(heights, 2, axis=1), ((0, 0), (1, 1)))
    shapes = [np.column_stack([edges, y + 0.9 - 0.52 * row]) for row in heights]
    if divides(split):
        _write(ax, x, y + 0.3, measures(split), color=MUTED, fontsize="small")
    ax.add_collection(PolyCollection(shapes, fc=colours, lw=0), autolim=False)
    ax.hlines(y + 0.9, x, x + 0.9, MUTED, lw=0.6)
    _write(
        ax,
        x,
        y + 0.06,
        sides(split) if divides(split) else f"Best split {sides(split)}",
        fontweight="bold",
    )
    doubtful = divides(split) and split.verdict != "significant"
    _write(ax, x, y + 0.19, verdict_of(split), color=_DOUBT if doubtful else INK, fontsize="small")
    if uneven:
        _write(ax, x + 0.9, y + 0.19, "root scale", color=MUTED, fontsize="x-small", ha="right")


def with_histograms(result: Findings) -> list[Split]:
    """Return the boundaries that have a histogram, those between clusters first.

    If nothing was divided, it is the split that failed.
    """
    held = [split.with_subclusters() for split in result.tests if split.histogram[1:].any()]
    return sorted(filter(divides, held), key=lambda split: not split.right) or held


def boundaries_size(n_drawn: int) -> Size:
    return Size(2.55 * min(n_drawn, BOUNDARIES_PER_ROW), 0.0, 1.4)


def boundaries(result: Findings, ax: Axes | None = None, *, split: int | None = None) -> Axes:
    """Draw the samples along each boundary's axis, to show the valley or its absence.

    A side has its group's colour, or is slate if it holds several. The two are stacked. For a
    cluster that was left whole, the axis is that of its best split. An axis is chosen to part the
    sides, which the verdict allows for and the eye does not. Where one side dwarfs the other,
    heights are the roots of the counts.

    Parameters
    ----------
    result : Result
        What `discover` or `load_result` returns.
    ax : Axes, optional
        Where to draw. By default, on a new figure.
    split : int, optional
        A row of `result.splits`, to draw it alone. By default up to 48 boundaries are drawn,
        those between clusters first; or, if there is none, the best split of the one cluster.

    Returns
    -------
    Axes

    See Also
    --------
    splits : The tree of the boundaries, with their tests.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, _ = hd.datasets.make_counts((40, 30), 200, random_state=0)
    >>> ax = hd.plots.boundaries(hd.discover(X, random_state=0))
    """
    check_result(result)
    drawn = with_histograms(result)[:MAX_BOUNDARIES]
    if not drawn:
        raise InputError(
            "This result has no boundary with a histogram. The default method makes them where "
            "it divides the samples. For other methods, use splits()."
        )
    if split is not None:
        check_integer("split", split, 0)
        held = [row for row, test in enumerate(result.tests) if test.histogram[1:].any()]
        if split not in held:
            raise InputError(
                f"split must be a row that has a histogram ({series(held)}), but it is {split}."
            )
        drawn = [result.tests[split].with_subclusters()]
    looks, width = groups_of(result, "subcluster").looks, min(len(drawn), BOUNDARIES_PER_ROW)
    with canvas(ax, boundaries_size(len(drawn))) as ax:
        for place, boundary in enumerate(drawn):
            _draw_sides(ax, boundary, looks, place % width, place // width)
        ax.set(
            xlim=(-0.01, width - 0.05),
            ylim=(-(-len(drawn) // width) - 0.07, -0.02),
            xticks=[],
            yticks=[],
        )
        keep_spines(ax)
    return ax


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
    leaves = [(y, row.look) for y, row in enumerate(rows) if row.look is not None]
    for marker in dict.fromkeys(shape(look) for _, look in leaves):
        places, looks = zip(*(leaf for leaf in leaves if shape(leaf[1]) == marker), strict=True)
        colours = list(map(colour, looks))
        ax.scatter(x[list(places)], places, 80, colours, marker=marker, linewidths=0, zorder=3)


def _null_outline(split: Split, y: int) -> tuple[np.ndarray, float] | None:
    """Return the null's histogram as a polygon in row `y`, and where the statistic falls."""
    if (bars := null_bars(split)) is None:
        return None
    (heights, edges, statistic), width = bars, _NULL_END - _NULL_START
    x, heights = _NULL_START + width * np.repeat(edges, 2), np.r_[0, np.repeat(heights, 2), 0]
    return np.column_stack([x, y + 0.36 - 0.72 * heights]), _NULL_START + width * statistic


def shows_nulls(result: Findings) -> bool:
    """Tell whether the tree draws null distributions. Measured boundaries say more."""
    unmeasured = all(np.isnan(split.separation) for split in result.tests)
    return unmeasured and any(len(split.null_distribution) for split in result.tests)


def _draw_tests(ax: Axes, tests: dict[int, Split], nulls: bool) -> None:
    drawn = {}
    for y, split in tests.items():
        firm = split.verdict == "significant"
        weight = "bold" if firm else "normal"
        _write(
            ax, _VERDICT_START, y, verdict_of(split), color=INK if firm else MUTED, weight=weight
        )
        if not nulls:
            _write(ax, _NULL_START, y, measures(split) if divides(split) else "", color=MUTED)
        elif found := _null_outline(split, y):
            drawn[y] = found
        elif not np.isnan(split.pvalue):
            _write(ax, _NULL_START, y, "no simulation", color=MUTED, size="small")
    rows = np.array(list(drawn))
    observed = [place for _, place in drawn.values()]
    ax.add_collection(PolyCollection([bars for bars, _ in drawn.values()], fc=NOISE, lw=0))
    ax.hlines(rows + 0.36, _NULL_START, _NULL_END, color=NOISE, linewidth=0.8)
    ax.vlines(observed, rows - 0.3, rows + 0.36, color=INK, linewidth=1.6)
    ax.plot(observed, rows - 0.26, "v", color=INK, markersize=5.5)


def splits(result: Findings, ax: Axes | None = None) -> Axes:
    """Draw the tree of tested groups, each with the verdict on splitting it.

    Between them stand the boundary's separation and stability or, for SigClust, its statistic
    against the null. Each row then has its own scale, on which further left is better separated.

    Parameters
    ----------
    result : Result
        What `discover` or `load_result` returns.
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    See Also
    --------
    boundaries : The samples along the axis of each split.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, _ = hd.datasets.make_counts((40, 30), 200, random_state=0)
    >>> ax = hd.plots.splits(hd.discover(X, random_state=0))
    """
    check_result(result)
    if not result.tests:
        raise InputError("This result holds no test, so there is no tree of splits to draw.")
    rows, nulls = outline(result), shows_nulls(result)
    with canvas(ax, SPLITS) as ax:
        _draw_tree(ax, rows)
        _draw_tests(ax, {y: row.split for y, row in enumerate(rows) if row.split}, nulls)
        for x, heading in (
            (0.003, "Group (samples)"),
            (
                _NULL_START,
                "Its split (\u25bc) against the null (grey)" if nulls else "Its boundary",
            ),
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


def dendrogram(model: "SHC", ax: Axes | None = None) -> Axes:
    """Draw the tree of a fitted `SHC`, coloured by cluster, with the verdict of each tested node.

    Parameters
    ----------
    model : SHC
        Fitted to two or more samples.
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    See Also
    --------
    splits : The tree of what `discover` returns.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, _ = hd.datasets.make_counts((20, 15), 100, random_state=0)
    >>> ax = hd.plots.dendrogram(hd.SHC(n_sim=50, random_state=0).fit(X))
    """
    linkage = getattr(model, "linkage_", None)
    if not hasattr(model, "nodes_") or linkage is None or not len(linkage):
        raise InputError(
            "A dendrogram is drawn from an SHC that was fitted to two or more samples, as in "
            "dendrogram(SHC().fit(X)). For what discover() returns, use splits()."
        )
    x, y, clusters = _lay_out(linkage, model.labels_)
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
                p_equals(pvalue, 1 / (model.n_sim + 1)),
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
