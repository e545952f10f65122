"""Figures of the features: their values by cluster, and their scores."""

import numbers

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator, NullLocator

from hdclust_gpu.errors import InputError, check_integer
from hdclust_gpu.findings import Findings
from hdclust_gpu.report.colours import ACCENT, INK, MUTED, NOISE, PALETTE, colour, ink_on
from hdclust_gpu.report.plots.canvas import (
    LITERAL,
    NAME_LENGTH,
    Size,
    canvas,
    check_result,
    keep_spines,
    name_rows,
)
from hdclust_gpu.report.text import feature_names, plain, series
from hdclust_gpu.report.words import cluster_sizes, scored_features, selects_features, unclustered

HEATMAP = Size(10.2, 0.6, 0.145)
HISTOGRAM = Size(3.3, 1.45)
MAX_HEATMAP_CLUSTERS = 40
MAX_HEATMAP_SAMPLES = 400
_MAX_BARS = 20
_MAX_DOTS = 400
_LIMIT = 2.5


def _values(result: Findings, columns: slice | int) -> np.ndarray:
    return result.sketch.values[:, columns].astype(float)


def _weights(result: Findings) -> np.ndarray:
    """Return how many samples each one of the sketch stands for; small clusters are favoured."""
    groups = result.labels[result.sketch.samples] + 1
    return np.bincount(result.labels + 1)[groups] / np.bincount(groups)[groups]


def _standardized(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    values = values - values[0]
    values /= np.abs(values).max(axis=0) + 1e-300
    values -= np.average(values, axis=0, weights=weights)
    return values / (np.sqrt(np.average(values**2, axis=0, weights=weights)) + 1e-300)


def _heatmap_columns(result: Findings) -> dict[int, np.ndarray]:
    """Choose each cluster's rows of the sketch, evenly along the first component."""
    labels = result.labels[result.sketch.samples]
    sizes = dict(enumerate(cluster_sizes(result)[:MAX_HEATMAP_CLUSTERS]))
    sizes[-1] = (result.labels < 0).sum()
    share = min(1.0, MAX_HEATMAP_SAMPLES / sum(sizes.values()))
    order = np.argsort(result.sketch.embedding[:, 0], kind="stable")
    columns = {}
    for cluster, size in sizes.items():
        members = order[labels[order] == cluster]
        if count := min(len(members), max(12, round(share * size))):
            columns[cluster] = members[
                ((np.arange(count) + 0.5) * len(members) / count).astype(int)
            ]
    return columns


def _heatmap_rows(
    result: Findings, values: np.ndarray, columns: dict[int, np.ndarray]
) -> np.ndarray:
    """Order features by the cluster in which they stand out; in one, along the first component."""
    if len(columns) == 1:
        return np.argsort(result.sketch.embedding[:, 0] @ values, kind="stable")
    leads = np.array([values[rows].sum(axis=0) / len(rows) ** 0.5 for rows in columns.values()])
    return np.lexsort((-leads.max(axis=0), leads.argmax(axis=0)))


def _cluster_strip(ax: Axes, columns: dict[int, np.ndarray], n_rows: int, rest: str) -> float:
    """Draw the band of clusters above the map, and return its upper edge."""
    widths = np.array([len(members) for members in columns.values()])
    starts = np.cumsum(widths) - widths - 0.5
    row = HEATMAP.per_row + HEATMAP.height / (n_rows + 2)
    bottom, top = -0.5 - 0.04 / row, -0.5 - 0.25 / row
    colours = [colour(cluster) for cluster in columns]
    ax.broken_barh(list(zip(starts, widths, strict=True)), (top, bottom - top), facecolors=colours)
    ax.vlines(starts[1:], top, n_rows - 0.5, color="white", linewidth=1.5)
    for cluster, start, width in zip(columns, starts, widths, strict=True):
        text = rest if cluster < 0 else str(cluster)
        if width / widths.sum() > 0.008 * len(text):
            where = start + width / 2, (top + bottom) / 2
            style = {"color": ink_on(cluster), "fontsize": "small", "fontweight": "bold"}
            ax.text(*where, text, style, ha="center", va="center_baseline")
    return top


def heatmap(result: Findings, ax: Axes | None = None, *, n_features: int | None = None) -> Axes:
    """Draw the most telling features, standardised, with the samples side by side by cluster.

    Parameters
    ----------
    result : Result
    ax : Axes, optional
    n_features : int, optional
        The most rows to draw, of the features whose values the result keeps. By default,
        from 20 to 40: as many as the clusters have markers.

    Returns
    -------
    Axes
    """
    check_result(result)
    if n_features is None:
        n_features = int(np.clip(result.markers["feature"].nunique() or 40, 20, 40))
    check_integer("n_features", n_features, 1)
    if not len(result.sketch.features):
        raise InputError("The result keeps the values of no feature, so there is no heat map.")
    values = _standardized(_values(result, slice(n_features)), _weights(result))
    columns = _heatmap_columns(result)
    rows = _heatmap_rows(result, values, columns)
    shown = values[np.concatenate(list(columns.values()))][:, rows].T
    with canvas(ax, HEATMAP) as ax:
        image = ax.imshow(
            shown, cmap="RdBu_r", vmin=-_LIMIT, vmax=_LIMIT, aspect="auto", interpolation="none"
        )
        top = (
            _cluster_strip(ax, columns, len(rows), unclustered(result))
            if len(columns) > 1
            else -0.5
        )
        name_rows(ax, feature_names(result, result.sketch.features[rows], NAME_LENGTH))
        ax.tick_params(axis="y", labelsize="small")
        ax.set(xticks=[], xlim=(-0.5, shown.shape[1] - 0.5), ylim=(len(rows) - 0.5, top))
        ax.set_xlabel("Samples, by cluster" if len(columns) > 1 else "Samples")
        keep_spines(ax)
        height = min(0.85, 1.5 / HEATMAP.axes_height(ax))
        key = ax.inset_axes((1.012, 0, 0.012, height))
        bar = ax.figure.colorbar(image, cax=key, ticks=[-2, 0, 2], label="z-score")
        bar.outline.set(visible=False)
    return ax


def _score_bars(ax: Axes, result: Findings, order: np.ndarray, chosen: np.ndarray) -> None:
    values = result.features["score"].to_numpy(float)[order]
    ax.barh(range(len(order)), values, 0.62, color=np.where(chosen, ACCENT, NOISE).tolist())
    name_rows(ax, feature_names(result, order, NAME_LENGTH))
    ax.set(xlabel=f"{result.score} score", ylim=(len(order) - 0.4, -0.6))
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if result.threshold:
        ax.axvline(result.threshold, color=INK, linestyle="--", linewidth=1)
        ax.annotate(
            f"threshold {result.threshold:.3g}",
            (result.threshold, 1),
            xycoords=("data", "axes fraction"),
            fontsize="small",
            ha="right" if result.threshold > values.max(initial=0) / 2 else "left",
            va="bottom",
        )


def _score_curve(ax: Axes, result: Findings, order: np.ndarray, chosen: np.ndarray) -> None:
    values = result.features["score"].to_numpy(float)[order]

    def thinned(places: np.ndarray) -> np.ndarray:
        if len(places) <= _MAX_DOTS:
            return places
        return places[np.unique(np.geomspace(1, len(places), _MAX_DOTS).round().astype(int)) - 1]

    places = thinned(np.arange(len(order)))
    ax.plot(places + 1, values[places], color=MUTED, linewidth=1.2)
    places = thinned(np.flatnonzero(chosen))
    if selects_features(result) and len(places):
        label = f"{chosen.sum():,} selected"
        ax.plot(places + 1, values[places], "o", color=ACCENT, markersize=4, mew=0, label=label)
    if result.threshold:
        label = f"threshold {result.threshold:.3g}"
        ax.axhline(result.threshold, color=INK, linestyle="--", linewidth=1, label=label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", frameon=False, fontsize="small")
    ranks = 10 ** np.arange(len(str(len(order))))
    ax.set(xscale="log", xlabel="Rank of the feature", ylabel=f"{result.score} score")
    ax.set_xticks(ranks, [f"{rank:,}" for rank in ranks])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.set_ylim(bottom=min(0.0, values[-1]))


def scores_size(result: Findings) -> Size:
    return Size(5.0, 0.2, 0.25) if len(scored_features(result)) <= _MAX_BARS else Size(5.0, 2.9)


def scores(result: Findings, ax: Axes | None = None) -> Axes:
    """Draw the features' scores from high to low, with the selected ones and the threshold.

    Parameters
    ----------
    result : Result
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    check_result(result)
    order = scored_features(result)
    chosen = result.features["selected"].to_numpy(bool)[order]
    with canvas(ax, scores_size(result)) as ax:
        (_score_bars if len(order) <= _MAX_BARS else _score_curve)(ax, result, order, chosen)
        keep_spines(ax, "left", "bottom")
    return ax


def _sketch_column(result: Findings, feature: str | int) -> int:
    kept = result.features.iloc[result.sketch.features]
    if isinstance(feature, str):
        for column in kept.columns.intersection(["feature", "symbol"]):
            if (found := (kept[column] == feature).to_numpy(bool, na_value=False)).any():
                return int(found.argmax())
    elif isinstance(feature, numbers.Integral) and 0 <= feature < len(kept):
        return int(feature)
    names = series(map(repr, feature_names(result, result.sketch.features)), 5) or "none"
    raise InputError(
        f"The result keeps the values of its {len(kept)} most telling features ({names}), and "
        f"{plain(repr(feature), 60)} is neither the name of one nor a rank below {len(kept)}."
    )


def _bin_edges(values: np.ndarray) -> np.ndarray:
    """Give each whole number a bin where there are few; else leave far tails to the end bins."""
    low, high = values.min(), values.max()
    if high - low <= 40 and (values == values.round()).all():
        return np.arange(low - 0.5, high + 1)
    inner = np.quantile(values, [0.002, 0.998])
    if 0 < 2 * np.ptp(inner) < high - low:
        low, high = inner
    if low == high:
        return low + np.array([-0.5, 0.5]) * max(1.0, abs(low))
    return np.linspace(low, high, int(np.clip(2 * len(values) ** 0.5, 8, 48)) + 1)


def _shorten_spike(ax: Axes, tops: np.ndarray, edges: np.ndarray) -> None:
    """Shrink a bar that dwarfs all others, as the zeros of counts do, and write its height."""
    totals = tops[-1]
    tallest, second = int(totals.argmax()), np.sort(totals)[-2:][0]
    if totals[tallest] > 4 * second > 0:
        left = tallest < len(totals) / 2
        where = edges[tallest + left], 1.5 * second
        ax.annotate(
            f"{totals[tallest]:,.0f} (bar shortened)",
            where,
            (4 if left else -4, 0),
            textcoords="offset points",
            color=MUTED,
            fontsize="small",
            ha="left" if left else "right",
            va="top",
        )
        tops[:, tallest] *= 1.5 * second / totals[tallest]


def histogram(result: Findings, ax: Axes | None = None, *, feature: str | int = 0) -> Axes:
    """Draw one feature's transformed values, stacked by cluster.

    Noise, and clusters after the eighth, are grey.

    Parameters
    ----------
    result : Result
    ax : Axes, optional
    feature : str or int
        A name or symbol, or a rank from 0, among the features whose values the result keeps.

    Returns
    -------
    Axes
    """
    check_result(result)
    column = _sketch_column(result, feature)
    values, weights = _values(result, column), _weights(result)
    labels = result.labels[result.sketch.samples]
    groups = np.where(labels < 0, len(PALETTE), np.minimum(labels, len(PALETTE)))
    edges = _bin_edges(values)
    counts = np.zeros((len(PALETTE) + 2, len(edges) - 1))
    np.add.at(counts, (groups + 1, np.searchsorted(edges[1:-1], values, "right")), weights)
    tops = counts.cumsum(axis=0)
    with canvas(ax, HISTOGRAM) as ax:
        _shorten_spike(ax, tops, edges)
        x, y = np.repeat(edges, 2)[1:-1], np.repeat(tops, 2, axis=1)
        present = np.unique(groups)
        bands = [np.column_stack([np.r_[x, x[::-1]], np.r_[y[g], y[g + 1, ::-1]]]) for g in present]
        colours = [(*PALETTE, NOISE)[group] for group in present]
        ax.add_collection(PolyCollection(bands, facecolors=colours, linewidths=0))
        ax.autoscale_view()
        ax.set(ylim=(0, 1.03 * tops.max()), ylabel="Samples")
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_locator(MaxNLocator(3, integer=True, steps=[1, 2, 5, 10]))
        name = feature_names(result, result.sketch.features[[column]], 30)[0]
        ax.set_title(
            "Feature " * name.isdigit() + name, fontsize="medium", fontweight="bold", **LITERAL
        )
        keep_spines(ax, "left", "bottom")
    return ax
