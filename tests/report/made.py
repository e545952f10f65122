"""Findings of any shape, made directly, so that the report is tested apart from the methods."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hdclust_gpu.findings import Evidence, Findings, Sketch, Split
from hdclust_gpu.labels import draw_from_groups

SIGCLUST = "SigClust on all features"
ROTATION = "rotation test and valley test"
AWKWARD_NAMES = [
    "<script>alert(1)</script>",
    "=1+1",
    "[red]",
    "$x_$",
    '"><img src=x>',
    "a\x1b[31m\x00\u202eb",
    "\u7d30\u80de \u0433\u0435\u043d \u05d2\u05df",
    "{{ 7*7 }} &amp;",
    "W" * 3000,
    "_\udc80",
]


def split(left, right, pvalue=0.001, *, parent=-1, test=SIGCLUST, sizes=(30, 20), **fields):
    fields = {
        "verdict": "significant" if pvalue <= 0.05 else "not significant",
        "statistic": 0.6 if pvalue <= 0.05 else 0.8,
        "n_tested": sum(sizes),
        "null_distribution": np.random.default_rng(0).normal(0.8, 0.02, 200),
        "details": {"covariance": "soft"} if test == SIGCLUST else {},
        **fields,
    }
    return Split(parent, left, right, sizes, test=test, pvalue=pvalue, cutoff=0.05, **fields)


def chain(sizes, test):
    """Significant splits that peel off one cluster at a time."""
    k = len(sizes)
    return tuple(
        split(
            (c,),
            tuple(range(c + 1, k)),
            parent=c - 1,
            test=test,
            sizes=(sizes[c], sum(sizes[c + 1 :])),
            features=(0,),
        )
        for c in range(k - 1)
    )


def findings(sizes=(30, 20, 10), n_features=50, *, n_noise=0, method="rotation", **fields):
    """Cluster c is raised in the features c, c + K, ... among the first 60."""
    rng, k = np.random.default_rng(0), len(sizes)
    labels = rng.permutation(np.repeat(np.arange(-1, k), [n_noise, *sizes]))
    names = np.array([f"g{j}" for j in range(n_features)], dtype=object)
    kept, shown = draw_from_groups(labels, 5000, 40, 0), np.arange(min(n_features, 60))
    values = rng.normal(size=(len(kept), len(shown))) + 4 * (
        labels[kept, None] == shown % max(k, 1)
    )
    vectors, singular, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    points = np.pad(vectors * singular, ((0, 0), (0, 1)))[:, :2]
    # A stand-in for the map, whose own tests are elsewhere: the clusters on a spiral.
    turn = labels[kept] + 1.0
    places = 7 * turn**0.5 * np.array([np.cos(2.4 * turn), np.sin(2.4 * turn)])
    places = places.T + rng.normal(size=(len(kept), 2))
    scores = np.sort(rng.gamma(4, 0.2, n_features))[::-1]
    markers = [(c, names[j % n_features], 2.0, np.nan) for c in range(k) for j in (c, c + k)] * (
        k > 1
    )
    test = ROTATION if method == "rotation" else SIGCLUST
    made = Findings(
        task="run",
        method=method,
        samples=pd.DataFrame({"sample": np.arange(len(labels)).astype(str), "cluster": labels}),
        features=pd.DataFrame(
            {"feature": names, "score": scores, "selected": np.arange(n_features) < 6, "reason": ""}
        ).assign(qvalue=np.nan),
        score="KS",
        threshold=None if method == "rotation" else scores[:6].min(),
        tests=() if method in ("scamp", "spc", "isspc", "ks") else chain(sizes, test),
        markers=pd.DataFrame(markers, columns=["cluster", "feature", "effect", "qvalue"]),
        cluster_names=(),
        steps=("Took log2(1 + x) of the values.",),
        cautions=(),
        record={
            "settings": {
                "alpha": 0.05,
                "n_clusters": k if method == "ifpca" else None,
                "options": {},
            },
            "transform": {"kind": "log"},
            "seed": 0,
            "input": None,
            "details": {},
        },
        sketch=Sketch(kept, shown, values, points, saved_tsne=places),
    )
    return replace(made, **fields)


def hierarchy(sizes=(40, 30, 20, 10), homes=(0, 1, 0, 2), verdicts=(), n_features=50):
    """Subcluster s has `sizes[s]` samples and lies in cluster `homes[s]`.

    Clusters are peeled off one at a time, and so are the subclusters of each. `verdicts` replace
    those of the first boundaries.
    """
    flat, homes, tests = findings(sizes, n_features), np.array(homes), []
    verdicts, rng = list(verdicts), np.random.default_rng(0)

    def divide(members, parent):
        apart = len(set(homes[members])) > 1
        left = members[homes[members] == homes[members].min()] if apart else members[:1]
        right = np.setdiff1d(members, left)
        if not len(right):
            return
        n_left, n_right = (int(np.take(sizes, side).sum()) for side in (left, right))
        separation = 7.0 + len(tests) if apart else 2.5
        edges = np.linspace(-3, separation + 3, 31)
        counts = [
            np.histogram(rng.normal(*side), edges)[0]
            for side in ((0, 1, n_left), (separation, 1, n_right))
        ]
        clusters = [tuple(np.unique(homes[side]).tolist()) for side in (left, right)]
        tests.append(
            split(
                clusters[0],
                clusters[1] * apart,
                4e-10,
                parent=parent,
                test=ROTATION,
                sizes=(n_left, n_right),
                verdict=verdicts.pop(0) if verdicts else "significant" if apart else "overlapping",
                null_distribution=rng.normal(0.8, 0.02, 19),
                left_subclusters=tuple(left.tolist()),
                right_subclusters=tuple(right.tolist()),
                separation=separation,
                stability=1.0 if apart else 0.8,
                histogram=np.array([(edges[1:] + edges[:-1]) / 2, *counts]),
            )
        )
        place = len(tests) - 1
        divide(left, place)
        divide(right, place)

    divide(np.arange(len(sizes)), -1)
    markers = flat.markers.assign(qvalue=np.resize([1e-9, 0.012], len(flat.markers)))
    coarse = markers.assign(cluster=homes[markers["cluster"]]).sort_values("cluster", kind="stable")
    return replace(
        flat,
        method="hierarchy",
        samples=flat.samples.assign(cluster=homes[flat.labels], subcluster=flat.labels),
        features=flat.features.assign(qvalue=np.where(flat.features["selected"], 0.001, 0.5)),
        score="separation",
        tests=tuple(tests),
        markers=coarse[: len(coarse) * bool(homes.any())],
        subcluster_markers=markers.rename(columns={"cluster": "subcluster"}),
    )


def with_support(found, clusters, subclusters=None):
    """Each group is nearest to the next, 4 standard deviations away."""

    def evidence(support):
        nearest = np.roll(np.arange(len(support)), -1) if len(support) > 1 else np.array([-1])
        return Evidence(np.array(support, float), nearest, np.where(nearest < 0, np.nan, 4.0))

    levels = {"cluster": clusters, "subcluster": subclusters or clusters}
    return replace(found, evidence={level: evidence(each) for level, each in levels.items()})


def with_columns(found, **columns):
    return replace(found, samples=found.samples.assign(**columns))


def with_record(found, **entries):
    return replace(found, record=found.record | entries)


def awkward():
    """A result with every section, and an awkward name in every place that holds one."""
    names = np.array(AWKWARD_NAMES, dtype=object)
    found = findings(n_features=len(names), method="ifpca")
    labels = pd.Series(names[np.arange(len(found.labels)) % len(names)], dtype=object)
    found = with_columns(
        found, sample=labels, known=labels, given=labels, file=labels, confidence=0.5
    )
    found = with_record(found, input={"name": names[0]}, agreement={"ari": 0.5, "n_compared": 60})
    renamed = dict(zip(found.features["feature"], names, strict=True))
    return replace(
        found,
        features=found.features.assign(feature=pd.Series(names, dtype=object)),
        markers=found.markers.assign(feature=found.markers["feature"].map(renamed)),
        cluster_names=tuple(names[[0, 3, 8]]),
        steps=tuple(names),
        cautions=tuple(names[:8]),
    )


def large(scale=20_000):
    """Over 100,000 samples in 25 clusters and 40 subclusters, from 12 files."""
    sizes = [int(scale * 0.82**subcluster) + 5 for subcluster in range(40)]
    found = hierarchy(sizes, np.r_[:25, :15], n_features=30_000)
    tubes = np.array([f"tube {number}" for number in range(12)], dtype=object)
    files = tubes[np.random.default_rng(0).binomial(11, 0.3 + 0.1 * (found.labels % 5))]
    found = with_support(found, np.linspace(1, 0.5, 25), list(np.linspace(1, 0.2, 40)))
    return with_columns(found, known=found.labels // 2, file=files)


def one_cluster(pvalue=0.4, **fields):
    return findings((60,), tests=(split((0,), (), pvalue, test=ROTATION, **fields),))


def screening(**fields):
    return findings((60,), method="ks", task="screen", **fields)
