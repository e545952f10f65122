"""Figures of the features: their values by cluster, and their scores."""

import numbers
from collections import Counter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator
from matplotlib.transforms import BboxTransformTo, ScaledTranslation

from hdclust_gpu.errors import InputError, check_integer
from hdclust_gpu.findings import Findings
from hdclust_gpu.report.groups import (
    ACCENT,
    INK,
    MUTED,
    NOISE,
    Groups,
    Level,
    colour,
    groups_of,
    ink_on,
)
from hdclust_gpu.report.plots.canvas import (
    LITERAL,
    NAME_LENGTH,
    Size,
    canvas,
    check_result,
    keep_spines,
    name_rows,
)
from hdclust_gpu.report.ranking import markers_of, score_name, scored_features, selects_features
from hdclust_gpu.report.text import feature_names
from hdclust_gpu.report.words import unclustered
from hdclust_gpu.wording import count, plain, series

HEATMAP = Size(10.2, 0.6, 0.145)
HISTOGRAM = Size(3.3, 1.45)
MAX_GROUPS = 48
MAX_STACKED = 12
MAX_HEATMAP_SAMPLES = 400
_MAX_BARS = 20
_MAX_DOTS = 400
_PER_GROUP = 5
_LIMIT = 2.5
_REDS = LinearSegmentedColormap.from_list("means", ["#DDE1E6", "#F4A582", "#D6403A", "#67001F"])


def _values(result: Findings, columns: slice | int) -> np.ndarray:
    return result.sketch.values[:, columns].astype(float)


def _weights(result: Findings) -> np.ndarray:
    """Return how many samples each one of the sketch stands for; small clusters are favoured."""
    groups = result.subclusters[result.sketch.samples] + 1
    return np.bincount(result.subclusters + 1)[groups] / np.bincount(groups)[groups]


def _standardized(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    values = values - values[0]
    values /= np.abs(values).max(axis=0) + 1e-300
    values -= np.average(values, axis=0, weights=weights)
    return values / (np.sqrt(np.average(values**2, axis=0, weights=weights)) + 1e-300)


def _heatmap_columns(result: Findings, groups: Groups) -> dict[int, np.ndarray]:
    """Choose each group's rows of the sketch, evenly along the first component."""
    labels = groups.labels[result.sketch.samples]
    sizes = {group: groups.sizes[group] for group in groups.largest(MAX_GROUPS)}
    sizes[-1] = (groups.labels < 0).sum()
    share = min(1.0, MAX_HEATMAP_SAMPLES / sum(sizes.values()))
    order = np.argsort(result.sketch.embedding[:, 0], kind="stable")
    columns = {}
    for cluster, size in sizes.items():
        members = order[labels[order] == cluster]
        if n_drawn := min(len(members), max(12, round(share * size))):
            columns[cluster] = members[
                ((np.arange(n_drawn) + 0.5) * len(members) / n_drawn).astype(int)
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


def _strip(ax: Axes, parts: list[tuple[str, int, int]], bottom: float, top: float) -> None:
    """Draw a band above the heat map, from each part's name, look and width."""
    names, looks, widths = zip(*parts, strict=True)
    starts = np.cumsum(widths) - widths - 0.5
    spans = list(zip(starts, widths, strict=True))
    ax.broken_barh(spans, (top, bottom - top), fc=list(map(colour, looks)), ec="white", lw=1)
    for name, look, (start, width) in zip(names, looks, spans, strict=True):
        if (room := width / sum(widths) / len(name)) > 0.006:
            size = "small" if room > 0.011 else "xx-small"
            style = {"color": ink_on(look), "fontsize": size, "fontweight": "bold"}
            ax.text(
                start + width / 2,
                (top + bottom) / 2,
                name,
                style,
                ha="center",
                va="center_baseline",
            )


def _group_strips(
    ax: Axes, groups: Groups, columns: dict[int, np.ndarray], n_rows: int, rest: str
) -> float:
    """Draw the band of subclusters and, above it, that of clusters; return the upper edge."""
    row = HEATMAP.per_row + HEATMAP.height / (n_rows + 2)
    bottom, height = -0.5 - 0.04 / row, 0.21 / row
    widths = {group: len(members) for group, members in columns.items()}
    ax.vlines(np.cumsum(list(widths.values()))[:-1] - 0.5, -0.5, n_rows - 0.5, "white", lw=1.2)
    if groups.level == "subcluster":
        _strip(
            ax,
            [(groups.name(g), groups.looks[g], width) for g, width in widths.items()],
            bottom,
            bottom - height,
        )
        bottom -= height
        if not groups.homes.any():
            return bottom
    homes: Counter[int] = Counter()
    for group, width in widths.items():
        homes[groups.homes[group] if group >= 0 else -1] += width
    _strip(
        ax,
        [(str(c) if c >= 0 else rest, c, width) for c, width in homes.items()],
        bottom,
        bottom - height,
    )
    return bottom - height


def heatmap(result: Findings, ax: Axes | None = None, *, n_features: int | None = None) -> Axes:
    """Draw the most telling features, standardised, with the samples side by side by cluster.

    Where clusters are divided, a second band shows their subclusters.

    Parameters
    ----------
    result : Result
        What `discover` or `load_result` returns.
    ax : Axes, optional
        Where to draw. By default, on a new figure.
    n_features : int, optional
        The most rows to draw, of the features whose values the result keeps. By default,
        from 20 to 40: as many as the clusters have markers.

    Returns
    -------
    Axes

    See Also
    --------
    dotplot : The same features, summarised by group.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, _ = hd.datasets.make_counts((40, 30), 200, random_state=0)
    >>> ax = hd.plots.heatmap(hd.discover(X, random_state=0), n_features=10)
    """
    check_result(result)
    if n_features is None:
        n_features = int(np.clip(result.markers["feature"].nunique() or 40, 20, 40))
    check_integer("n_features", n_features, 1)
    if not len(result.sketch.features):
        raise InputError("The result keeps the values of no feature, so there is no heat map.")
    values = _standardized(_values(result, slice(n_features)), _weights(result))
    groups = groups_of(result, "subcluster")
    columns = _heatmap_columns(result, groups)
    rows = _heatmap_rows(result, values, columns)
    shown = values[np.concatenate(list(columns.values()))][:, rows].T
    with canvas(ax, HEATMAP) as ax:
        image = ax.imshow(
            shown, cmap="RdBu_r", vmin=-_LIMIT, vmax=_LIMIT, aspect="auto", interpolation="none"
        )
        top = (
            _group_strips(ax, groups, columns, len(rows), unclustered(result))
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


def dotplot_size(result: Findings, level: Level = "subcluster", most: int = _PER_GROUP) -> Size:
    n_columns = len(_dot_columns(result, groups_of(result, level), most))
    return Size(float(np.clip(2.4 + 0.22 * n_columns, 5.0, 10.2)), 0.0, 0.2, least=1.35)


def has_zeros(result: Findings) -> bool:
    """Tell whether the values are like counts, of which a zero means "not detected"."""
    values = result.sketch.values
    return bool(values.min() == 0 and (values == 0).mean() > 0.05)


def _dot_columns(result: Findings, groups: Groups, most: int) -> list[int]:
    """Return the sketch's columns of each group's leading raised markers. Few features all show."""
    column_of = {feature: column for column, feature in enumerate(result.sketch.features)}
    markers = markers_of(result, groups)
    raised = markers[(markers["effect"] > 0) & markers["position"].isin(column_of)]
    leading = raised.groupby("group").head(most)
    columns = [
        column_of[feature]
        for group in groups.largest(MAX_GROUPS)
        for feature in leading["position"][leading["group"] == group]
    ]
    if len(column_of) <= _MAX_BARS or not columns:
        columns += range(min(len(column_of), _MAX_BARS))
    return list(dict.fromkeys(columns))


def _dot_keys(ax: Axes, dots: PathCollection, area: float, title: str) -> None:
    """Draw the keys to size and colour, right of the plot."""
    shares = (0.25, 0.5, 1.0)
    handles = [
        Line2D([], [], ls="none", marker="o", ms=(area * s) ** 0.5, mew=0, color=MUTED)
        for s in shares
    ]
    ax.legend(
        handles,
        [f"{share:.0%}" for share in shares],
        title=title,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        alignment="left",
        handletextpad=0.2,
        borderpad=0,
        borderaxespad=0,
    )
    inches = ax.figure.dpi_scale_trans + ScaledTranslation(1.01, 1, BboxTransformTo(ax.bbox))
    key = ax.inset_axes((0.02, -1.13, 0.85, 0.09), transform=inches)
    bar = ax.figure.colorbar(dots, cax=key, orientation="horizontal", ticks=[])
    bar.outline.set(visible=False)
    key.set_title("Mean", loc="left", fontsize="small", pad=3)
    key.set_xticks([0.15, 0.82], ["low", "high"], fontsize="small")
    key.tick_params(length=0)


def dotplot(
    result: Findings,
    ax: Axes | None = None,
    *,
    level: Level = "subcluster",
    n_markers: int = _PER_GROUP,
) -> Axes:
    """Draw each group's markers as dots: the colour is the mean, and the area a share of samples.

    The share is that of the group's samples in which the feature is detected. Where the data
    have few zeros, it is the share above the feature's overall mean. Colours run from each
    feature's lowest group mean to its highest. Both come from the up to 5,000 samples and 60
    features whose values the result keeps.

    Parameters
    ----------
    result : Result
        What `discover` or `load_result` returns.
    ax : Axes, optional
        Where to draw. By default, on a new figure.
    level : {"subcluster", "cluster"}
        The groups that make the rows, of which the 48 largest are drawn.
    n_markers : int
        The most markers to draw for one group. Up to 20 features in all, every one is drawn.

    Returns
    -------
    Axes

    See Also
    --------
    heatmap : The same features, sample by sample.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, _ = hd.datasets.make_counts((40, 30), 200, random_state=0)
    >>> ax = hd.plots.dotplot(hd.discover(X, random_state=0), n_markers=3)
    """
    check_result(result)
    check_integer("n_markers", n_markers, 1)
    groups = groups_of(result, level)
    labels, shown = groups.labels[result.sketch.samples], groups.largest(MAX_GROUPS)
    if len(shown) < 2 or not len(result.sketch.features):
        raise InputError(
            f"A dot plot compares groups, but the result has {count(len(shown), groups.level)}. "
            "heatmap() shows its leading features."
        )
    weights, values = _weights(result), _values(result, slice(None))
    scaled = _standardized(values, weights)
    members = (labels == shown[:, None]) * weights
    members /= members.sum(axis=1, keepdims=True)
    columns = _dot_columns(result, groups, n_markers)
    means = members @ scaled[:, columns]
    means = (means - means.min(axis=0)) / (np.ptp(means, axis=0) + 1e-300)
    shares = members @ ((values if has_zeros(result) else scaled)[:, columns] > 0)
    area = float(np.clip(520 / len(columns), 8, 12.5)) ** 2
    with canvas(ax, dotplot_size(result, level, n_markers)) as ax:
        y, x = np.indices(means.shape).reshape(2, -1)
        dots = ax.scatter(
            x, y, area * shares.ravel(), means.ravel(), cmap=_REDS, vmin=0, vmax=1, lw=0
        )
        dots.set_rasterized(means.size > _MAX_DOTS)
        homes = groups.homes[shown]
        names = [groups.name(group) for group in shown]
        if nested := groups.level == "subcluster" and result.n_clusters > 1:
            names = [f"{home} / {name}" for home, name in zip(homes, names, strict=True)]
            ax.hlines(np.flatnonzero(np.diff(homes)) + 0.5, -0.6, len(columns) - 0.4, NOISE, lw=0.6)
        name_rows(ax, names)
        colours = [colour(look) for look in groups.looks[shown]]
        ax.vlines(
            np.full(len(shown), -0.9),
            y[:: len(columns)] - 0.42,
            y[:: len(columns)] + 0.42,
            colours,
            lw=5,
        )
        features = feature_names(result, result.sketch.features[columns], NAME_LENGTH)
        ax.set_xticks(range(len(columns)), features, rotation=90, fontsize="small", **LITERAL)
        ax.tick_params(length=0)
        ax.set(xlim=(-1.2, len(columns) - 0.4), ylim=(len(shown) - 0.4, -0.6))
        ax.set_ylabel("Cluster / subcluster" if nested else groups.level.capitalize())
        _dot_keys(ax, dots, area, "Detected in" if has_zeros(result) else "Above average")
        keep_spines(ax)
    return ax


def _score_bars(ax: Axes, result: Findings, order: np.ndarray, chosen: np.ndarray) -> None:
    values = result.features["score"].to_numpy(float)[order]
    ax.barh(range(len(order)), values, 0.62, color=np.where(chosen, ACCENT, NOISE).tolist())
    name_rows(ax, feature_names(result, order, NAME_LENGTH))
    ax.set(xlabel=score_name(result), ylim=(len(order) - 0.4, -0.6))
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
    ax.set(xscale="log", xlabel="Rank of the feature", ylabel=score_name(result))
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
        What `discover` or `load_result` returns.
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    See Also
    --------
    histogram : The values of one feature.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, _ = hd.datasets.make_counts((40, 30), 200, random_state=0)
    >>> ax = hd.plots.scores(hd.discover(X, random_state=0))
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
    """Draw one feature's transformed values, stacked by subcluster, or else by cluster.

    Noise, and groups after the 12th, are grey.

    Parameters
    ----------
    result : Result
        What `discover` or `load_result` returns.
    ax : Axes, optional
        Where to draw. By default, on a new figure.
    feature : str or int
        A name or symbol, or a rank from 0, among the features whose values the result keeps.

    Returns
    -------
    Axes

    See Also
    --------
    boundaries : Histograms along the axes that divide the groups.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, _ = hd.datasets.make_counts((40, 30), 200, random_state=0)
    >>> ax = hd.plots.histogram(hd.discover(X, random_state=0), feature=1)
    """
    check_result(result)
    column = _sketch_column(result, feature)
    values, weights = _values(result, column), _weights(result)
    labels, looks = result.subclusters[result.sketch.samples], groups_of(result, "subcluster").looks
    groups = np.where(labels < 0, MAX_STACKED, np.minimum(labels, MAX_STACKED))
    edges = _bin_edges(values)
    counts = np.zeros((MAX_STACKED + 2, len(edges) - 1))
    np.add.at(counts, (groups + 1, np.searchsorted(edges[1:-1], values, "right")), weights)
    tops = counts.cumsum(axis=0)
    with canvas(ax, HISTOGRAM) as ax:
        _shorten_spike(ax, tops, edges)
        x, y = np.repeat(edges, 2)[1:-1], np.repeat(tops, 2, axis=1)
        present = np.unique(groups)
        bands = [np.column_stack([np.r_[x, x[::-1]], np.r_[y[g], y[g + 1, ::-1]]]) for g in present]
        colours = [colour(looks[group]) if group < MAX_STACKED else NOISE for group in present]
        ax.add_collection(PolyCollection(bands, facecolors=colours, linewidths=0))
        ax.autoscale_view()
        ax.set(ylim=(0, 1.03 * tops.max()), ylabel="Samples")
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_locator(MaxNLocator(3, integer=True, steps=[1, 2, 5, 10]))
        name = feature_names(result, result.sketch.features[[column]], 30)[0]
        ax.set_title(
            f"Feature {name}" if name.isdigit() else name,
            fontsize="medium",
            fontweight="bold",
            **LITERAL,
        )
        keep_spines(ax, "left", "bottom")
    return ax
