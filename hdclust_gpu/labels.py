"""Labels of samples: taking them from the user, and numbering clusters."""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdclust_gpu.backend.base import on_device
from hdclust_gpu.backend.streams import stream
from hdclust_gpu.errors import InputError


def number_by_size(labels: np.ndarray) -> np.ndarray:
    """Renumber clusters from 0 by falling size, ties by first member. Negatives become -1."""
    labels = np.asarray(labels)
    clustered = labels >= 0
    _, first, inverse, sizes = np.unique(
        labels[clustered], return_index=True, return_inverse=True, return_counts=True
    )
    renumbered = np.full(len(labels), -1, dtype=np.int64)
    renumbered[clustered] = np.argsort(np.lexsort((first, -sizes)))[inverse]
    return renumbered


def codes_of(labels: np.ndarray) -> np.ndarray:
    """Number the distinct labels from 0, in their order."""
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


def members_of(labels: np.ndarray) -> list[np.ndarray]:
    """Return the positions of each label from 0."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def labels_of(groups: list[np.ndarray]) -> np.ndarray:
    """Number the samples by which of the disjoint `groups` holds them."""
    labels = np.empty(sum(map(len, groups)), np.int64)
    for number, samples in enumerate(groups):
        labels[samples] = number
    return labels


def homes_of(finer: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    """Return the label in `coarser` of each group of `finer`, which is nested in it."""
    homes = np.zeros(finer.max() + 1, np.int64)
    homes[finer] = coarser
    return homes


@dataclass(frozen=True, eq=False)
class Tree:
    """Nested partitions: each sample's piece, and rows of two pieces whose groups join in turn.

    A sample whose piece is -1 is in no group.
    """

    pieces: np.ndarray
    merges: np.ndarray

    @property
    def limit(self) -> int:
        """The most groups that it can be cut into."""
        return len(self.merges) + 1

    def cut(self, count: int) -> np.ndarray:
        """Return the labels of `count` groups, from 1 to `limit`, numbered by falling size."""
        groups = np.arange(self.limit)
        for one, other in self.merges[: self.limit - count]:
            groups[groups == groups[other]] = groups[one]
        return number_by_size(np.append(groups, -1)[self.pieces])


def draw_from_groups(labels: np.ndarray, count: int, least: int, seed: int) -> np.ndarray:
    """Draw `count` samples at random, but `least` of every group first; all if there are fewer."""
    if len(labels) <= count:
        return np.arange(len(labels))
    order = stream(seed).permutation(len(labels))
    turn = pd.Series(labels[order]).groupby(labels[order]).cumcount().to_numpy()
    first = np.argsort(np.minimum(turn, least).astype(np.uint16), kind="stable")
    return np.sort(order[first[:count]])


def _annotation(argument: str, column: str, X: Any) -> np.ndarray:
    table = (
        None if isinstance(X, pd.DataFrame) else getattr(X, "obs", getattr(X, "annotations", None))
    )
    if table is None:
        raise InputError(
            f"{argument}={column!r} names an annotation, but only an AnnData or what read_matrix "
            "returns has those. Pass one label per sample, and keep that column out of X."
        )
    if column not in table:
        raise InputError(
            f"{argument}={column!r} is not an annotation of X, which has {list(table)}."
        )
    return table[column].to_numpy()


def as_typed(name: str) -> str:
    """Give a name one Unicode form, and drop the apostrophe that hides it from a spreadsheet."""
    return unicodedata.normalize("NFC", name[1:] if re.match(r"'+\s*[-=+@]", name) else name)


def as_in_r(name: str) -> str:
    """Spell a name as R's read.csv does when it is a column's."""
    return re.sub(r"^X(?=[\d.])", "", re.sub(r"\W", ".", as_typed(name)))


def match_names(keys: Any, names: Any) -> np.ndarray:
    """Return each name's place among the distinct `keys`, or -1. Spelling may differ throughout."""
    exact = pd.Index(keys).get_indexer(names)
    for spell in (as_typed, as_in_r) if (exact < 0).any() else ():
        if (loose := pd.Index(map(spell, keys))).is_unique:
            places = loose.get_indexer(list(map(spell, names)))
            if (places >= 0).all() and len(np.unique(places)) == len(places):
                return places
    return exact


def in_sample_order(argument: str, labels: Any, sample_names: np.ndarray) -> Any:
    """Put a Series or table in the order of the samples. An index of 0, 1, 2... names nothing."""
    index, names = labels.index.map(str), pd.Index(sample_names)
    if index.equals(names):
        return labels
    places = match_names(index.unique(), names)
    unnamed, known = labels.index.equals(pd.RangeIndex(len(labels))), places >= 0
    if unnamed and not known.all():
        return labels
    if not unnamed and known.all() and index.is_unique:
        return labels.iloc[places]
    if not known.all():
        problem = f"lacks {(~known).sum():,} of the samples, such as {list(names[~known][:3])}"
    else:
        problem = "has the samples' numbers in another order" if unnamed else "repeats names"
    raise InputError(
        f"The index of {argument} {problem}. Give it the index of X, or pass "
        f"{argument}.to_numpy() to match by position."
    )


def per_sample(
    argument: str, labels: Any, X: Any, sample_names: np.ndarray | None, n_samples: int
) -> np.ndarray:
    """Return an object per sample, from a sequence, a Series or the name of an annotation of X."""
    if isinstance(labels, str):
        labels = _annotation(argument, labels, X)
    elif isinstance(labels, pd.Series) and sample_names is not None:
        labels = in_sample_order(argument, labels, sample_names)
    values = np.array(labels.get() if on_device(labels) else labels, dtype=object)
    if values.shape != (n_samples,):
        raise InputError(
            f"{argument} must hold one value for each of the {n_samples:,} samples, "
            f"but its shape is {values.shape}."
        )
    if any(isinstance(value, str) and not value.isascii() for value in values):
        values[:] = [unicodedata.normalize("NFC", v) if isinstance(v, str) else v for v in values]
    return values


def encode_labels(values: np.ndarray, *, noise: bool = False) -> tuple[np.ndarray, list]:
    """Return each sample's code from 0, and the label of each code, in order of appearance.

    With `noise`, the label -1, as a number or as text, gets the code -1.
    """
    if (missing := pd.isna(values)).any():
        raise InputError(
            f"{missing.sum():,} label(s) are missing, the first at position {missing.argmax()}. "
            "Leave those samples out."
        )
    values = values.astype(object)
    if noise:
        values[(values == -1) | (values == "-1")] = None
    codes, names = pd.factorize(values)
    if not len(names):
        raise InputError("Every label is -1, which marks noise, so there is no cluster to test.")
    return codes, list(names)


def adjusted_rand_of_table(table: np.ndarray) -> float:
    def pairs(counts: np.ndarray) -> int:
        return sum(math.comb(count, 2) for count in counts.ravel().tolist())

    total, together = pairs(table.sum()), pairs(table)
    by_row, by_column = pairs(table.sum(axis=1)), pairs(table.sum(axis=0))
    room = total * (by_row + by_column) - 2 * by_row * by_column
    return 2 * (total * together - by_row * by_column) / room if room else 1.0


def adjusted_rand(first: np.ndarray, second: np.ndarray) -> float:
    """Return the adjusted Rand index of two labellings. Loading scikit-learn's takes a second."""
    rows, columns = pd.factorize(first)[0], pd.factorize(second)[0]
    width = columns.max() + 1
    table = np.bincount(rows * width + columns, minlength=(rows.max() + 1) * width)
    return float(adjusted_rand_of_table(table.reshape(-1, width)))
