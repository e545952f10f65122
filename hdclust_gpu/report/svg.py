"""The page's figures as SVG images, in the page's own style and without pyplot."""

import base64
import io
import threading
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.text import Text

from hdclust_gpu.findings import Findings
from hdclust_gpu.report.colours import INK, MUTED
from hdclust_gpu.report.plots import features, samples, tree
from hdclust_gpu.report.plots.canvas import Size
from hdclust_gpu.report.words import LABEL_COLUMNS, scored_features

N_HISTOGRAMS = 6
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


def _inches(texts: list[Text]) -> float:
    """Estimate the width of the widest text. Measuring it would take a layout pass."""

    def ems(character: str) -> float:
        if character in "MWmw@%" or unicodedata.east_asian_width(character) in "WF":
            return 1.0
        return 0.72 if character.isupper() else 0.62

    widths = (sum(map(ems, text.get_text())) * float(text.get_fontsize()) for text in texts)
    return max(widths, default=0.0) / 72


def _fit(figure: Figure, ax: Axes, size: Size) -> None:
    """Leave room for the labels, the legend and the colour bar."""
    left = 0.14 + _inches(ax.get_yticklabels()) + 0.24 * bool(ax.get_ylabel())
    bottom = 0.06 + 0.22 * bool(len(ax.get_xticks())) + 0.24 * bool(ax.get_xlabel())
    right, top = 0.75 if ax.child_axes else 0.18, 0.28 if ax.get_title("left") else 0.18
    legend = ax.get_legend()
    if legend and not len(ax.get_xticks()):
        right = 0.35 + _inches(legend.get_texts())
    height = size.axes_height(ax)
    total = height + bottom + top
    figure.set_size_inches(size.width, total)
    width = max(0.2, 1 - (left + right) / size.width)
    ax.set_position((left / size.width, bottom / total, width, height / total))


def _draw(plot: Callable[..., Axes], size: Size, findings: Findings, **options: Any) -> Picture:
    figure = Figure(dpi=144, frameon=False)  # The resolution of dense point clouds.
    ax = plot(findings, figure.add_axes((0, 0, 1, 1)), **options)
    _fit(figure, ax, size)
    file = io.BytesIO()
    FigureCanvasSVG(figure).print_svg(file, metadata=_NO_METADATA)
    svg = file.getvalue().replace(b"</style>", _FONT + b"</style>", 1)
    width, height = (round(96 * inches) for inches in figure.get_size_inches())
    return Picture("data:image/svg+xml;base64," + base64.b64encode(svg).decode(), width, height)


def draw_all(findings: Findings) -> dict[str, Picture]:
    """Draw every figure that the findings allow, by the name that the page knows it by."""
    pictures = {}
    n_kept = len(findings.sketch.features)
    with _page_style():
        pictures["embedding"] = _draw(samples.embedding, samples.EMBEDDING, findings)
        if n_kept:
            pictures["heatmap"] = _draw(features.heatmap, features.HEATMAP, findings)
        if len(scored_features(findings)):
            pictures["scores"] = _draw(features.scores, features.scores_size(findings), findings)
        for rank in range(min(n_kept, N_HISTOGRAMS)):
            pictures[f"histogram {rank}"] = _draw(
                features.histogram, features.HISTOGRAM, findings, feature=rank
            )
        if findings.tests:
            pictures["splits"] = _draw(tree.splits, tree.SPLITS, findings)
        for column in LABEL_COLUMNS:
            if column in findings.samples and findings.samples[column].notna().any():
                pictures[f"embedding {column}"] = _draw(
                    samples.embedding, samples.EMBEDDING, findings, column=column
                )
                if findings.labels.min() < findings.labels.max():
                    size = samples.comparison_size(findings)
                    pictures[f"comparison {column}"] = _draw(
                        samples.comparison, size, findings, column=column
                    )
    return pictures
