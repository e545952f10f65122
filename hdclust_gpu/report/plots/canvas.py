"""What all figures share: their axes, their size, and text that stays text."""

import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.text import Text

from hdclust_gpu.errors import InputError
from hdclust_gpu.findings import Findings
from hdclust_gpu.report.groups import MUTED

#: Text properties under which a user's name is neither mathematics nor TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
#: The longest name on an axis.
NAME_LENGTH = 22


@dataclass(frozen=True)
class Size:
    """A figure's width and its axes' height, in inches.

    `per_row` is added to the height per unit of y, and the sum is at least `least`.
    """

    width: float
    height: float
    per_row: float = 0.0
    least: float = 0.0

    def axes_height(self, ax: Axes) -> float:
        low, high = ax.get_ylim()
        return max(self.least, self.height + self.per_row * abs(high - low))


def inches(texts: Sequence[Text]) -> float:
    """Estimate the width of the widest text. Measuring it would take a layout pass."""

    def ems(character: str) -> float:
        if character in "MWmw@%" or unicodedata.east_asian_width(character) in "WF":
            return 1.0
        return 0.72 if character.isupper() else 0.62

    widths = (sum(map(ems, text.get_text())) * float(text.get_fontsize()) for text in texts)
    return max(widths, default=0.0) / 72


def room_below(ax: Axes) -> float:
    """Return the inches that the labels of the x ticks need."""
    labels = ax.get_xticklabels()
    return inches(labels) + 0.06 if labels and labels[0].get_rotation() else 0.22 * bool(labels)


@contextmanager
def canvas(ax: Axes | None, size: Size) -> Iterator[Axes]:
    """Give `ax`, or new axes on a pyplot figure that is sized to what gets drawn."""
    if ax is not None:
        if not isinstance(ax, Axes):
            raise InputError(f"ax must be one Matplotlib Axes, but it is a {type(ax).__name__}.")
        yield ax
        return
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(layout="constrained")
    yield ax
    figure.set_size_inches(size.width + 0.5, size.axes_height(ax) + 0.7 + room_below(ax))


def check_result(result: object) -> None:
    if not isinstance(result, Findings):
        raise InputError(
            "This figure is drawn from what discover() or load_result() returns, "
            f"but it was given a {type(result).__name__}."
        )


def keep_spines(ax: Axes, *kept: str) -> None:
    for name, spine in ax.spines.items():
        spine.set_visible(name in kept)
        spine.set_color(MUTED)


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """Label the rows at y = 0, 1, ..."""
    ax.set_yticks(range(len(names)), names, **LITERAL)
    ax.tick_params(axis="y", length=0)
