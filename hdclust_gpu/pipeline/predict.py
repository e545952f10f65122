"""A prediction: from a stored result and new samples to their labels and the boundaries' tests."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdclust_gpu.backend import Engine, Matrix, stream
from hdclust_gpu.backend.base import to_host
from hdclust_gpu.backend.matrix.transformed import Transform, transformed
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.errors import InputError, collect_warnings, warn
from hdclust_gpu.findings import MIN_SIZE, Evidence, Findings, Prediction, Sketch, Split
from hdclust_gpu.labels import draw_from_groups, members_of
from hdclust_gpu.pipeline.covariates import as_data_with, describe
from hdclust_gpu.pipeline.data import Data, MethodResult
from hdclust_gpu.pipeline.job import make_record, sample_table
from hdclust_gpu.pipeline.matching import match_features
from hdclust_gpu.pipeline.recipe import Recipe, summarize
from hdclust_gpu.pipeline.result import Result
from hdclust_gpu.pipeline.rule import read_rule
from hdclust_gpu.pipeline.settings import Settings
from hdclust_gpu.pipeline.sketch import LEAST_PER_GROUP, SKETCH_SAMPLES, with_annotations
from hdclust_gpu.prediction.cohort import LEAST_COHORT, Cohort
from hdclust_gpu.prediction.groups import Groups, kept_share
from hdclust_gpu.prediction.replication import Replication
from hdclust_gpu.wording import count, plain, series

_CHUNK = 4096  # Samples whose coordinates are held at once.
_DRAWN = 3000  # Of a batch, to line it up and to find neighbours in.
_LEAST_COMMON = 20  # Or half of the rule's features, if it has few.
#: On the common features, a prediction is refused if it would make this share of the errors of a
#: guess, and warned of if fewer stored samples than the second would keep their cluster.
_USELESS, _DOUBTFUL = 0.7, 0.9
_MOSTLY = 0.5


class _Shared(NamedTuple):
    """The rule on the common features, a `share` of its own. It reads these new `columns`."""

    columns: np.ndarray
    recipe: Recipe
    groups: Groups
    share: float


def _share(stored: Findings, data: Data, places: np.ndarray, engine: Engine) -> _Shared:
    """Narrow the rule to the features at `places`, unless those or their values will not do."""
    needed, look, recipe, whole = read_rule(stored)
    places = places[needed]
    # In the order of the new samples' columns, which is the quickest to read.
    common = np.argsort(places, kind="stable")[np.count_nonzero(places < 0) :]
    columns, within = places[common], np.full(len(needed), -1)
    within[common] = np.arange(len(common))
    rows = np.flatnonzero(within[whole.features] >= 0)
    rows = rows[np.argsort(within[whole.features[rows]])]
    share = f"{len(rows):,} of the {count(len(whole.features), 'feature')} of the stored rule"
    old, new = (
        series(repr(plain(name, 30)) for name in names[:3])
        for names in (stored.features["feature"].to_numpy()[needed], data.feature_names)
    )
    too_few = InputError(
        f"The new samples have {share}, which is too few. The result has features such as {old}, "
        f"and the new samples {new}. Name the features alike and check that samples are in rows "
        "(--samples), or run again on the common features alone."
    )
    if len(rows) < min(_LEAST_COMMON, len(whole.features) / 2):
        raise too_few
    look.check(look.of(data.matrix.subset(features=columns), engine), recipe, len(columns))
    reference = whole.on(rows, bool(recipe.target_total))
    groups = Groups(replace(reference, features=within[reference.features]))
    if len(rows) == len(whole.features):
        data.say(f"The new samples have all {count(len(rows), 'feature')} of the stored rule.")
    else:
        kept, by_guess = kept_share(reference)
        if 1 - kept > _USELESS * (1 - by_guess):
            raise too_few
        (warn if kept < _DOUBTFUL else data.say)(
            f"The new samples have {share}. On those, about {kept:.0%} of the stored samples "
            "would keep their cluster."
        )
    return _Shared(columns, recipe.take(common), groups, len(rows) / len(whole.features))


def _prepared(data: Data, shared: _Shared, engine: Engine) -> tuple[Matrix, np.ndarray]:
    """Return the prepared values, and which samples hold enough to be labelled."""
    raw, recipe = data.matrix, shared.recipe
    raw = raw if len(shared.columns) == raw.shape[1] else raw.subset(features=shared.columns)
    summary = summarize(transformed(raw, Transform(zeros_missing=recipe.zeros_missing)), engine)
    usable = summary.n_missing < raw.shape[1]
    if recipe.target_total:
        usable &= (summary.totals > 0) & (summary.totals >= recipe.min_total)
    how = "as they are" if recipe.kind == "none" else f"under its transform, {recipe.kind!r}"
    data.say(f"Took the values as the stored run did: {how}.")
    if n_missing := int(summary.n_missing.sum()):
        data.say(f"Filled {count(n_missing, 'missing value')} as the stored run would have.")
    if not usable.all():
        data.say(f"Empty or nearly so, and given -1: {count(int((~usable).sum()), 'sample')}.")
    return recipe.apply(raw, engine, summary), usable


class _Labelled(NamedTuple):
    """Each sample's subcluster or -1, its support, and its batch's row of `shifts`."""

    subclusters: np.ndarray
    support: np.ndarray
    batches: np.ndarray
    shifts: np.ndarray
    tests: list[Split]
    verdicts: list[str]


def _batches(data: Data, usable: np.ndarray) -> np.ndarray:
    """Number the batches that are large enough to be lined up from 1, and all others 0."""
    batches = np.zeros(len(usable), np.int64) if data.batches is None else data.batches
    large = np.bincount(batches, usable) >= LEAST_COHORT
    if data.batches is not None and not large.all():
        warn(
            f"{(~large).sum():,} of the {len(large):,} batches have under {LEAST_COHORT} samples, "
            "which is too few to line one up. They were treated as one batch."
        )
    return (large.cumsum() * large)[batches]


def _label(
    stored: Findings,
    data: Data,
    shared: _Shared,
    prepared: Matrix,
    usable: np.ndarray,
    settings: Settings,
    engine: Engine,
) -> _Labelled:
    groups = shared.groups
    reference, batches = groups.reference, _batches(data, usable)
    matrix = prepared.subset(features=reference.features)
    nearest, support = np.zeros(len(usable), np.int64), np.zeros(len(usable))
    known, shifts = usable.copy(), np.zeros((batches.max() + 1, reference.axes.shape[1]))
    replication, n_seen = Replication(groups, stored.tests), 0
    members = [own[usable[own]] for own in members_of(batches)]
    for batch, rows in enumerate(members):
        if not len(rows):
            continue
        drawn = np.sort(stream(0).choice(rows, _DRAWN, False)) if len(rows) > _DRAWN else rows
        points = reference.place(matrix.subset(drawn), engine)
        cohort = Cohort.of(groups, reference.as_new(points)[0], shared.share)
        shifts[batch] = cohort.shift
        for chunk in np.split(rows, range(_CHUNK, len(rows), _CHUNK)):
            if drawn is not rows:
                points = reference.place(matrix.subset(chunk), engine)
            (fit, unlike), (fair, seen) = cohort.label(points), reference.as_new(points)
            unlike, n_seen = unlike & ~seen, n_seen + int(seen.sum())
            nearest[chunk], known[chunk] = reference.subclusters[fit.pieces], ~unlike
            support[chunk] = np.where(unlike, 0.0, fit.support)
            replication.add(fair - cohort.shift, nearest[chunk])
    order = np.concatenate(members)
    tests = replication.tests(nearest[order], known[order], batches[order], settings.alpha)
    if n_seen >= MIN_SIZE:
        warn(
            f"At least {n_seen:,} of these samples were in the stored run. They helped to draw the "
            "boundaries, so leave them out before you trust a replication."
        )
    if n_moved := int(shifts.any(axis=1).sum()):
        whose = "the new samples" if data.batches is None else f"{n_moved:,} of the batches"
        data.say(f"Lined {whose} up with the stored groups, by one shift for all types.")
    if (share := 1 - known.mean()) > _MOSTLY and len(known) >= LEAST_COHORT:
        warn(
            f"{share:.0%} of the samples are unlike any stored group. They may be of new types, or "
            "of a batch that could not be lined up: that takes two stored groups among them. To "
            "tell which, run on old and new samples together, with --adjust-for (adjust_for=)."
        )
    return _Labelled(np.where(known, nearest, -1), support, batches, shifts, *tests)


def _sketch(
    features: np.ndarray, shared: _Shared, prepared: Matrix, found: _Labelled, engine: Engine
) -> Sketch:
    """Take the excerpt for the figures, with those of the new `features` that were read."""
    reference = shared.groups.reference
    samples = draw_from_groups(found.subclusters, SKETCH_SAMPLES, LEAST_PER_GROUP, 0)
    features, prepared = features[np.isin(features, shared.columns)], prepared.subset(samples)
    features = features if len(features) else shared.columns[reference.features[:1]]
    rising, order = np.unique(np.searchsorted(shared.columns, features), return_inverse=True)
    values = to_host(engine.rows(prepared.subset(features=rising), np.float64))[:, order]
    points = reference.place(prepared.subset(features=reference.features), engine)
    points -= found.shifts[found.batches[samples]]
    points -= points.mean(axis=0)
    embedding = points @ np.linalg.eigh(points.T @ points)[1][:, :-3:-1]
    embedding = np.pad(embedding, ((0, 0), (0, 2 - embedding.shape[1])))
    return Sketch(samples, features, values, embedding, points)


def _feature_table(
    stored: Findings, data: Data, places: np.ndarray, shared: _Shared
) -> pd.DataFrame:
    """A row for each new feature, with its stored score. Those in the rule are selected."""
    rows = np.full(len(data.feature_names), -1)
    rows[places[places >= 0]] = np.flatnonzero(places >= 0)
    used = np.zeros(len(rows), bool)
    used[shared.columns[shared.groups.reference.features]] = True
    reasons = stored.features["reason"].to_numpy(object)
    reasons = np.where(reasons == "", "", "left out of the stored run")
    table = pd.DataFrame({"feature": data.feature_names}).assign(
        score=np.append(stored.features["score"], 0.0)[rows],
        selected=used,
        reason=np.append(reasons, "not in the stored result").astype(object)[rows],
    )
    if data.symbols is not None:
        table["symbol"] = data.symbols
    return table.assign(pvalue=np.nan, qvalue=np.nan)


def _markers(stored: Findings, table: pd.DataFrame, data: Data, places: np.ndarray) -> pd.DataFrame:
    """Return those of the stored markers that the new samples have, under their names."""
    own = places[pd.Index(stored.features["feature"], object).get_indexer(table["feature"])]
    names = pd.Series(data.feature_names[own], table.index, object)
    return table.assign(feature=names)[own >= 0].reset_index(drop=True)


def settings_for(stored: Findings, alpha: float | None, adjust_for: str | None) -> Settings:
    """Return the settings of a prediction, or raise if `stored` cannot make one."""
    read_rule(stored)
    alpha = stored.record["settings"]["alpha"] if alpha is None else alpha
    return Settings(stored.record["seed"], "predict", alpha=alpha, adjust_for=adjust_for)


def predict(
    stored: Findings, X: Any, labels: dict[str, Any], alpha: float | None, engine: Engine
) -> Result:
    settings = settings_for(stored, alpha, describe(labels["adjust_for"]))
    with collect_warnings() as cautions:
        data = as_data_with(X, **labels)
    return predict_job(data, settings, engine, cautions, stored)


def predict_job(
    data: Data, settings: Settings, engine: Engine, warned: list[str], stored: Findings
) -> Result:
    """Do the work, as `run_job` does for a run."""
    with collect_warnings() as cautions, single_threaded_libraries():
        # One product with each stored value would not repay a copy to the GPU.
        engine = engine.for_job(data.matrix, 0)
        places = match_features(stored.features, data)
        shared = _share(stored, data, places, engine)
        prepared, usable = _prepared(data, shared, engine)
        found = _label(stored, data, shared, prepared, usable, settings, engine)
        sketch = _sketch(places[stored.sketch.features], shared, prepared, found, engine)

    homes, reference = shared.groups.reference.clusters, shared.groups.reference
    about: dict[str, Any] = {"n_samples": len(stored.samples), "input": stored.record.get("input")}
    about |= {"n_features": len(reference.features), "lined_up": bool(found.shifts.any())}
    labelled = MethodResult(
        np.append(homes, -1)[found.subclusters],
        found.subclusters,
        cluster_names=stored.cluster_names,
        per_sample={"support": found.support},
        details={"stored": about},
    )
    data = replace(data, transform={"kind": shared.recipe.kind})
    return Result(
        task=settings.task,
        method=settings.chosen.name,
        samples=sample_table(data, labelled, settings.chosen.unclustered),
        features=_feature_table(stored, data, places, shared),
        score=stored.score,
        threshold=None,
        tests=tuple(found.tests),
        markers=_markers(stored, stored.markers, data, places),
        cluster_names=stored.cluster_names,
        steps=tuple(data.steps),
        cautions=tuple(dict.fromkeys(warned + cautions)),
        record=make_record(data, settings, labelled, engine),
        sketch=with_annotations(sketch, data.annotations),
        subcluster_markers=_markers(stored, stored.subcluster_markers, data, places),
        evidence={
            level: Evidence(np.nan * each.support, each.nearest, np.nan * each.separation)
            for level, each in stored.evidence.items()
        },
        prediction=Prediction(homes, tuple(found.verdicts)),
    )
