"""A test's histogram as SVG paths, small enough for a row of a table."""

from typing import NamedTuple

import numpy as np

from hdclust_gpu.findings import Split
from hdclust_gpu.report.groups import INK, NOISE, colour
from hdclust_gpu.report.verdicts import divides

WIDTH, HEIGHT = 120, 30
#: The colours of a left and a right side that hold several groups.
_SEVERAL = "#9AA5B4", "#55617A"


class Sides(NamedTuple):
    """Two rows of bars from 0 to 1, the second to be drawn over the first, and their colours."""

    heights: np.ndarray
    colours: list[str]
    rooted: bool


def stacked_sides(split: Split, looks: np.ndarray) -> Sides:
    """Stack a boundary's histogram. `looks` are those of the subclusters."""
    counts = split.histogram[1:]
    # A root keeps every peak and valley in its place, and lifts a rare side into view.
    uneven = bool(0 < 6 * counts.max(axis=1).min() < counts.max())
    # The smaller side is drawn over the sum of both, which has the colour of the larger.
    smaller = int(counts.sum(axis=1).argmin())
    heights = np.array([counts.sum(axis=0), counts[smaller]]) ** (0.5 if uneven else 1)
    colours = list(_SEVERAL) if divides(split) else [NOISE, NOISE]
    for place, side in enumerate((split.left_subclusters, split.right_subclusters)):
        if divides(split) and len((split.left, split.right)[place] if split.right else side) == 1:
            colours[place] = colour(looks[min(side)])
    return Sides(heights / heights.max(), [colours[1 - smaller], colours[smaller]], uneven)


def null_bars(split: Split) -> tuple[np.ndarray, np.ndarray, float] | None:
    """Return the heights and edges of the null's bars, and the statistic, all from 0 to 1."""
    null = split.null_distribution[np.isfinite(split.null_distribution)]
    if not len(null) or not np.isfinite(split.statistic):
        return None
    low, high = min(null.min(), split.statistic), max(null.max(), split.statistic)
    scale = 1 / (high - low) if high > low else 0.0
    # A null that is narrow beside the statistic's distance from it keeps a visible width.
    places = (null - low) * scale
    n_bins = int(np.clip(min(60 * np.ptp(places), 1.5 * len(null) ** 0.5), 1, 30))
    counts, edges = np.histogram(places, n_bins, (places.min() - 0.007, places.max() + 0.007))
    return counts / counts.max(), edges, (split.statistic - low) * scale


def _path(heights: np.ndarray, edges: np.ndarray) -> str:
    x, y = (2 + (WIDTH - 4) * edges).round(1), (HEIGHT * (1 - heights)).round(1)
    steps = "".join(f"V{top:g}H{right:g}" for top, right in zip(y, x[1:], strict=True))
    return f"M{x[0]:g} {HEIGHT}{steps}V{HEIGHT}z"


def paths(split: Split, looks: np.ndarray) -> list[tuple[str, str]]:
    """Return each path and its colour: the two sides, or else the statistic against its null."""
    if split.histogram[1:].any():
        heights, colours, _ = stacked_sides(split, looks)
        edges = np.linspace(0, 1, heights.shape[1] + 1)
        return [(_path(row, edges), fill) for row, fill in zip(heights, colours, strict=True)]
    if (bars := null_bars(split)) is None:
        return []
    mark = _path(np.ones(1), bars[2] + np.array([-0.007, 0.007]))
    return [(_path(*bars[:2]), NOISE), (mark, INK)]
