"""Turn a column that is not clustered into an annotation."""

import re
from collections.abc import Iterable

import numpy as np


def is_whole(values: np.ndarray) -> bool:
    """Whether every value that is not missing is a whole number."""
    return bool((values == np.round(values))[~np.isnan(values)].all())


def integers_if_whole(values: np.ndarray) -> np.ndarray:
    """Return a copy, as integers if that loses nothing."""
    values = values.astype(np.float64)
    return (
        values.astype(np.int64) if (np.abs(values) < 2**53).all() and is_whole(values) else values
    )


def annotation(texts: Iterable[str]) -> np.ndarray:
    """Turn a column as typed into an annotation: numbers if that loses nothing, else text.

    Empty cells are missing. "NA" is missing among numbers, and text among text.
    """
    import pandas as pd

    codes, distinct = pd.factorize(np.asarray(texts, dtype=object))
    plain = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d+)?|(?i:|na|nan|null|#n/a)")
    if all(plain.fullmatch(text) for text in distinct):
        numbers = np.asarray(pd.to_numeric(distinct, errors="coerce"))
        if len(np.unique(numbers[~np.isnan(numbers)])) == np.count_nonzero(~np.isnan(numbers)):
            return numbers[codes]
    distinct[distinct == ""] = None
    return distinct[codes]
