"""Figures of the samples: where they lie, and how their clusters meet other labels."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D

from hdclust_gpu.errors import InputError, check_choice
from hdclust_gpu.findings import Findings
from hdclust_gpu.report.groups import (
    INK,
    N_LOOKS,
    Groups,
    Level,
    colour,
    groups_of,
    ink_on,
    number_classes,
    shape,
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
from hdclust_gpu.report.words import LABEL_COLUMNS, unclustered

MAP = Size(5.0, 4.3)
COMPOSITION = Size(10.2, 0.1, 0.3)
MAX_NUMBERED = 48
MAX_BARS = 40
_MAX_CLASSES = 24
_MAX_COLUMNS = 41
_MAX_NARROW = 8
_MAX_IN_LEGEND = 20
_MAX_VECTOR_POINTS = 300
_MAX_TEXTS = 200
_TURNS = 10


def _classes(result: Findings, column: str, most: int) -> tuple[np.ndarray, list[str]]:
    check_choice("column", column, LABEL_COLUMNS)
    if column not in result.samples:
        held = ", ".join(repr(name) for name in LABEL_COLUMNS if name in result.samples)
        raise InputError(
            f"The result has no {column!r} labels. "
            + (f"It has {held}." if held else "Pass labels to the run to compare with them.")
        )
    return number_classes(result.samples[column], most, NAME_LENGTH)


def _cross_table(classes: np.ndarray, labels: np.ndarray, shown: np.ndarray) -> np.ndarray:
    """Count the samples of each class in the groups `shown`, in all other groups, and in none."""
    places = np.full(labels.max() + 2, len(shown))
    places[shown], places[-1] = np.arange(len(shown)), len(shown) + 1
    n_rows, width = classes.max() + 2, len(shown) + 2
    cells = (classes + 1) * width + places[labels]
    return np.bincount(cells, minlength=n_rows * width).reshape(n_rows, width)[1:]


def _principal_places(result: Findings) -> tuple[np.ndarray, list[str]]:
    """Return the points and the axis titles. A few far points must not squash the rest."""
    points = result.sketch.embedding.astype(float)
    titles = ["Principal component 1", "Principal component 2"]
    spans = np.ptp(points, axis=0)
    if spans[1] <= 1e-6 * spans[0]:
        points[:, 1] = np.random.default_rng(0).random(len(points))
        titles[1] = "Spread at random"
    for axis, values in enumerate(points.T):
        low, high = np.quantile(values, [0.005, 0.995])
        if 0 < 2 * (high - low) < np.ptp(values):
            values[:] = values.clip(low - (high - low) / 4, high + (high - low) / 4)
            titles[axis] += " (far points drawn at the edge)"
    return points, titles


def _scatter(
    ax: Axes, points: np.ndarray, looks: np.ndarray, names: dict[int, str], mixed: bool
) -> list[Line2D]:
    """Draw the points, and return a line of each look.

    Small groups lie over large ones, and all over the samples that have no group. `mixed` groups
    take turns instead, since the topmost batch would seem to fill a place that all share.
    """
    many = len(points) > _MAX_VECTOR_POINTS
    diameter = float(np.clip(21 * len(points) ** -0.24, 2.6, 7))
    # Beyond the last pair of colour and shape, groups that look alike are drawn as one.
    looks = np.where(looks < 0, -1, looks % N_LOOKS)
    present, n_turns, lines = np.unique(looks), _TURNS if mixed and many else 1, []
    for turn, look in itertools.product(range(n_turns), present):
        members = points[looks == look]
        lines += ax.plot(
            *members[turn::n_turns].T,
            linestyle="none",
            marker=shape(look),
            markersize=diameter,
            markerfacecolor=colour(look),
            markeredgecolor="white",
            markeredgewidth=0 if many else 0.4,
            rasterized=many,
            zorder=0.5 if look < 0 else 1 + (turn + 1 - len(members) / len(points)) / n_turns,
            label=names[look],
        )
    return lines[: len(present)]


def _number_groups(ax: Axes, points: np.ndarray, labels: np.ndarray, groups: Groups) -> None:
    """Put each group's number where it is densest, or at the nearest place that is free."""
    low, spans = points.min(axis=0), np.ptp(points, axis=0) + 1e-300
    points = (points - low) / spans
    numbered = np.unique(labels[(labels >= 0) & (labels < MAX_NUMBERED)])
    crowded = len(numbered) > 16
    width = 0.014 * len(groups.name(numbered.max(initial=0))) + 0.022
    box = np.array([width, 0.046]) * (0.85 if crowded else 1.05)
    steps = np.array([(x, y) for x in range(-6, 7) for y in range(-6, 7)]) / 3
    steps = steps[np.argsort(np.hypot(*(steps * box).T), kind="stable")] * box
    taken = np.full((1, 2), np.inf)
    for group in numbered[::-1]:  # The small ones choose first, since they have the least room.
        members = points[labels == group]
        members = members[:: 1 + len(members) // 150]
        distances = np.hypot(*(members[:, None] - members).T)
        middle = members[np.minimum(distances, 0.15).sum(axis=0).argmin()]
        places = (middle + steps).clip(0, 1)
        # A number that would hide much of its group stands beside it.
        hidden = (np.abs(places[:, None] - members) < 0.6 * box).all(axis=2).mean(axis=1)
        clear = (np.abs(places[:, None] - taken) > box).any(axis=2).all(axis=1)
        taken = np.vstack(
            [taken, places[(2 * clear + (hidden <= (0.2 if len(members) > 30 else 0))).argmax()]]
        )
        edge = colour(groups.looks[group])
        x, y = low + taken[-1] * spans
        ax.text(
            x,
            y,
            groups.name(group),
            color=INK,
            fontweight="bold",
            fontsize="x-small" if crowded else "small",
            ha="center",
            va="center",
            bbox={"boxstyle": "round,pad=0.22", "fc": "#FFFFFFE0", "ec": edge, "lw": 1.3},
        )


def _legend(ax: Axes, lines: list[Line2D], names: list[str]) -> None:
    legend = ax.legend(
        lines,
        [""] * len(lines),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        markerscale=7 / lines[0].get_markersize(),
        handlelength=1,
        handletextpad=0.4,
        borderaxespad=0,
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **LITERAL)


def _draw_samples(
    result: Findings, ax: Axes | None, column: str, points: np.ndarray, titles: list[str]
) -> Axes:
    check_choice("column", column, ["cluster", "subcluster", *LABEL_COLUMNS])
    kept = result.sketch.samples
    groups = groups_of(result, "subcluster" if column == "subcluster" else "cluster")
    if column in LABEL_COLUMNS:
        classes, class_names = _classes(result, column, _MAX_IN_LEGEND)
        looks, names = classes[kept], dict(enumerate(class_names)) | {-1: "no label"}
    else:
        looks = groups.looks[groups.labels[kept]]
        names = {look: groups.name(group) for group, look in enumerate(groups.looks)}
        names[-1] = unclustered(result)
    with canvas(ax, MAP) as ax:
        lines = _scatter(ax, points, looks, names, column in LABEL_COLUMNS)
        if column in LABEL_COLUMNS:
            _legend(ax, lines, [names[look] for look in np.unique(looks)])
        elif looks.min() < looks.max():
            _number_groups(ax, points, groups.labels[kept], groups)
        ax.set(xticks=[], yticks=[], xlabel=titles[0], ylabel=titles[1])
        keep_spines(ax, "left", "bottom")
    return ax


def tsne(result: Findings, ax: Axes | None = None, *, column: str = "cluster") -> Axes:
    """Draw the samples on a neighbour map, on which similar samples lie together.

    The map proves nothing. It can tear a continuum into islands and make noise look lumpy, and
    the distances between islands mean little. `boundaries` and `splits` show the evidence.

    It is a t-SNE of up to 5,000 samples, with every subcluster among them, and is computed when
    it is first drawn or saved. The attraction fades at short range, as in UMAP.

    Parameters
    ----------
    result : Result
        What `discover` or `load_result` returns.
    ax : Axes, optional
        Where to draw. By default, on a new figure.
    column : {"cluster", "subcluster", "known", "given", "batch", "file"}
        The column of `result.samples` that colours the points. Subcluster 3 is written "s3".

    Returns
    -------
    Axes

    See Also
    --------
    embedding : The same samples on two principal components.

    References
    ----------
    van der Maaten L, Hinton G (2008). Visualizing data using t-SNE. Journal of Machine Learning
    Research 9, 2579-2605.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, _ = hd.datasets.make_counts((40, 30), 200, random_state=0)
    >>> ax = hd.plots.tsne(hd.discover(X, random_state=0), column="subcluster")
    """
    check_result(result)
    return _draw_samples(result, ax, column, result.sketch.tsne, ["t-SNE 1", "t-SNE 2"])


def embedding(result: Findings, ax: Axes | None = None, *, column: str = "cluster") -> Axes:
    """Draw the samples on two principal components.

    They are those of the coordinates in which the method worked, or else of the standardised
    selected features. Groups that overlap here can be apart in other directions.

    Parameters
    ----------
    result : Result
        What `discover` or `load_result` returns.
    ax : Axes, optional
        Where to draw. By default, on a new figure.
    column : {"cluster", "subcluster", "known", "given", "batch", "file"}
        The column of `result.samples` that colours the points.

    Returns
    -------
    Axes

    See Also
    --------
    tsne : A map that keeps many groups apart.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, _ = hd.datasets.make_counts((40, 30), 200, random_state=0)
    >>> ax = hd.plots.embedding(hd.discover(X, random_state=0))
    """
    check_result(result)
    return _draw_samples(result, ax, column, *_principal_places(result))


def _counts(
    result: Findings, column: str, level: Level, most_classes: int, most_groups: int
) -> tuple[np.ndarray, list[str], list[str], np.ndarray]:
    """Return samples by class and group, the names of both, and the groups' looks."""
    check_result(result)
    classes, names = _classes(result, column, most_classes)
    if not names:
        raise InputError(f"No sample has a {column!r} label, so there is nothing to compare.")
    groups = groups_of(result, level)
    shown = groups.largest(most_groups)
    counts = _cross_table(classes, groups.labels, shown)
    titles = np.array([*map(groups.name, shown), "rest", "-1"])
    used = np.append(np.ones(len(shown), bool), counts[:, -2:].any(axis=0))
    return counts[:, used], names, titles[used].tolist(), np.r_[groups.looks[shown], -1, -1][used]


def comparison_size(result: Findings, level: Level) -> Size:
    wide = len(groups_of(result, level).sizes) > _MAX_NARROW
    return Size(10.2, 0.4, 0.2) if wide else Size(5.0, 0.8, 0.24)


def _short(number: int) -> str:
    return str(number) if number < 1000 else f"{number / 1000:.{int(number < 9950)}f}k"


def comparison(
    result: Findings, ax: Axes | None = None, *, column: str = "known", level: Level = "cluster"
) -> Axes:
    """Draw how many samples of each class lie in each cluster, shaded by the share of the class.

    The 200 darkest cells show their count, and any others that are not empty a dot.

    Parameters
    ----------
    result : Result
        What `discover` or `load_result` returns.
    ax : Axes, optional
        Where to draw. By default, on a new figure.
    column : {"known", "given", "batch", "file"}
        The column of `result.samples` that holds the classes.
    level : {"cluster", "subcluster"}
        The groups to count in.

    Returns
    -------
    Axes

    See Also
    --------
    composition : The same shares as stacked bars.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, types = hd.datasets.make_counts((40, 30), 200, random_state=0)
    >>> ax = hd.plots.comparison(hd.discover(X, known=types, random_state=0))
    """
    counts, names, titles, _ = _counts(result, column, level, _MAX_CLASSES, _MAX_COLUMNS)
    order = np.argsort(counts.argmax(axis=1), kind="stable")
    counts, names = counts[order], [names[row] for row in order]
    shares = counts / counts.sum(axis=1, keepdims=True)
    crowded = len(titles) > 2 * _MAX_NARROW
    with canvas(ax, comparison_size(result, level)) as ax:
        ax.imshow(shares, cmap="Blues", vmin=0, vmax=1.1, aspect="auto", interpolation="none")
        rows, columns = np.nonzero(counts)
        written, dotted = np.split(np.argsort(-shares[rows, columns], kind="stable"), [_MAX_TEXTS])
        ax.plot(
            columns[dotted], rows[dotted], ".", color=INK, markersize=2, scalex=False, scaley=False
        )
        for place in written:
            cell = rows[place], columns[place]
            ax.text(
                *cell[::-1],
                _short(counts[cell]) if crowded or counts[cell] > 9999 else str(counts[cell]),
                color="white" if shares[cell] > 0.6 else INK,
                fontsize="x-small" if crowded else "medium",
                ha="center",
                va="center",
            )
        name_rows(ax, names)
        ax.set_xticks(range(len(titles)), titles, fontsize="x-small" if crowded else "medium")
        ax.tick_params(length=0)
        ax.set_xlabel(groups_of(result, level).level.capitalize())
        ax.set_ylabel(LABEL_COLUMNS[column].capitalize())
        keep_spines(ax)
    return ax


def composition(
    result: Findings, ax: Axes | None = None, *, column: str | None = None, level: Level = "cluster"
) -> Axes:
    """Draw each cluster's share of each batch or file, as one stacked bar per batch or file.

    Groups after the 48 largest, and noise, are grey. The bars are ordered by name.

    Parameters
    ----------
    result : Result
        What `discover` or `load_result` returns.
    ax : Axes, optional
        Where to draw. By default, on a new figure.
    column : {"batch", "file", "known", "given"}, optional
        The column of `result.samples` that gives the bars. By default the file, or else the batch.
    level : {"cluster", "subcluster"}
        The groups that divide a bar.

    Returns
    -------
    Axes

    See Also
    --------
    comparison : The counts behind the shares.

    Examples
    --------
    >>> import hdclust_gpu as hd
    >>> X, _ = hd.datasets.make_counts((40, 30), 200, random_state=0)
    >>> result = hd.discover(X, batch=["a", "b"] * 35, random_state=0)
    >>> ax = hd.plots.composition(result)
    """
    check_result(result)
    column = column or ("file" if "file" in result.samples else "batch")
    counts, names, titles, looks = _counts(result, column, level, MAX_BARS, MAX_NUMBERED)
    totals = counts.sum(axis=1)
    widths = 100 * counts / totals[:, None]
    rows, parts = np.nonzero(counts)
    ends, widths = widths.cumsum(axis=1)[rows, parts], widths[rows, parts]
    x = ends[:, None] - widths[:, None] * [1, 0, 0, 1]
    corners = np.stack([x, rows[:, None] + np.array([-0.4, -0.4, 0.4, 0.4])], axis=2)
    with canvas(ax, COMPOSITION) as ax:
        colours = [colour(look) for look in looks[parts]]
        ax.add_collection(PolyCollection(list(corners), fc=colours, ec="white", lw=0.5))
        for place in np.argsort(-widths, kind="stable")[:_MAX_TEXTS]:
            title, width = titles[parts[place]], widths[place]
            if width > 0.9 * len(title) + 0.4:
                ax.text(
                    ends[place] - width / 2,
                    rows[place],
                    title + f": {width:.0f}%" * bool(width > 9),
                    color=ink_on(looks[parts[place]]),
                    fontsize="small",
                    ha="center",
                    va="center_baseline",
                )
        name_rows(ax, [f"{name} ({total:,})" for name, total in zip(names, totals, strict=True)])
        ax.set(xlim=(0, 100), ylim=(len(names) - 0.5, -0.5))
        noun = groups_of(result, level).level
        ax.set_xlabel(f"Each {noun}'s share of the {LABEL_COLUMNS[column]}'s samples (%)")
        keep_spines(ax, "bottom")
    return ax
