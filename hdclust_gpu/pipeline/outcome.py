"""What the pipeline hands to a method, and what every method hands back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hdclust_gpu.backend import Engine, Matrix
from hdclust_gpu.findings import Split
from hdclust_gpu.pipeline.settings import Settings
from hdclust_gpu.screening.selection import Selection
from hdclust_gpu.significance.profiles import Profiles

#: Up to so many features, IF-PCA does not screen and SCAMP's defaults work.
NARROW = 50
TREE_OPTIONS = {"covariance": "soft", "n_sim": 1000}


@dataclass(frozen=True, eq=False)
class Work:
    """Transformed values, which carry the names to show, and any labels to audit.

    If the values were counts, `counts` holds those.
    """

    matrix: Matrix
    counts: Matrix | None
    given: np.ndarray | None
    settings: Settings
    engine: Engine
    say: Callable[[str], None]

    @property
    def feature_names(self) -> np.ndarray:
        assert self.matrix.feature_names is not None
        return self.matrix.feature_names

    def tree_test(self, options: dict[str, Any]) -> Any:
        from hdclust_gpu.significance.shc import TreeOptions

        own = {name: options[name] for name in TREE_OPTIONS}
        return TreeOptions(self.settings.alpha, **own)


@dataclass(frozen=True, eq=False)
class Outcome:
    """The fields mean what those of `Findings` do; features are those of `Work.matrix`."""

    method: str
    labels: np.ndarray
    score: str
    selection: Selection
    options: dict[str, Any]
    splits: tuple[Split, ...] = ()
    cluster_names: tuple[str, ...] = ()
    per_sample: dict[str, np.ndarray] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    #: Of `labels`, if the method has already paid for that pass over the data.
    profiles: Profiles | None = None
