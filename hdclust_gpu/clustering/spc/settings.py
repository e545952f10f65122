"""The options of SPC and ISSPC."""

import math
from dataclasses import dataclass

from hdclust_gpu.errors import InputError, check_choice, check_integer, check_number


@dataclass(frozen=True)
class Settings:
    """Checked options; the estimators document them. SPC reads only the first six."""

    omega: float = 0.1
    noise_size: int = 3
    min_tight_features: int | None = None
    fdr: float = 0.01
    standardize: bool = False
    assign_noise: bool = False
    subsample_size: int | None = None
    threshold: float = 1.0
    trim: float = 0.0
    refine: bool = True
    covariance: str = "diagonal"

    def __post_init__(self) -> None:
        check_number("omega", self.omega, 0, 1)
        check_integer("noise_size", self.noise_size, 1)
        if self.min_tight_features is not None:
            check_integer("min_tight_features", self.min_tight_features, 1)
        check_number("fdr", self.fdr, 0, 1)
        if self.subsample_size is not None:
            check_integer("subsample_size", self.subsample_size, self.noise_size + 1)
        check_number("threshold", self.threshold, 0, math.inf)
        check_number("trim", self.trim, 0, 0.5, closed=True)
        check_choice("covariance", self.covariance, ("diagonal", "full"))
        for name in ("standardize", "assign_noise", "refine"):
            if (value := getattr(self, name)) not in (True, False):
                raise InputError(f"{name} must be True or False, but it is {value!r}.")
        if self.covariance == "full" and not self.refine:
            raise InputError("covariance='full' is a refinement, so it needs refine=True.")

    def tight_features_needed(self, n_features: int) -> int:
        """Return the paper's eta for data with `n_features` features that vary."""
        if self.min_tight_features is None:
            return max(1, n_features // 2)
        if self.min_tight_features > n_features:
            raise InputError(
                f"min_tight_features is {self.min_tight_features}, but only {n_features} "
                "feature(s) vary. Lower it, or leave it at None for half of them."
            )
        return self.min_tight_features
