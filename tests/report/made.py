"""Findings of any shape, made directly, so that the report is tested apart from the methods."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hdclust_gpu.findings import Findings, Sketch, Split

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
        "details": {"covariance": "soft"},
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
    kept, shown = np.arange(min(len(labels), 5000)), np.arange(min(n_features, 60))
    values = rng.normal(size=(len(kept), len(shown))) + 4 * (
        labels[kept, None] == shown % max(k, 1)
    )
    vectors, singular, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    points = np.pad(vectors * singular, ((0, 0), (0, 1)))[:, :2]
    scores = np.sort(rng.gamma(4, 0.2, n_features))[::-1]
    markers = [(c, names[j % n_features], 2.0) for c in range(k) for j in (c, c + k)] * (k > 1)
    test = ROTATION if method == "rotation" else SIGCLUST
    made = Findings(
        task="run",
        method=method,
        samples=pd.DataFrame({"sample": np.arange(len(labels)).astype(str), "cluster": labels}),
        features=pd.DataFrame(
            {"feature": names, "score": scores, "selected": np.arange(n_features) < 6, "reason": ""}
        ),
        score="KS",
        threshold=None if method == "rotation" else scores[:6].min(),
        tests=() if method in ("scamp", "spc", "isspc", "ks") else chain(sizes, test),
        markers=pd.DataFrame(markers, columns=["cluster", "feature", "effect"]),
        cluster_names=(),
        steps=("Took log2(1 + x) of the values.",),
        cautions=(),
        record={
            "settings": {"alpha": 0.05, "options": {}},
            "transform": {"kind": "log"},
            "seed": 0,
            "input": None,
            "details": {},
        },
        sketch=Sketch(kept, shown, values, points),
    )
    return replace(made, **fields)


def with_columns(found, **columns):
    return replace(found, samples=found.samples.assign(**columns))


def with_record(found, **entries):
    return replace(found, record=found.record | entries)


def awkward():
    """A result with every section, and an awkward name in every place that holds one."""
    names = np.array(AWKWARD_NAMES, dtype=object)
    found = findings(n_features=len(names), method="ifpca")
    labels = pd.Series(names[np.arange(len(found.labels)) % len(names)], dtype=object)
    found = with_columns(found, known=labels, given=labels, confidence=0.5)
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


def large():
    """Over 100,000 samples in 35 clusters, with 30,000 features."""
    sizes = [int(20_000 * 0.8**cluster) + 5 for cluster in range(35)]
    found = findings(sizes, 30_000, method="shc", n_noise=500)
    return with_columns(found, known=found.labels // 2)


def one_cluster(pvalue=0.4, **fields):
    return findings((60,), tests=(split((0,), (), pvalue, test=ROTATION, **fields),))


def screening(**fields):
    return findings((60,), method="ks", task="screen", **fields)
