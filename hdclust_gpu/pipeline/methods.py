"""Each method behind one signature, and the choice among them.

A method's module is imported when it is used: together they take longer to load than a small
job takes to run.
"""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from hdclust_gpu.backend import Array, Backend, FeatureBlock, Matrix
from hdclust_gpu.backend.kernels.sort import sort_rows
from hdclust_gpu.backend.matrix import Standardized
from hdclust_gpu.errors import InputError, warn
from hdclust_gpu.labels import encode_labels
from hdclust_gpu.pipeline.outcome import NARROW, TREE_OPTIONS, Outcome, Work
from hdclust_gpu.pipeline.screened import cluster_with_count, screen_features
from hdclust_gpu.pipeline.settings import DEFAULT_ALPHA
from hdclust_gpu.report.text import count
from hdclust_gpu.screening.ks import KSOptions, ks_pvalues, screen_ks
from hdclust_gpu.screening.selection import Selection
from hdclust_gpu.significance.profiles import cluster_profiles

_TALL = 500
_MANY_LEVELS = 30
_UNEQUAL_SPREADS = 10


def _every_feature(work: Work) -> Selection:
    """KS scores, for a method that does not screen."""
    found = screen_ks(work.matrix, work.engine, KSOptions(0.0, None))
    return replace(found, threshold=np.inf, rule="all")


def _spreads(work: Work) -> np.ndarray:
    together = np.zeros(work.matrix.shape[0], np.int64)
    return cluster_profiles(work.matrix, together, work.engine).deviations


def _for_distances(work: Work, options: dict[str, Any]) -> Matrix:
    """The matrix for SigClust, which weighs each feature by its variance."""
    if options["standardize"] not in (True, False):
        raise InputError(
            f"standardize must be true or false, but it is {options['standardize']!r}."
        )
    if options["standardize"]:
        work.say("Standardised the features.")
        return Standardized(work.matrix)
    if work.matrix.shape[1] <= NARROW and (s := _spreads(work)).max() > _UNEQUAL_SPREADS * s.min():
        warn(
            f"The features' spreads differ {s.max() / s.min():,.0f}-fold, so the test sees mainly "
            f"{work.feature_names[s.argmax()]!r}. --option standardize=true weighs them equally."
        )
    return work.matrix


def _rotation(work: Work, method: str) -> Outcome:
    from hdclust_gpu.clustering.divisive import find_clusters

    settings = work.settings
    options = settings.with_options(method)
    work.say(
        "Method: split while a rotation test, which allows for feature selection, finds groups."
    )
    found = find_clusters(work.matrix, work.engine, alpha=settings.alpha, seed=settings.seed)
    pvalues = ks_pvalues(found.scores, work.matrix.shape[0], None)
    selection = Selection(found.scores, pvalues, found.support, np.inf, "all")
    return Outcome(method, found.labels, "KS", selection, options, tuple(found.splits))


def _scamp(work: Work, method: str) -> Outcome:
    from hdclust_gpu.clustering.scamp.estimator import ScampOptions, fit_scamp
    from hdclust_gpu.clustering.scamp.wide import is_wide, narrow

    matrix, names, seed = work.matrix, list(work.feature_names), work.settings.seed
    ScampOptions(
        **work.settings.with_options(method, **asdict(ScampOptions()))
    )  # Before the long work.
    narrowed = narrow(matrix, work.engine, names, seed) if is_wide(*matrix.shape) else None
    if narrowed is not None:
        matrix, names = narrowed.matrix, narrowed.names
        work.say(narrowed.step)
    options = work.settings.with_options(
        method, **asdict(narrowed.options if narrowed else ScampOptions())
    )
    work.say("Method: SCAMP, which cuts features at their valleys and names each cluster.")
    found = fit_scamp(matrix, work.engine, ScampOptions(**options), seed, names)

    used = np.array([len(cuts) > 0 for cuts in found.boundaries])
    boundaries = {found.features[j]: found.boundaries[j] for j in np.flatnonzero(used)}
    scored = found.dips, found.pvalues, used
    if narrowed is not None:
        scored = narrowed.dips.statistic, narrowed.dips.pvalue, narrowed.support
    return Outcome(
        method,
        found.labels,
        "dip",
        Selection(*scored, np.inf, "all"),
        options,
        cluster_names=found.names,
        per_sample={
            "name": np.array([*found.names, "uncertain"], dtype=object)[found.labels],
            "confidence": found.confidence,
        },
        details={"doubtful_share": found.doubtful_share, "boundaries": boundaries},
    )


def _spc(work: Work, method: str) -> Outcome:
    from hdclust_gpu.clustering.spc import ISSPCOptions, SPCOptions, fit_isspc, fit_spc

    matrix, engine = work.matrix, work.engine
    spreads = _spreads(work)
    kind, fit = (SPCOptions, fit_spc) if method == "spc" else (ISSPCOptions, fit_isspc)
    defaults = asdict(kind(standardize=bool(spreads.max() > _UNEQUAL_SPREADS * spreads.min())))
    options = work.settings.with_options(method, **defaults)
    if options["standardize"] and defaults["standardize"]:
        work.say(f"Standardised the features, whose spreads differ over {_UNEQUAL_SPREADS}-fold.")
    work.say(f"Method: {method.upper()}, which finds tight clusters and calls the rest noise.")
    chosen = kind(**options)
    found = fit(matrix, engine, chosen, work.settings.seed)
    return Outcome(
        method,
        found.labels,
        "KS",
        _every_feature(work),
        options,
        per_sample={"noise": found.noise} if chosen.assign_noise else {},
        details={"noise_share": found.noise_share},
    )


def _shc(work: Work, method: str) -> Outcome:
    from hdclust_gpu.significance.shc import SHCOptions, fit_shc

    defaults = {"linkage": "ward", "metric": "euclidean", "min_size": SHCOptions.min_size}
    options = work.settings.with_options(method, **defaults, standardize=False, **TREE_OPTIONS)
    work.say("Method: SHC, a hierarchical tree cut where SigClust finds no further split.")
    own = {name: value for name, value in options.items() if name != "standardize"}
    chosen = SHCOptions(work.settings.alpha, **own)
    tree = fit_shc(_for_distances(work, options), work.engine, chosen, work.settings.seed)
    return Outcome(method, tree.labels, "KS", _every_feature(work), options, tree.splits)


def _audit(work: Work, method: str) -> Outcome:
    from hdclust_gpu.significance.audit import audit_codes

    options = work.settings.with_options(method, standardize=False, **TREE_OPTIONS)
    assert work.given is not None
    codes, names = encode_labels(np.where(pd.isna(work.given), -1, work.given), noise=True)
    work.say(
        f"Joined the {count(len(names), 'given cluster')} into a tree; SigClust tests it from the "
        "root on all features, and what is not supported is merged."
    )
    tree = audit_codes(
        _for_distances(work, options),
        work.engine,
        work.tree_test(options),
        work.settings.seed,
        codes,
    )
    return Outcome(method, tree.labels, "KS", _every_feature(work), options, tree.splits)


def _count_distinct(backend: Backend, block: FeatureBlock) -> Array:
    rows = sort_rows(block.values)
    return 1 + (rows[:, 1:] != rows[:, :-1]).sum(axis=1)


def _choose(work: Work) -> str:
    """Pick a method by the shape of the data, and say why."""
    from hdclust_gpu.screening.dip import feature_dips

    (n_samples, n_features), settings = work.matrix.shape, work.settings
    if settings.n_clusters is not None:
        return "ifpca"
    if n_features > NARROW or n_samples < _TALL or work.counts is not None:
        shape = "wide" if n_features > NARROW else "small" if n_samples < _TALL else "counts"
        work.say(f"The data is {shape}, which suits the rotation test. (--method overrides this.)")
        return "rotation"
    # SCAMP tests nothing, and would cut up flat noise; so it needs firm evidence of a valley.
    pvalues = feature_dips(work.matrix, work.engine, "spread", settings.seed).pvalue
    # A few equally common levels, as in ratings, are multimodal even with their ties spread.
    fine = work.engine.map_features(_count_distinct, work.matrix) >= _MANY_LEVELS
    multimodal = np.min(pvalues, where=fine, initial=1) * n_features <= settings.alpha / 10
    work.say(
        f"The data is tall and narrow, and {'some' if multimodal else 'no'} feature is clearly "
        f"multimodal, which suits {'SCAMP' if multimodal else 'the rotation test'}. "
        "(--method overrides this.)"
    )
    return "scamp" if multimodal else "rotation"


_METHODS: dict[str, Callable[[Work, str], Outcome]] = {
    "rotation": _rotation,
    "ifpca": cluster_with_count,
    "cosci": cluster_with_count,
    "scamp": _scamp,
    "spc": _spc,
    "isspc": _spc,
    "shc": _shc,
    "audit": _audit,
}


def apply(work: Work) -> Outcome:
    method = _choose(work) if work.settings.method == "auto" else work.settings.method
    if method in ("scamp", "spc", "isspc") and work.settings.alpha != DEFAULT_ALPHA:
        warn(f"The method {method!r} tests no split, so it did not use alpha.")
    return (screen_features if work.settings.task == "screen" else _METHODS[method])(work, method)
