"""Figures of the samples: where they lie, and how their clusters meet other labels."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hdclust_gpu.errors import InputError, check_choice
from hdclust_gpu.findings import Findings
from hdclust_gpu.report.colours import INK, N_LOOKS, colour, shape
from hdclust_gpu.report.plots.canvas import (
    LITERAL,
    NAME_LENGTH,
    Size,
    canvas,
    check_result,
    keep_spines,
    name_rows,
)
from hdclust_gpu.report.text import plain
from hdclust_gpu.report.words import LABEL_COLUMNS, unclustered

EMBEDDING = Size(5.0, 3.7)
_MAX_NUMBERED = 40
_MAX_CLASSES = 24
_MAX_COLUMNS = 32
_MAX_NARROW = 8
_MAX_IN_LEGEND = 12
_MAX_VECTOR_POINTS = 600


def _classes(result: Findings, column: str, most: int) -> tuple[np.ndarray, list[str]]:
    """Number at most `most` classes, the rarest as one; -1 is no class.

    Classes follow the clusters that hold most of them, so that their colours tend to match.
    """
    check_choice("column", column, LABEL_COLUMNS)
    if column not in result.samples:
        held = ", ".join(repr(name) for name in LABEL_COLUMNS if name in result.samples)
        raise InputError(
            f"The result has no {column!r} labels. "
            + (f"It has {held}." if held else "Pass labels to the run to compare with them.")
        )
    codes, values = pd.factorize(result.samples[column])
    order = np.argsort(-np.bincount(codes[codes >= 0], minlength=len(values)), kind="stable")
    names = [plain(values[place], NAME_LENGTH) for place in order[:most]]
    if len(values) > most:
        names[-1] = f"{len(values) - most + 1:,} others"
    codes = np.append(np.minimum(np.argsort(order), most - 1), -1)[codes]
    clusters = np.where(result.labels < 0, result.n_clusters, result.labels)
    homes = [np.bincount(clusters[codes == code]).argmax() for code in range(len(names))]
    order = np.argsort(homes, kind="stable")
    return np.append(np.argsort(order), -1)[codes], [names[place] for place in order]


def _positions(result: Findings) -> tuple[np.ndarray, list[str]]:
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


def _scatter(ax: Axes, points: np.ndarray, groups: np.ndarray, names: list[str]) -> None:
    """Draw small groups over large ones, and all over the samples that have no group."""
    many = len(points) > _MAX_VECTOR_POINTS
    diameter = float(np.clip(19 * len(points) ** -0.24, 2.4, 7))
    # Beyond the last pair of colour and shape, groups that look alike are drawn as one.
    looks = np.where(groups < 0, -1, groups % N_LOOKS)
    present, sizes = np.unique(looks, return_counts=True)
    for look, size in zip(present, sizes, strict=True):
        ax.plot(
            *points[looks == look].T,
            linestyle="none",
            marker=shape(look),
            markersize=diameter,
            markerfacecolor=colour(look),
            markeredgecolor="white",
            markeredgewidth=0 if many else 0.4,
            rasterized=many,
            zorder=1 if look < 0 else 2 - size / len(points),
            label=names[look],
        )


def _number_clusters(ax: Axes, points: np.ndarray, labels: np.ndarray) -> None:
    """Put each cluster's number at its middle, or at the nearest place that is free."""
    spans = np.ptp(points, axis=0) + 1e-300
    steps = np.array([(x, y) for x in range(-3, 4) for y in range(-3, 4)]) * 0.031
    steps = steps[np.argsort(np.hypot(*steps.T), kind="stable")]
    taken = np.full((1, 2), np.inf)
    for cluster in np.unique(labels[(labels >= 0) & (labels < _MAX_NUMBERED)]):
        members = points[labels == cluster] / spans
        middle = np.median(members, axis=0)
        places = middle + steps
        # A number that would hide much of its cluster stands beside it.
        hidden = members[np.abs(members - middle).max(axis=1) < 0.04]
        shunned = np.vstack([taken, hidden]) if 2 * len(hidden) > len(members) else taken
        free = (np.abs(places[:, None] - shunned).max(axis=2) > 0.055).all(axis=1)
        taken = np.vstack([taken, places[free.argmax()]])
        x, y = taken[-1] * spans
        ax.text(
            x,
            y,
            str(cluster),
            color=INK,
            fontweight="bold",
            fontsize="small",
            ha="center",
            va="center",
            bbox={"boxstyle": "round,pad=0.28", "fc": "white", "ec": colour(cluster), "lw": 1.4},
        )
    ax.update_datalim(taken[1:] * spans)


def _legend(ax: Axes, names: list[str]) -> None:
    lines = ax.get_lines()[-len(names) :]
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


def embedding(result: Findings, ax: Axes | None = None, *, column: str = "cluster") -> Axes:
    """Draw the samples on the first two principal components of the selected features.

    Parameters
    ----------
    result : Result
    ax : Axes, optional
    column : {"cluster", "known", "given", "batch"}
        The column of `result.samples` that colours the points.

    Returns
    -------
    Axes
    """
    check_result(result)
    check_choice("column", column, ["cluster", *LABEL_COLUMNS])
    if column == "cluster":
        groups, names = result.labels, [*map(str, range(result.n_clusters)), unclustered(result)]
    else:
        groups, names = _classes(result, column, _MAX_IN_LEGEND)
        names.append("no label")
    groups = groups[result.sketch.samples]
    points, titles = _positions(result)
    with canvas(ax, EMBEDDING) as ax:
        _scatter(ax, points, groups, names)
        if column != "cluster":
            _legend(ax, [names[group] for group in np.unique(groups)])
        elif len(np.unique(groups)) > 1:
            _number_clusters(ax, points, groups)
        ax.set(xticks=[], yticks=[], xlabel=titles[0], ylabel=titles[1])
        keep_spines(ax, "left", "bottom")
    return ax


def _cross_table(result: Findings, column: str) -> tuple[np.ndarray, list[str], list[str]]:
    """Count samples by class and cluster; return the counts and the titles of both."""
    classes, names = _classes(result, column, _MAX_CLASSES)
    titles = [str(cluster) for cluster in range(min(result.n_clusters, _MAX_COLUMNS))]
    if result.n_clusters > _MAX_COLUMNS:
        titles[-1] = "rest"
    clusters = np.where(result.labels < 0, len(titles), result.labels.clip(0, _MAX_COLUMNS - 1))
    titles += ["-1"] * bool((result.labels < 0).any())
    counts = np.zeros((len(names), len(titles)), dtype=np.int64)
    np.add.at(counts, (classes[classes >= 0], clusters[classes >= 0]), 1)
    return counts, names, titles


def comparison_size(result: Findings) -> Size:
    return Size(10.2, 0.5, 0.2) if result.n_clusters > _MAX_NARROW else Size(5.0, 0.8, 0.26)


def _short(number: int) -> str:
    return str(number) if number < 10_000 else f"{number / 1000:.0f}k"


def comparison(result: Findings, ax: Axes | None = None, *, column: str = "known") -> Axes:
    """Draw how many samples of each class lie in each cluster, shaded by the share of the class.

    Parameters
    ----------
    result : Result
    ax : Axes, optional
    column : {"known", "given", "batch"}
        The column of `result.samples` that holds the classes.

    Returns
    -------
    Axes
    """
    check_result(result)
    counts, names, titles = _cross_table(result, column)
    if not names:
        raise InputError(f"No sample has a {column!r} label, so there is nothing to compare.")
    shares = counts / counts.sum(axis=1, keepdims=True)
    crowded = len(titles) > 2 * _MAX_NARROW
    with canvas(ax, comparison_size(result)) as ax:
        ax.imshow(shares, cmap="Blues", vmin=0, vmax=1.1, aspect="auto", interpolation="none")
        rows, columns = np.nonzero(counts)
        for place in np.argsort(-shares[rows, columns], kind="stable")[:150]:
            cell = rows[place], columns[place]
            ax.text(
                *cell[::-1],
                _short(counts[cell]),
                color="white" if shares[cell] > 0.6 else INK,
                fontsize="x-small" if crowded else "medium",
                ha="center",
                va="center",
            )
        name_rows(ax, names)
        ax.set_xticks(range(len(titles)), titles, fontsize="small" if crowded else "medium")
        ax.tick_params(length=0)
        ax.set(xlabel="Cluster", ylabel=LABEL_COLUMNS[column].capitalize())
        keep_spines(ax)
    return ax
