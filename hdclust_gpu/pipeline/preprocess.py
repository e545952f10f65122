"""From raw values to those that are clustered: leave out, fill, transform, and say so."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdclust_gpu.backend import Array, Backend, Engine, FeatureBlock, Matrix, SampleBlock
from hdclust_gpu.backend.kernels.summaries import add_survey
from hdclust_gpu.backend.linalg import group_moments
from hdclust_gpu.backend.matrix.transformed import Compressed, Transform, transformed
from hdclust_gpu.errors import InputError, check_magnitude, warn
from hdclust_gpu.pipeline.data import NARROW, Data
from hdclust_gpu.pipeline.guards import Glimpse
from hdclust_gpu.pipeline.recipe import Recipe, summarize
from hdclust_gpu.pipeline.settings import Settings
from hdclust_gpu.wording import count

_MOST_MISSING = 0.2
_DEFAULT_COFACTOR = 5.0
_MANY_FEATURES = 200
_SPARSE_SHARE = 0.25  # A stored value costs a product about four times what a dense one does.
_QUANTILE_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class Survey:
    """Per feature. Missing values take no part in the other fields."""

    n_samples: int
    n_missing: np.ndarray
    n_nonzero: np.ndarray
    n_negative: np.ndarray
    least: np.ndarray
    greatest: np.ndarray
    whole: np.ndarray

    def take(self, features: np.ndarray) -> "Survey":
        per_feature = list(vars(self).values())[1:]
        return Survey(self.n_samples, *(values[features] for values in per_feature))

    @property
    def may_be_counts(self) -> bool:
        """Many features of non-negative integers."""
        many = len(self.whole) >= _MANY_FEATURES
        return bool(many and self.whole.all() and not self.n_negative.any())

    @property
    def are_counts(self) -> bool:
        """As `may_be_counts`, with 5% or more of the values zero and some above 10."""
        n_present = (self.n_samples - self.n_missing).sum()
        return bool(
            self.may_be_counts
            and self.n_nonzero.sum() <= 0.95 * n_present
            and self.greatest.max() > 10
        )

    @property
    def look_logged(self) -> bool:
        return bool(not self.whole.all() and self.greatest.max() < 30)


def _survey_span(backend: Backend, blocks: Iterable[SampleBlock], n_features: int) -> Array:
    found = backend.xp.zeros((6, n_features))
    found[4], found[5] = np.inf, -np.inf
    for block in blocks:
        add_survey(block.values, found)
    return found


def _join_surveys(parts: Iterable[np.ndarray]) -> np.ndarray:
    return functools.reduce(
        lambda a, b: np.vstack([a[:4] + b[:4], np.minimum(a[4], b[4]), np.maximum(a[5], b[5])]),
        parts,
    )


def survey_values(matrix: Matrix, engine: Engine, *, allow_missing: bool) -> Survey:
    """Look at every stored value once."""
    n_samples, n_features = matrix.shape
    found = engine.map_samples(
        _survey_span,
        matrix,
        n_features,
        join=_join_surveys,
        result_values=6 * n_features,
        label="Looking at the values",
    )
    n_missing, n_nonzero, n_negative, n_fractional = found[:4].astype(np.int64)
    if n_missing.any() and not allow_missing:
        engine.check_finite(matrix)
    has_zero = n_missing + n_nonzero < n_samples
    least = np.where(has_zero, np.minimum(found[4], 0.0), found[4])
    greatest = np.where(has_zero, np.maximum(found[5], 0.0), found[5])
    return Survey(n_samples, n_missing, n_nonzero, n_negative, least, greatest, n_fractional == 0)


def are_unlogged(matrix: Matrix, survey: Survey, engine: Engine) -> bool:
    """Many features, and a 99th percentile over 100 and over five times the median.

    Values that reach half as far below 0 are signed, and no intensities. In a large matrix,
    evenly spaced features and samples give the quantiles.
    """
    n_samples, n_features = matrix.shape
    if n_features < _MANY_FEATURES or survey.greatest.max() <= 100:
        return False
    count = min(n_features, max(10 * _MANY_FEATURES, _QUANTILE_VALUES // n_samples))
    features = np.linspace(0, n_features - 1, count).astype(np.int64)
    stride = max(1, n_samples * count // _QUANTILE_VALUES)
    thinned = matrix.subset(np.arange(0, n_samples, stride), features)
    values = engine.backend.to_host(engine.beside(matrix).rows(thinned, np.float64, finite=False))
    values = values[np.isfinite(values)]
    bottom, median, top = np.quantile(values, [0.01, 0.5, 0.99]) if len(values) else (0, 0, 0)
    return bool(top > 100 and top > 5 * median and bottom > -top / 2)


def _medians(backend: Backend, block: FeatureBlock) -> np.ndarray:
    values = backend.to_host(block.values)
    return np.nanmedian(np.where(np.isfinite(values), values, np.nan), axis=1)


class _Preparation:
    def __init__(self, data: Data, settings: Settings, engine: Engine) -> None:
        self.data, self.settings, self.engine, self.say = data, settings, engine, data.say
        self.n_samples = data.matrix.shape[0]
        reasons = [data.left_out.get(name, "") for name in data.feature_names]
        self.reasons = np.array(reasons, dtype=object)
        self.record: dict[str, Any] = {}
        self.nuisances: dict[str, np.ndarray] = {}

    @property
    def kept(self) -> np.ndarray:
        return np.flatnonzero(self.reasons == "")

    def kept_matrix(self) -> Matrix:
        kept, matrix = self.kept, self.data.matrix
        if not len(kept):
            causes = ", ".join(sorted(set(self.reasons)))
            raise InputError(
                f"No feature is left to work on: all {len(self.reasons):,} were left out ({causes})"
                ". Check that the file was read the right way round, and holds the measurements."
            )
        return matrix if len(kept) == matrix.shape[1] else matrix.subset(features=kept)

    def leave_out(self, mask: np.ndarray, reason: str, key: str) -> None:
        """Leave out the features of `mask` that are still in; `mask` covers all input features."""
        mask = mask & (self.reasons == "")
        self.reasons[mask] = reason
        self.record[key] = int(mask.sum())
        if mask.any():
            self.say(f"Left out {count(mask.sum(), 'feature')}: {reason}.")

    def run(self) -> Data:
        data = self.data
        survey = survey_values(data.matrix, self.engine, allow_missing=self.settings.fill_missing)
        glimpse = Glimpse.of(self.kept_matrix(), self.engine)
        cytometry = data.dataset is not None and data.dataset.cofactor is not None
        if not cytometry:
            glimpse.warn_of_strays(data.sample_names, data.feature_names[self.kept])
        kind = self.choose_transform(survey.take(self.kept), glimpse, cytometry)
        if survey.n_missing[self.kept].any():
            n_missing = summarize(self.kept_matrix(), self.engine).n_missing
            self.nuisances["the share of missing values"] = n_missing / len(self.kept)
        too_few = survey.n_missing > _MOST_MISSING * self.n_samples
        self.leave_out(too_few, f"over {_MOST_MISSING:.0%} missing", "n_mostly_missing")
        self.leave_out(survey.least == survey.greatest, "constant", "n_constant")
        if kind == "log-counts":
            self.leave_out_rare(survey)

        matrix, survey = self.kept_matrix(), survey.take(self.kept)
        if kind == "none":
            spreads = survey.greatest / 2 - survey.least / 2
            check_magnitude(spreads.max())
            check_magnitude(spreads.min())
        matrix = self.without_zeros(matrix, survey)
        fills = self.fills(matrix, survey)
        filled = transformed(matrix, Transform("none", fills))
        some = filled.subset(np.arange(0, self.n_samples, 1 + self.n_samples // 2000))
        means = group_moments(some, None, self.engine)[0][0] / some.shape[0]
        recipe = Recipe(kind, means if fills is None else np.where(survey.n_missing, fills, means))
        samples = functools.cache(lambda: summarize(filled, self.engine))
        if kind == "log-counts":
            target = self.target_total(samples().totals)
            recipe = replace(recipe, shares=means / means.sum(), target_total=target)
        elif kind == "arcsinh":
            recipe = replace(recipe, cofactors=self.cofactors())
        elif kind == "log":
            n_negative = self.record["n_negative"] = int(survey.n_negative.sum())
            clipped = f", with {count(n_negative, 'negative value')} taken as 0" * bool(n_negative)
            self.say(f"Took log2(1 + x) of the values{clipped}.")
        if kind != "log-counts" and (survey.may_be_counts or not survey.least.any()):
            self.count_empty(samples().totals)
        unscaled = not (kind == "log-counts" or cytometry or survey.n_negative.any())
        if unscaled and (survey.may_be_counts or glimpse.share_a_size()):
            cure = "" if survey.look_logged else ", which the transform 'log-counts' removes"
            name = f"the samples' totals, such as sequencing depth or loading{cure}"
            self.nuisances[name] = samples().totals

        matrix = recipe.apply(filled, self.engine, samples())
        # Zeros and small counts are transformed quickly on each pass, and on a GPU all values are.
        slow = kind in ("log", "arcsinh") and self.engine.backend.name == "cpu"
        if slow and matrix.in_memory and not matrix.sparse and self.engine.holds(matrix):
            matrix = self.engine.resident(matrix, np.float64)
        if matrix.shape[1] > NARROW and self.settings.task != "screen":
            self.warn_of_copies(samples().hashes)
        record = {"kind": kind, **self.record}
        counts = filled if kind == "log-counts" else None
        return replace(
            data,
            matrix=matrix,
            counts=counts,
            kept=self.kept,
            reasons=self.reasons,
            transform=record,
            recipe=recipe,
            nuisances=self.nuisances,
        )

    def without_zeros(self, matrix: Matrix, survey: Survey) -> Matrix:
        """Store a wide dense matrix that is mostly zeros as sparse, where that saves time."""
        n_values = int(survey.n_nonzero.sum() + survey.n_missing.sum())
        dense = n_values > _SPARSE_SHARE * matrix.n_stored or matrix.shape[1] < _MANY_FEATURES
        if matrix.sparse or dense or self.engine.backend.name == "gpu" or matrix.on_device:
            return matrix
        matrix = Compressed(matrix, n_values)
        exact = survey.whole.all() and np.abs([survey.least, survey.greatest]).max() <= 2**24
        if not matrix.can_be_copied or survey.n_missing.any():
            return matrix
        return self.engine.resident(matrix, np.float32 if exact else np.float64)

    def warn_of_copies(self, hashes: np.ndarray) -> None:
        n_copies = len(hashes) - len(np.unique(hashes))
        if (n_copies := n_copies - max(0, self.record.get("n_empty_samples", 0) - 1)) > 0:
            warn(
                f"{count(n_copies, 'sample')} of {self.n_samples:,} repeat another in every "
                "feature. The tests assume independent samples, and copies make even noise look "
                "significant: remove them before you trust a p-value."
            )

    def choose_transform(self, survey: Survey, glimpse: Glimpse, cytometry: bool) -> str:
        matrix, asked, dataset = self.kept_matrix(), self.settings.transform, self.data.dataset
        done = dataset.transformed if dataset is not None and cytometry else survey.look_logged
        if asked == "log-counts" and survey.n_negative.any():
            raise InputError(
                f"These are not counts: {count(survey.n_negative.sum(), 'value')} below 0. "
                "Use the transform 'none' if they are logged already, and else 'log'."
            )
        if asked not in ("auto", "none") and done:
            warn(f"The values look transformed already, so {asked!r} may be a second transform.")

        if asked != "auto":
            kind, looks = asked, ""
        elif cytometry:
            kind, looks = ("none", "transformed cytometry") if done else ("arcsinh", "cytometry")
        elif survey.are_counts or (not survey.n_negative.any() and glimpse.are_counts()):
            kind, looks = "log-counts", "counts"
        elif are_unlogged(matrix, survey, self.engine):
            kind, looks = "log", "expression that is not logged"
        else:
            kind, looks = "none", "neither counts nor unlogged expression"
        for option, needs in (("cofactor", "arcsinh"), ("min_detected", "log-counts")):
            if getattr(self.settings, option) is not None and kind != needs:
                raise InputError(
                    f"--{option.replace('_', '-')} ({option}=) belongs to the transform "
                    f"{needs!r}, but the transform is {kind!r}. Ask for {needs!r}, or leave it out."
                )
        if looks:
            used = " They are used as they are." if kind == "none" else ""
            self.say(f"The values look like {looks}.{used} (--transform overrides this.)")
        return kind

    def leave_out_rare(self, survey: Survey) -> None:
        least = self.settings.min_detected
        least = min(20, math.ceil(0.05 * self.n_samples)) if least is None else least
        self.record["min_detected"] = int(least)
        self.leave_out(survey.n_nonzero < least, f"seen in fewer than {least} samples", "n_rare")

    def fills(self, matrix: Matrix, survey: Survey) -> np.ndarray | None:
        self.record["n_filled"] = int(survey.n_missing.sum())
        holed = np.flatnonzero(survey.n_missing)
        if not len(holed):
            return None
        fills = np.zeros(matrix.shape[1])
        fills[holed] = self.engine.beside(matrix).map_features(
            _medians, matrix.subset(None, holed), finite=False
        )
        self.say(
            f"Filled {count(survey.n_missing.sum(), 'missing value')} in "
            f"{count(len(holed), 'feature')} with the feature's median."
        )
        if n_hollow := np.count_nonzero(self.nuisances["the share of missing values"] > 0.5):
            warn(
                f"Over half of the values are missing in {count(int(n_hollow), 'sample')}. Filled "
                "in, such samples resemble each other; it is safer to remove them."
            )
        return fills

    def count_empty(self, totals: np.ndarray) -> None:
        n_empty = self.record["n_empty_samples"] = int(np.count_nonzero(totals == 0))
        if n_empty:
            self.say(f"All values are 0 in {count(n_empty, 'sample')}, which stay in.")

    def target_total(self, totals: np.ndarray) -> float:
        self.nuisances["sequencing depth"] = totals
        target = self.record["target_total"] = float(np.median(totals[totals > 0]))
        self.say(
            f"Scaled each sample to the median total, {target:,.10g}, over "
            f"{count(len(self.kept), 'feature')}, and took log(1 + x)."
        )
        self.count_empty(totals)
        return target

    def cofactors(self) -> np.ndarray:
        data, given = self.data, self.settings.cofactor
        customary = getattr(data.dataset, "cofactor", None) or _DEFAULT_COFACTOR
        by_name = dict(given) if isinstance(given, Mapping) else {"*": given or customary}
        default = float(by_name.pop("*", customary))
        cofactors = np.full(len(self.reasons), default)
        for name, cofactor in by_name.items():
            named = (data.feature_names == name) | (data.symbols == name)
            if not named.any():
                examples = ", ".join(data.feature_names[self.kept[:8]])
                raise InputError(f"A cofactor is given for {name!r}, which is none of {examples}.")
            cofactors[named] = cofactor
        self.record["cofactors"] = {"*": default, **by_name}
        own = "".join(f", {cofactor:g} for {name}" for name, cofactor in by_name.items())
        self.say(f"Took arcsinh(x / cofactor), with the cofactor {default:g}{own}.")
        return cofactors[self.kept]


def prepare(data: Data, settings: Settings, engine: Engine) -> Data:
    """Make the values ready to cluster, and say each step."""
    return _Preparation(data, settings, engine).run()
