"""How each method of the table is run on prepared data, and which defaults the data changes.

A method's module is imported when it is used: together they take longer to load than a small
job takes to run.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hdclust_gpu.backend import Engine, Matrix
from hdclust_gpu.backend.linalg import feature_moments
from hdclust_gpu.backend.matrix import Standardized
from hdclust_gpu.backend.matrix.transformed import Transform, transformed
from hdclust_gpu.errors import check_flag, warn
from hdclust_gpu.labels import encode_labels
from hdclust_gpu.pipeline.data import NARROW, Data, MethodResult
from hdclust_gpu.pipeline.settings import Settings, resolve
from hdclust_gpu.screening.selection import Selection
from hdclust_gpu.significance.tree import check_testable
from hdclust_gpu.wording import count

_TALL = 500  # Samples, from which a feature's valleys can be placed.
_UNEQUAL_SPREADS = 10  # One feature then has a hundred times the weight of another.
_NEAR_THE_LIMIT = 0.45  # Higher Criticism keeps at most half of the features.


def _search_arguments(data: Data, settings: Settings) -> dict[str, Any]:
    if data.batches is not None:
        data.say(f"Adjusting for {data.batches.max() + 1:,} batches, and testing within them.")
    if data.embedding is not None:
        dimensions = count(data.embedding.shape[1], "dimension")
        data.say(f"Working in the embedding ({dimensions}); markers come from the features.")
    arguments = {"alpha": settings.alpha, "seed": settings.seed, "counts": data.counts is not None}
    return arguments | {"batches": data.batches, "embedding": data.embedding}


def _as_result(found: Any, **fields: Any) -> MethodResult:
    support = {} if found.support is None else {"support": found.support}
    fields["per_sample"] = support | fields.get("per_sample", {})
    fields |= {"coordinates": found.coordinates, "evidence": found.evidence, "tree": found.tree}
    return MethodResult(found.labels, found.subclusters, tuple(found.splits), **fields)


def _names(data: Data, labels: np.ndarray, engine: Engine, seed: int) -> dict[str, Any]:
    """Name the clusters of tall, narrow data, such as cytometry, as SCAMP would."""
    n_samples, n_features = data.matrix.shape
    if n_features > NARROW or n_samples < _TALL or data.counts is not None or not labels.any():
        return {}
    from hdclust_gpu.clustering.scamp.naming import name_by_valleys

    if (
        named := name_by_valleys(data.matrix, labels, list(data.shown_names), engine, seed)
    ) is None:
        return {}
    data.say("Cut each feature at its valleys, and named each cluster by where it lies.")
    return {
        "cluster_names": named.names,
        "per_sample": {"confidence": named.confidence},
        "details": {"boundaries": named.boundaries},
    }


def run_hierarchy(data: Data, engine: Engine, settings: Settings) -> MethodResult:
    from hdclust_gpu.clustering.hierarchy import find_hierarchy

    asked, whole = settings.n_clusters, settings.chosen.name == "hierarchy"
    how = "clusters that a valley separates" + ", and subclusters within them" * whole
    how = how if asked is None else f"cut at the {count(asked, 'cluster')} asked for"
    data.say(f"Method: a hierarchy with a test of each boundary; {how}.")
    arguments = _search_arguments(data, settings)
    found = find_hierarchy(data.matrix, engine, n_clusters=asked, subclusters=whole, **arguments)
    return _as_result(found, **_names(data, found.labels, engine, settings.seed) if whole else {})


def _given_codes(data: Data) -> tuple[np.ndarray, list]:
    """Return the clusters to test as codes, -1 for a sample in none, and each code's label."""
    given = data.labels["given"]
    codes, names = encode_labels(np.where(pd.isna(given), -1, given), noise=True)
    check_testable(len(names))
    return codes, names


def audit_by_hierarchy(data: Data, engine: Engine, settings: Settings) -> MethodResult:
    from hdclust_gpu.clustering.hierarchy import audit_hierarchy

    codes, names = _given_codes(data)
    data.say(
        f"Testing the boundaries between the {count(len(names), 'given cluster')} for valleys; "
        "what is not supported is merged."
    )
    found = audit_hierarchy(data.matrix, codes, engine, **_search_arguments(data, settings))
    sides = [[tuple(names[code] for code in side) for side in pair] for pair in found.sides]
    return _as_result(found, details={"given_sides": sides})


def _select(data: Data, engine: Engine, settings: Settings, options: Any) -> tuple[Selection, Any]:
    """Run the method's screen; return also the options, of which a default may have given way."""
    from hdclust_gpu.screening.ks import select_by_ks

    name = settings.chosen.score.lower()
    run_screen = resolve(f"screening.{name}:screen_{name}")
    found = run_screen(data.matrix, engine, options, settings.seed)
    swamped = found.rule == "hc" and found.support.mean() >= _NEAR_THE_LIMIT
    free = "normalize" not in settings.options and not settings.options.get("published")
    if swamped and free and data.counts is None:
        by_median = replace(options, normalize="median")
        robust = select_by_ks(found.scores, data.matrix.shape[0], by_median)
        if robust.support.sum() < found.support.sum() / 2:
            data.say(
                "A few very high scores swamp their mean, so the median matches them to the null."
            )
            return robust, by_median
    return found, options


def screen(data: Data, engine: Engine, settings: Settings) -> MethodResult:
    data.say(f"Ranked the features by their {settings.chosen.score} score.")
    if data.counts is not None and settings.method == "ks":
        warn(
            "On counts, the KS score is highest for rarely seen features, whether or not they "
            "carry clusters. Prefer --method dip, or the markers that 'hdclust run' reports."
        )
    elif data.counts is not None:
        # Scaling breaks the ties, and the gap above 0 would then pass for a valley in all noise.
        data.say("The score was taken of the logged counts without scaling, to keep their ties.")
        logged = transformed(data.counts, Transform("log"))
        logged.feature_names = data.shown_names
        data = replace(data, matrix=logged)
    selection, options = _select(data, engine, settings, *settings.read_options())
    details: dict[str, Any] = {"rule": selection.rule}
    if settings.options.get("pairs"):
        details["pairs"] = data.shown_names[selection.pairs.features]
    labels = np.zeros(data.matrix.shape[0], dtype=np.int64)
    return MethodResult(labels, selection=selection, details=details, options=[options])


def _cluster_on(
    data: Data, engine: Engine, seed: int, selection: Selection, options: list[Any]
) -> MethodResult:
    """Make the clusters that were asked for, and test each split on all features."""
    from hdclust_gpu.clustering.ifpca import fit_ifpca
    from hdclust_gpu.significance.audit import audit_codes

    found = fit_ifpca(data.matrix, engine, options[-2], seed, selection)
    # Narrow data is tested as it was clustered; one wide feature would hide the rest.
    matrix = Standardized(data.matrix) if data.matrix.shape[1] <= NARROW else data.matrix
    tree = audit_codes(matrix, engine, options[-1], seed, found.labels, merge=False)
    return MethodResult(
        found.labels,
        splits=tree.splits,
        selection=found.selection,
        details={"rule": found.selection.rule},
        options=options,
    )


def _say_count(data: Data, settings: Settings, how: str) -> None:
    asked = count(settings.n_clusters or 1, "cluster")
    data.say(f"Method: {how} for the {asked} asked for; SigClust tests each split on all features.")


def _doubt(found: MethodResult) -> float:
    """The sum of the splits' p-values; one too small to test counts as 1."""
    return float(np.nan_to_num([split.pvalue for split in found.splits], nan=1.0).sum())


def run_ifpca(data: Data, engine: Engine, settings: Settings) -> MethodResult:
    free = "threshold" not in settings.options and not settings.options.get("published")
    options, test = settings.read_options()
    if free and data.matrix.shape[1] <= NARROW:
        options, test = settings.read_options(threshold=0.0, clusterer="kmeans")
        data.say(f"With {NARROW} features or fewer there is no noise to screen out: all are used.")
    _say_count(data, settings, "IF-PCA")
    selection, options = _select(data, engine, settings, options)
    screened = _cluster_on(data, engine, settings.seed, selection, [options, test])
    may_choose = free and data.counts is not None and settings.method == "auto"
    if not (may_choose and any(split.pvalue > settings.alpha for split in screened.splits)):
        return screened
    # SigClust on all features is valid for any labels, so it may choose between them.
    every = replace(
        selection, support=np.ones_like(selection.support), threshold=np.inf, rule="all"
    )
    unscreened = _cluster_on(data, engine, settings.seed, every, [options, test])
    if _doubt(unscreened) >= _doubt(screened):
        return screened
    data.say(
        "The KS scores of counts favour rarely seen features, and here those gave unsupported "
        "clusters. All features gave better supported ones, which are reported."
    )
    return unscreened


def run_cosci(data: Data, engine: Engine, settings: Settings) -> MethodResult:
    options = settings.read_options(clusterer="kmeans")
    _say_count(data, settings, "COSCI, then k-means,")
    if data.counts is not None:
        warn("On counts, COSCI can take the gap above 0 for clusters. The method 'auto' is safer.")
    selection = _select(data, engine, settings, options[0])[0]
    return _cluster_on(data, engine, settings.seed, selection, options)


def run_scamp(data: Data, engine: Engine, settings: Settings) -> MethodResult:
    from hdclust_gpu.clustering.scamp import fit_scamp
    from hdclust_gpu.clustering.scamp.wide import is_wide, narrow

    matrix, names, narrowed = data.matrix, list(data.shown_names), None
    (options,), details = settings.read_options(), dict[str, Any]()
    if is_wide(*matrix.shape) and not options.published:
        narrowed = narrow(matrix, engine, names, settings.seed)
        matrix, names, details["narrowing"] = narrowed.matrix, narrowed.names, narrowed.step
        (options,) = settings.read_options(**asdict(narrowed.options))
        data.say(narrowed.step)
    data.say("Method: SCAMP, which cuts features at their valleys and names each cluster.")
    found = fit_scamp(matrix, engine, options, settings.seed, names)

    used = np.array([len(cuts) > 0 for cuts in found.boundaries])
    details["boundaries"] = {found.features[j]: found.boundaries[j] for j in np.flatnonzero(used)}
    scored = found.dips, found.pvalues, used
    if narrowed is not None:
        scored = narrowed.dips.statistic, narrowed.dips.pvalue, narrowed.support
    return MethodResult(
        found.labels,
        selection=Selection(*scored, np.inf, "all"),
        cluster_names=found.names,
        per_sample={"confidence": found.confidence},
        details={"doubtful_share": found.doubtful_share, **details},
        options=[options],
    )


def run_spc(data: Data, engine: Engine, settings: Settings) -> MethodResult:
    method, spreads = settings.chosen, feature_moments(data.matrix, engine)[1]
    unequal = bool(spreads.max() > _UNEQUAL_SPREADS * spreads.min())
    (options,) = settings.read_options(
        standardize=unequal and not settings.options.get("published")
    )
    if unequal and options.standardize:
        data.say(f"Standardised the features, whose spreads differ over {_UNEQUAL_SPREADS}-fold.")
    data.say(f"Method: {method.title}, which finds tight clusters and calls the rest noise.")
    fit = resolve(f"clustering.spc:fit_{method.name}")
    found = fit(data.matrix, engine, options, settings.seed)
    return MethodResult(
        found.labels,
        per_sample={"noise": found.noise} if options.assign_noise else {},
        details={"noise_share": found.noise_share},
        options=[options],
    )


@dataclass(frozen=True)
class Scaling:
    """The option that the pipeline adds to SigClust, which weighs each feature by its variance."""

    standardize: bool = False

    def __post_init__(self) -> None:
        check_flag("standardize", self.standardize)

    def apply(self, data: Data, engine: Engine) -> Matrix:
        if self.standardize:
            data.say("Standardised the features.")
            return Standardized(data.matrix)
        if data.matrix.shape[1] <= NARROW:
            spreads = feature_moments(data.matrix, engine)[1]
            if (ratio := spreads.max() / spreads.min()) > _UNEQUAL_SPREADS:
                warn(
                    f"The features' spreads differ {ratio:,.0f}-fold, so the test sees mainly "
                    f"{data.shown_names[spreads.argmax()]!r}. --option standardize=true weighs "
                    "them equally."
                )
        return data.matrix


def run_shc(data: Data, engine: Engine, settings: Settings) -> MethodResult:
    from hdclust_gpu.significance.shc import fit_shc

    options, scaling = settings.read_options()
    data.say("Method: SHC, a hierarchical tree cut where SigClust finds no further split.")
    tree = fit_shc(scaling.apply(data, engine), engine, options, settings.seed)
    return MethodResult(tree.labels, splits=tree.splits)


def audit_by_sigclust(data: Data, engine: Engine, settings: Settings) -> MethodResult:
    from hdclust_gpu.significance.audit import audit_codes

    (options, scaling), (codes, names) = settings.read_options(), _given_codes(data)
    data.say(
        f"Joined the {count(len(names), 'given cluster')} into a tree; SigClust tests it from the "
        "root on all features, and what is not supported is merged."
    )
    tree = audit_codes(scaling.apply(data, engine), engine, options, settings.seed, codes)
    return MethodResult(tree.labels, splits=tree.splits)
