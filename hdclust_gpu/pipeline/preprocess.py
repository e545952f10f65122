"""From raw values to those that are clustered: leave out, fill, transform, and say so."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hdclust_gpu.backend import Engine, Matrix
from hdclust_gpu.backend.matrix.transformed import KNOT_LEVELS, Compressed, Transform, transformed
from hdclust_gpu.errors import InputError, check_magnitude, warn
from hdclust_gpu.io import channels, genes
from hdclust_gpu.io.dataset import EXCLUDED
from hdclust_gpu.pipeline import assays, droplets
from hdclust_gpu.pipeline.clues import Clues, feature_means
from hdclust_gpu.pipeline.data import DEPTH, DETECTED, GAPS, NARROW, TOTALS, Data
from hdclust_gpu.pipeline.guards import Glimpse, spaced
from hdclust_gpu.pipeline.missing import fill_values, lacked_by_groups
from hdclust_gpu.pipeline.recipe import Recipe, Summary, summarize
from hdclust_gpu.pipeline.settings import LEAST_SAMPLES, Settings
from hdclust_gpu.pipeline.survey import MANY_FEATURES, Survey, survey_values
from hdclust_gpu.wording import count, plain, series

_MOST_MISSING = 0.2
_SPARSE_SHARE = 0.25  # A stored value costs a product about four times what a dense one does.
_OF_COUNTS = ("log-counts", "tf-idf")
_TF_IDF_TOTAL = 10_000.0  # As in Stuart et al. (2021).
_RANKED_SAMPLES = 1000  # Thirty between one knot and the next.


class _Preparation:
    def __init__(self, data: Data, settings: Settings, engine: Engine) -> None:
        self.data, self.settings, self.engine, self.say = data, settings, engine, data.say
        reasons = [data.left_out.get(name, "") for name in data.feature_names]
        self.reasons = np.array(reasons, dtype=object)
        self.record: dict[str, Any] = {}
        self.nuisances: dict[str, np.ndarray] = {}

    @property
    def n_samples(self) -> int:
        return self.data.matrix.shape[0]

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

    def look(self) -> tuple[Survey, Clues]:
        """Return the survey of all features, and the clues of those that are kept."""
        survey, matrix = survey_values(self.data.matrix, self.engine), self.kept_matrix()
        glimpse = Glimpse.of(matrix, self.engine)
        return survey, Clues(
            self.data, self.kept, matrix, survey.take(self.kept), glimpse, self.engine
        )

    def run(self) -> Data:
        if self.settings.exclude:
            masks = [genes.matching(each, *self.data.spellings) for each in self.settings.exclude]
            self.leave_out(np.any(masks, axis=0), EXCLUDED, "n_excluded")
        survey, clues = self.look()
        assay, kind = self.choose_transform(clues)
        of_counts, cytometry = kind in _OF_COUNTS, "channels" in assay.checks
        min_total = self.leave_out_droplets(clues, of_counts and "droplets" in assay.checks)
        asked = self.settings.transform
        zeros_missing = (
            "absence" in assay.checks and asked in ("auto", "log") and clues.zeros_are_gaps
        )
        if zeros_missing:
            self.record["zeros_missing"] = True
            self.say('Took 0 for "not measured". (--transform none keeps it as a value.)')
            blanked = transformed(self.data.matrix, Transform(zeros_missing=True))
            self.data = replace(self.data, matrix=blanked)
        if zeros_missing or self.data.rows is not None:
            survey, clues = self.look()
        if not cytometry:
            clues.glimpse.warn_of_strays(self.data.sample_names, self.data.feature_names[self.kept])
        elif asked == "auto" and getattr(self.data.dataset, "cofactor", None) is None:
            self.leave_out_channels(clues)
        lacked = self.leave_out_hollow(survey, "absence" in assay.checks and not of_counts)
        self.leave_out(survey.least == survey.greatest, "constant", "n_constant")
        if of_counts:
            self.leave_out_rare(survey)

        matrix, survey = self.kept_matrix(), survey.take(self.kept)
        if kind == "none":
            spreads = survey.greatest / 2 - survey.least / 2
            check_magnitude(spreads.max())
            check_magnitude(spreads.min())
        matrix = self.without_zeros(matrix, survey)
        fills = self.fills(matrix, survey, lacked[self.kept], kind == "log")
        filled = transformed(matrix, Transform("none", fills))
        samples = summarize(filled, self.engine)
        recipe = self.fit(kind, assay, clues, filled, survey, samples)
        if fills is not None:
            recipe = replace(recipe, fills=np.where(survey.n_missing, fills, recipe.fills))
        if of_counts or survey.may_be_counts or not survey.least.any():
            self.count_empty(samples.totals)
        scaled = recipe.target_total or cytometry or survey.n_negative.any()
        unscaled = assay.has_depth and not scaled
        if of_counts and assay.total is None:
            self.nuisances[DEPTH] = samples.totals
        elif kind == "none" and assay.name == "logged counts":
            seen = transformed(filled, Transform("seen"))
            self.nuisances[DETECTED] = summarize(seen, self.engine).totals
        elif unscaled and (survey.may_be_counts or clues.glimpse.share_a_size()):
            self.nuisances[TOTALS] = samples.totals

        matrix = recipe.apply(filled, self.engine, samples)
        # Zeros and small counts are transformed quickly on each pass, and on a GPU all values are.
        slow = kind in ("log", "arcsinh", "ranks") and self.engine.backend.name == "cpu"
        if slow and matrix.in_memory and not matrix.sparse and self.engine.holds(matrix):
            matrix = self.engine.resident(matrix, np.float64)
        if matrix.shape[1] > NARROW and self.settings.task != "screen":
            self.warn_of_copies(samples.hashes)
        return replace(
            self.data,
            matrix=matrix,
            counts=filled if of_counts else None,
            kept=self.kept,
            reasons=self.reasons,
            transform={"kind": kind, "assay": assay.name, **self.record},
            recipe=replace(recipe, zeros_missing=zeros_missing, min_total=min_total),
            nuisances=self.nuisances,
            checks=assay.checks,
        )

    def choose_transform(self, clues: Clues) -> tuple[assays.Assay, str]:
        (assay, sign), asked, survey = (
            assays.recognise(clues),
            self.settings.transform,
            clues.survey,
        )
        done = assay.transform == "none" if "channels" in assay.checks else survey.look_logged
        if asked in _OF_COUNTS and clues.signed:
            raise InputError(
                f"These are not counts: {count(survey.n_negative.sum(), 'value')} below 0. "
                "Use the transform 'none' if they are logged already, and else 'log'."
            )
        if asked not in ("auto", "none", "ranks", assay.transform) and done:
            warn(f"The values look transformed already, so {asked!r} may be a second transform.")
        kind = assay.transform if asked == "auto" else asked
        for option, needs in (("cofactor", ("arcsinh",)), ("min_detected", _OF_COUNTS)):
            if getattr(self.settings, option) is not None and kind not in needs:
                raise InputError(
                    f"--{option.replace('_', '-')} ({option}=) belongs to the transform "
                    f"{needs[0]!r}, but the transform is {kind!r}. Ask for {needs[0]!r}, or leave "
                    "it out."
                )
        looks = f"The values look like {assay.name}" + f": {sign.evidence}" * bool(sign.evidence)
        if asked == "auto":
            used = " They are used as they are." if kind == "none" else ""
            doubt = "" if sign.sure else "That is a guess. "
            self.say(f"{looks}.{used} ({doubt}--transform overrides this.)")
        elif sign.evidence:
            self.say(f"{looks}. The transform {asked!r} was asked for.")
        return assay, kind

    def leave_out_droplets(self, clues: Clues, may_be_raw: bool) -> float:
        """Leave out the samples below the total that was asked for or found, and return that."""
        least: float | None = self.settings.min_counts
        if least and clues.signed:
            raise InputError(
                "--min-counts (min_counts=) needs counts, but some values are below 0."
            )
        found = least is None and may_be_raw and not clues.missing_share
        if found and self.n_samples > droplets.LEAST_BARCODES:
            least = droplets.least_total(clues.matrix, clues.totals, self.engine)
        if not least or (enough := clues.totals >= least).all():
            return float(least or 0)
        if enough.sum() < LEAST_SAMPLES:
            raise InputError(
                f"Only {count(enough.sum(), 'sample')} would be left with {least:,.0f} counts or "
                f"more; the median total is {np.median(clues.totals):,.6g}. Lower --min-counts "
                "(min_counts=)."
            )
        self.data = self.data.only(np.flatnonzero(enough))
        self.record |= {"min_counts": int(least), "n_too_few_counts": int((~enough).sum())}
        self.say(
            f"Left out {count((~enough).sum(), 'empty droplet' if found else 'sample')} with fewer "
            f"than {count(int(least), 'count')}, as cluster -1; {enough.sum():,} stay. "
            "(--min-counts changes the threshold, and 0 keeps all.)"
        )
        return float(least)

    def leave_out_channels(self, clues: Clues) -> None:
        """Leave out what a cytometry file's reader would, unless that is nearly everything."""
        if clues.detectors is None:
            return
        (detectors, mass), names = clues.detectors, self.data.feature_names[self.kept]
        whys = [
            channels.why_no_marker(*pair, mass) or "" for pair in zip(detectors, names, strict=True)
        ]
        if 2 <= whys.count("") < len(whys):
            self.reasons[self.kept] = whys
            strays = series(
                (plain(name, 30) for name, why in zip(names, whys, strict=True) if why), 30
            )
            self.say(f"Not markers, so not clustered unless --transform is given: {strays}.")

    def leave_out_hollow(self, survey: Survey, absence_tells: bool) -> np.ndarray:
        """Leave out features with too many gaps. Return the mask of those that a group lacks."""
        lacked = np.zeros(len(self.reasons), dtype=bool)
        if survey.n_missing[self.kept].any():
            matrix = self.kept_matrix()
            self.nuisances[GAPS] = summarize(matrix, self.engine).n_missing / len(self.kept)
            if absence_tells:
                lacked[self.kept] = lacked_by_groups(matrix, self.engine)
        too_few = (survey.n_missing > _MOST_MISSING * self.n_samples) & ~lacked
        self.leave_out(too_few, f"over {_MOST_MISSING:.0%} missing", "n_mostly_missing")
        return lacked

    def leave_out_rare(self, survey: Survey) -> None:
        least = self.settings.min_detected
        least = min(20, math.ceil(0.05 * self.n_samples)) if least is None else least
        self.record["min_detected"] = int(least)
        self.leave_out(survey.n_nonzero < least, f"seen in fewer than {least} samples", "n_rare")

    def without_zeros(self, matrix: Matrix, survey: Survey) -> Matrix:
        """Store a wide dense matrix that is mostly zeros as sparse, where that saves time."""
        n_values = int(survey.n_nonzero.sum() + survey.n_missing.sum())
        dense = n_values > _SPARSE_SHARE * matrix.n_stored or matrix.shape[1] < MANY_FEATURES
        if matrix.sparse or dense or self.engine.backend.name == "gpu" or matrix.on_device:
            return matrix
        matrix = Compressed(matrix, n_values)
        exact = survey.whole.all() and np.abs([survey.least, survey.greatest]).max() <= 2**24
        if not matrix.can_be_copied or survey.n_missing.any():
            return matrix
        return self.engine.resident(matrix, np.float32 if exact else np.float64)

    def fills(
        self, matrix: Matrix, survey: Survey, lacked: np.ndarray, logged: bool
    ) -> np.ndarray | None:
        self.record["n_filled"] = int(survey.n_missing.sum())
        holed = np.flatnonzero(survey.n_missing)
        if not len(holed):
            return None
        fills = np.zeros(matrix.shape[1])
        fills[holed] = fill_values(matrix.subset(None, holed), lacked[holed], logged, self.engine)
        how = "the feature's median"
        if n_lacked := int(lacked.sum()):
            self.record["n_lacked"] = n_lacked
            how += f", or with a low value in the {n_lacked:,} that a whole group of samples lacks"
        self.say(
            f"Filled {count(survey.n_missing.sum(), 'missing value')} in "
            f"{count(len(holed), 'feature')} with {how}."
        )
        shares = summarize(matrix, self.engine).n_missing / matrix.shape[1]
        if n_hollow := np.count_nonzero(shares > 0.5):
            warn(
                f"Over half of the values are missing in {count(int(n_hollow), 'sample')}. Filled "
                "in, such samples resemble each other; it is safer to remove them."
            )
        return fills

    def fit(
        self,
        kind: str,
        assay: assays.Assay,
        clues: Clues,
        filled: Matrix,
        survey: Survey,
        samples: Summary,
    ) -> Recipe:
        """Return the recipe of the transform, and say what it does."""
        means, totals = feature_means(filled, self.engine), samples.totals
        recipe, features = Recipe(kind, means), count(len(means), "feature")
        if kind == "arcsinh":
            customary = "channels" in assay.checks
            usual = assays.cofactor_of(clues) if customary else channels.MASS_COFACTOR
            return replace(recipe, units=self.cofactors(usual))
        if kind == "log":
            n_negative = self.record["n_negative"] = int(survey.n_negative.sum())
            clipped = f", with {count(n_negative, 'negative value')} taken as 0" * bool(n_negative)
            self.say(f"Took log2(1 + x) of the values{clipped}.")
        # Signed values have no total that would tell their dilution.
        if kind in _OF_COUNTS or (kind == "ranks" and (totals > totals.std() / 100).all()):
            target = float(np.median(totals[totals > 0]))
            target = _TF_IDF_TOTAL if kind == "tf-idf" else assay.total or target
            self.record["target_total"] = target
            recipe = replace(recipe, shares=means / means.sum(), target_total=target)
        if kind == "log-counts":
            total = "the total" if assay.total else "the median total,"
            self.say(
                f"Scaled each sample to {total} {recipe.target_total:,.10g}, over {features}, and "
                "took log(1 + x)."
            )
        elif kind == "tf-idf":
            self.say(
                f"Scaled each sample to the total 10,000 over {features}, divided each feature by "
                "its mean count, and took log(1 + x) (TF-IDF)."
            )
            return replace(recipe, units=np.maximum(means, 1 / self.n_samples))
        elif kind == "ranks":
            scaled = "Scaled each sample to the median total, and r" if recipe.target_total else "R"
            self.say(f"{scaled}eplaced each feature's values by their ranks.")
            some = filled.subset(spaced(self.n_samples, _RANKED_SAMPLES))
            values = self.engine.dense(
                replace(recipe, kind="none").apply(some, self.engine), "Ranking"
            )
            places = KNOT_LEVELS * (len(values) - 1)
            return replace(
                recipe, knots=np.sort(values, axis=0)[places.round().astype(int)].T.copy()
            )
        return recipe

    def cofactors(self, customary: float) -> np.ndarray:
        data, given = self.data, self.settings.cofactor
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

    def count_empty(self, totals: np.ndarray) -> None:
        n_empty = self.record["n_empty_samples"] = int(np.count_nonzero(totals == 0))
        if n_empty:
            self.say(f"All values are 0 in {count(n_empty, 'sample')}, which stay in.")

    def warn_of_copies(self, hashes: np.ndarray) -> None:
        n_copies = len(hashes) - len(np.unique(hashes))
        if (n_copies := n_copies - max(0, self.record.get("n_empty_samples", 0) - 1)) > 0:
            warn(
                f"{count(n_copies, 'sample')} of {self.n_samples:,} repeat another in every "
                "feature. The tests assume independent samples, and copies make even noise look "
                "significant: remove them before you trust a p-value."
            )


def prepare(data: Data, settings: Settings, engine: Engine) -> Data:
    """Make the values ready to cluster, and say each step."""
    return _Preparation(data, settings, engine).run()
