"""What the user asked for, checked before any long work."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hdclust_gpu.errors import InputError, check_choice, check_integer, check_number

DEFAULT_ALPHA = 0.05
TRANSFORMS = ("auto", "none", "log-counts", "log", "arcsinh")
METHODS = {
    "run": ("auto", "rotation", "ifpca", "cosci", "scamp", "spc", "isspc", "shc"),
    "screen": ("ks", "cosci", "dip"),
    "test": ("audit",),
}
_NEED_A_COUNT = ("ifpca", "cosci")


@dataclass(frozen=True)
class Settings:
    """See `discover`. `fill_missing` is the command's: the library refuses missing values."""

    seed: int
    task: str = "run"
    method: str = "auto"
    n_clusters: int | None = None
    alpha: float = DEFAULT_ALPHA
    transform: str = "auto"
    min_detected: int | None = None
    cofactor: float | Mapping[str, float] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    fill_missing: bool = False

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS[self.task])
        check_choice("transform", self.transform, TRANSFORMS)
        check_number("alpha", self.alpha, 0, 1)
        if self.min_detected is not None:
            check_integer("min_detected", self.min_detected, 0)
        if self.cofactor is not None:
            given = self.cofactor
            for cofactor in given.values() if isinstance(given, Mapping) else [given]:
                check_number("cofactor", cofactor, 0, np.inf)
        if not isinstance(self.options, Mapping):
            raise InputError(f"options must map names to values, but it is {self.options!r}.")
        if self.task == "run":
            self._check_count()

    def _check_count(self) -> None:
        if self.n_clusters is None:
            if self.method in _NEED_A_COUNT:
                raise InputError(
                    f"The method {self.method!r} needs the number of clusters: give -k "
                    "(n_clusters=), or leave the method at 'auto' to have it found."
                )
            return
        check_integer("The number of clusters", self.n_clusters, 1)
        if self.method not in ("auto", *_NEED_A_COUNT):
            raise InputError(
                f"The method {self.method!r} finds the number of clusters itself. "
                "Leave out -k (n_clusters=), or use 'ifpca' or 'cosci'."
            )

    def with_options(self, method: str, **defaults: Any) -> dict[str, Any]:
        """Return `defaults` with the user's options, all of which must be among them."""
        if unknown := [name for name in self.options if name not in defaults]:
            offered = f"Its options are {', '.join(defaults)}." if defaults else "It has none."
            if unknown[0] == "assign_noise":
                offered = "Only the methods 'spc' and 'isspc' call samples noise."
            raise InputError(f"The method {method!r} has no option {unknown[0]!r}. {offered}")
        return {**defaults, **self.options}
