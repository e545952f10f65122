"""What a reader finds in a file, and the dataset that is made of it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """A matrix with its names and annotations, as `read_matrix` returns it.

    Attributes
    ----------
    X : ndarray or SciPy sparse array of shape (n_samples, n_features)
        The values. Missing and infinite ones are NaN.
    sample_names, feature_names : ndarray of str
        Unique names; numbers from 1 where the file has none.
    annotations : DataFrame
        What else the file says about each sample, indexed by name. Never clustered.
    feature_annotations : DataFrame
        The same for features. Gene symbols and cytometry markers are in the column ``symbol``.
    format : str
        The kind of file, such as "table", "gct" or "fcs".
    samples_in : {"rows", "columns"}
        Where the samples were taken to be in the file.
    notes : tuple of str
        Each decision of the reader, as a sentence.
    left_out : dict of str to str
        Why each of these features should not be clustered, such as a cytometer's clock.
        Channels that ``channels`` dropped from `X` are listed too.
    cofactor : float or None
        For cytometry, the customary cofactor of the arcsinh transform. Otherwise None.
    transformed : bool
        Whether the values are cytometry that looks transformed already.
    """

    X: Any
    sample_names: np.ndarray
    feature_names: np.ndarray
    annotations: pd.DataFrame
    feature_annotations: pd.DataFrame
    format: str
    samples_in: str = "rows"
    notes: tuple[str, ...] = ()
    left_out: dict[str, str] = field(default_factory=dict)
    cofactor: float | None = None
    transformed: bool = False

    @property
    def clustered(self) -> np.ndarray:
        """The mask of the features that are not in `left_out`."""
        return np.array([name not in self.left_out for name in self.feature_names], dtype=bool)

    def __repr__(self) -> str:
        n_samples, n_features = self.X.shape
        return f"<Dataset: {n_samples:,} samples x {n_features:,} features, from {self.format}>"


@dataclass
class Axis:
    """The rows or the columns of a file. `left_out` gives reasons by position."""

    names: np.ndarray | None = None
    annotations: dict[str, Any] = field(default_factory=dict)
    left_out: dict[int, str] = field(default_factory=dict)

    def annotate(self, name: str, values: Any) -> None:
        """Add an annotation, under a suffixed name if its own is taken."""
        new, suffix = name, 1
        while new in self.annotations:
            suffix += 1
            new = f"{name}_{suffix}"
        self.annotations[new] = values

    def take(self, keep: np.ndarray) -> Axis:
        """Return the entries at the positions `keep`."""
        reasons = self.left_out
        return Axis(
            None if self.names is None else self.names[keep],
            {name: values[keep] for name, values in self.annotations.items()},
            {new: reasons[old] for new, old in enumerate(keep.tolist()) if old in reasons},
        )


@dataclass
class Contents:
    """A matrix the way round that the file has it, and where its samples are."""

    values: Any
    format: str
    samples_in: str
    rows: Axis = field(default_factory=Axis)
    columns: Axis = field(default_factory=Axis)
    notes: list[str] = field(default_factory=list)
    dropped: dict[str, str] = field(default_factory=dict)
    cofactor: float | None = None
    transformed: bool = False
