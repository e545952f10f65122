"""The page's figures as SVG images, in the page's own style and without pyplot."""

import base64
import io
import itertools
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from hdclust_gpu.findings import Findings
from hdclust_gpu.report.groups import INK, MUTED, Level, groups_of, is_divided
from hdclust_gpu.report.plots import features, samples
from hdclust_gpu.report.plots.canvas import Size, inches, room_below
from hdclust_gpu.report.ranking import scored_features
from hdclust_gpu.report.words import label_columns

N_HISTOGRAMS = 6
#: Few samples give a neighbour map little to go by, so their principal components are shown too.
_FEW_SAMPLES = 500
_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "font.family": "DejaVu Sans",
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # A fixed place spares a layout pass.
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "ytick.labelcolor": INK,
    "xtick.labelcolor": INK,
    "svg.fonttype": "none",  # Text stays text, so the browser's fonts cover every script.
    "svg.hashsalt": "hdclust",  # The same result gives the same page.
}
_FONT = b'text{font-family:system-ui,"Segoe UI",Roboto,Helvetica,Arial,sans-serif!important}'
#: A step of a path, of whose six decimals one is enough.
_LINE_TO = re.compile(rb"\nL (-?\d+\.\d)\d* (-?\d+\.\d)\d* ")
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])
_SETTINGS_LOCK = threading.Lock()


@dataclass(frozen=True)
class Picture:
    """An image as a data address, with its size in CSS pixels."""

    source: str
    width: int
    height: int


@contextmanager
def _page_style() -> Iterator[None]:
    defaults = matplotlib.rcParamsDefault
    with _SETTINGS_LOCK, warnings.catch_warnings():
        # Matplotlib only measures the names, so a glyph that its font lacks does no harm.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        keys = [key for key in defaults if key != "backend"]
        changed = {key: defaults[key] for key in keys if defaults[key] != matplotlib.rcParams[key]}
        with matplotlib.rc_context(changed | _STYLE):
            yield


def _fit(figure: Figure, ax: Axes, size: Size) -> None:
    """Leave room for the labels and the colour bar. A legend beside a map widens the figure."""
    left = 0.14 + inches(ax.get_yticklabels()) + 0.24 * bool(ax.get_ylabel())
    bottom = 0.06 + room_below(ax) + 0.24 * bool(ax.get_xlabel())
    right, top = 0.18, 0.28 if ax.get_title("left") else 0.12
    legend, width = ax.get_legend(), size.width
    if ax.child_axes:
        right = 1.1 if legend else 0.75
    inner = max(0.2 * width, width - left - right)
    if legend and not len(ax.get_xticks()):
        width += 0.2 + inches(legend.get_texts())
    height = size.axes_height(ax)
    total = height + bottom + top
    figure.set_size_inches(width, total)
    ax.set_position((left / width, bottom / total, inner / width, height / total))


def _draw(plot: Callable[..., Axes], size: Size, findings: Findings, **options: Any) -> Picture:
    figure = Figure(dpi=144, frameon=False)  # The resolution of dense point clouds.
    ax = plot(findings, figure.add_axes((0, 0, 1, 1)), **options)
    _fit(figure, ax, size)
    file = io.BytesIO()
    FigureCanvasSVG(figure).print_svg(file, metadata=_NO_METADATA)
    svg = file.getvalue().replace(b"</style>", _FONT + b"</style>", 1)
    svg = _LINE_TO.sub(rb"L\1 \2", svg)
    width, height = (round(96 * length) for length in figure.get_size_inches())
    source = "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
    return Picture(source, width, height)


def draw_all(findings: Findings) -> dict[str, Picture]:
    """Draw every figure that the findings allow, by the name that the page knows it by."""
    pictures: dict[str, Picture] = {}
    sketch, columns = findings.sketch, label_columns(findings)
    levels: list[Level] = ["subcluster"] if is_divided(findings) else []
    if findings.labels.min() < findings.labels.max():
        levels.insert(0, "cluster")

    def draw(name: str, plot: Callable[..., Axes], size: Size, **options: Any) -> None:
        pictures[name] = _draw(plot, size, findings, **options)

    with _page_style():
        for column in [*(levels or ["cluster"]), *columns]:
            draw(f"map {column}", samples.tsne, samples.MAP, column=column)
        if 1 < len(sketch.samples) <= _FEW_SAMPLES:
            draw("embedding", samples.embedding, samples.MAP, column=(levels or ["cluster"])[-1])
        if len(sketch.features) and len(sketch.samples) > 1:
            draw("heatmap", features.heatmap, features.HEATMAP)
            if np.count_nonzero(groups_of(findings, "subcluster").sizes) > 1:
                draw("dotplot", features.dotplot, features.dotplot_size(findings))
        if len(scored_features(findings)) and not findings.prediction:
            draw("scores", features.scores, features.scores_size(findings))
        for rank in range(0 if findings.prediction else min(len(sketch.features), N_HISTOGRAMS)):
            draw(f"histogram {rank}", features.histogram, features.HISTOGRAM, feature=rank)
        for column, level in itertools.product(columns, levels[-1:]):
            options = {"column": column, "level": level}
            draw(
                f"comparison {column}",
                samples.comparison,
                samples.comparison_size(findings, level),
                **options,
            )
        for column, level in itertools.product({"batch", "file"} & set(columns), levels):
            draw(
                f"composition {column} {level}",
                samples.composition,
                samples.COMPOSITION,
                column=column,
                level=level,
            )
    return pictures
