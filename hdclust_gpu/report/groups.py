"""The clusters or subclusters of a result, with the names and colours that they keep throughout."""

import re
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from hdclust_gpu.errors import check_choice
from hdclust_gpu.findings import Findings
from hdclust_gpu.wording import plain

Level: TypeAlias = Literal["cluster", "subcluster"]

#: Six of Okabe and Ito's colours and two of Tol's, which stay apart under any common colour
#: blindness. Those that follow are for full colour vision, so shapes and numbers go with them.
SAFE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#332288", "#882255")
PALETTE = (
    *SAFE,
    *("#9BC53D", "#8C564B", "#9D5FE0", "#E8384F", "#3DD6C4", "#1B5E20", "#F2D024", "#FFA08C"),
    *("#7A7A12", "#B5A8F5", "#E23FC4", "#0F5560", "#C9A66B", "#4D6BFF", "#8FE0A0", "#A01010"),
)
NOISE = "#B9BEC5"
INK = "#1D2530"
MUTED = "#5B6674"
ACCENT = PALETTE[0]
_SHAPES = "o^sDvP"
N_LOOKS = len(SAFE) * len(_SHAPES)


def colour(look: int) -> str:
    return NOISE if look < 0 else PALETTE[look % len(PALETTE)]


def shape(look: int) -> str:
    """Return a Matplotlib marker, which changes with every eighth colour."""
    return "o" if look < 0 else _SHAPES[look // len(SAFE) % len(_SHAPES)]


def ink_on(look: int) -> str:
    """Return black or white, whichever can be read on the colour."""
    red, green, blue = bytes.fromhex(colour(look)[1:])
    return "#FFFFFF" if 0.3 * red + 0.59 * green + 0.11 * blue < 115 else "#000000"


@dataclass(frozen=True, eq=False)
class Groups:
    """One level of a result.

    Attributes
    ----------
    level : {"cluster", "subcluster"}
    labels : ndarray of shape (n_samples,)
    sizes, homes : ndarray of shape (n_groups,)
        Each group's number of samples, and the cluster in which it lies.
    looks : ndarray of shape (n_groups + 1,)
        Each group's argument for `colour` and `shape`; the last is that of the label -1.
        A cluster's largest subcluster looks like the cluster.
    """

    level: Level
    labels: np.ndarray
    sizes: np.ndarray
    homes: np.ndarray
    looks: np.ndarray

    def name(self, group: int) -> str:
        """Write "3" for a cluster and "s3" for a subcluster."""
        return f"s{group}" if self.level == "subcluster" and group >= 0 else str(group)

    def largest(self, most: int) -> np.ndarray:
        """Return up to `most` of the largest groups, cluster by cluster. None is empty."""
        shown = np.sort(np.argsort(-self.sizes, kind="stable")[:most])
        shown = shown[self.sizes[shown] > 0]
        return shown[np.argsort(self.homes[shown], kind="stable")]


def _natural(name: object) -> list[str]:
    """Sort "tube 2" before "tube 10"."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(name))]


def number_classes(labels: pd.Series, most: int, length: int) -> tuple[np.ndarray, list[str]]:
    """Number at most `most` classes in the order of their names, the rarest as one; -1 is none."""
    codes, values = pd.factorize(labels)
    sizes = np.bincount(codes[codes >= 0], minlength=len(values))
    kept = np.argsort(-sizes, kind="stable")[: most - (len(values) > most)].tolist()
    kept.sort(key=lambda code: _natural(values[code]))
    names = [plain(values[code], length) for code in kept]
    places = np.full(len(values) + 1, len(kept))
    places[[*kept, -1]] = [*range(len(kept)), -1]
    return places[codes], names + [f"{len(values) - len(kept):,} others"] * (len(values) > most)


def is_divided(findings: Findings) -> bool:
    """Tell whether any cluster has subclusters."""
    return findings.n_subclusters > findings.n_clusters


def groups_of(findings: Findings, level: Level = "cluster") -> Groups:
    """Return the groups of `level`. Subclusters that equal the clusters are called clusters."""
    check_choice("level", level, ("cluster", "subcluster"))
    level = level if is_divided(findings) else "cluster"
    labels = findings.labels if level == "cluster" else findings.subclusters
    homes = np.arange(findings.n_clusters) if level == "cluster" else findings.homes
    sizes = np.bincount(labels + 1, minlength=len(homes) + 1)[1:]
    further = np.ones(len(sizes), dtype=bool)
    further[np.unique(homes, return_index=True)[1]] = False
    looks = np.where(further, findings.n_clusters + further.cumsum() - 1, homes)
    return Groups(level, labels, sizes, homes, np.append(looks, -1))
