"""Seeded results of every method, as release 0.1.0 gave them. Moving code must not change them.

The groups overlap, so that a small change of an algorithm moves some label. To pin a new case,
run this file as a script on the release, and add its line to pinned.json.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest

import hdclust_gpu as hd

SEEDED = {"random_state": 0, "n_jobs": 1}


def groups(n_samples, n_features, n_markers, shift):
    rng, codes = np.random.default_rng(1), np.arange(n_samples) % 3
    X = rng.normal(size=(n_samples, n_features))
    X[:, :n_markers] += shift * (np.arange(n_markers) % 3 == codes[:, None])
    return X


WIDE, TALL = groups(90, 300, 30, 3.5), groups(450, 6, 6, 4.5)
COUNTS = np.random.default_rng(2).poisson(np.exp(WIDE / 2))
TWO_MODES = groups(600, 600, 30, 4.2)  # Apart enough for some markers to pass, but not all.
GIVEN = np.arange(90) % 6


def digits(labels):
    return " ".join(map(str, labels))


def found(X, n_clusters=None, *, method, **settings):
    result = hd.discover(X, n_clusters, method=method, **settings, **SEEDED)
    pinned = {"labels": digits(result.labels), "pvalues": [s.pvalue for s in result.tests]}
    if method in ("ifpca", "cosci", "scamp"):
        pinned["selected"] = digits(np.flatnonzero(result.features["selected"]))
    return pinned | {"names": "; ".join(result.cluster_names)}


def fitted(estimator, X):
    return {"labels": digits(estimator.fit(X).labels_)}


def screened(selector, X=WIDE):
    selector.fit(X)
    assert 0 < selector.get_support().sum() < X.shape[1]
    return {"scores": selector.scores_[:5], "selected": digits(selector.get_support(indices=True))}


def sigclust():
    result = hd.sigclust(WIDE[:, 27:], n_sim=50, **SEEDED)
    return {"numbers": [result.statistic, result.pvalue, *result.null_distribution[:3]]}


def audited():
    result = hd.audit_clusters(WIDE, GIVEN, covariance="soft", n_sim=100, **SEEDED)
    return {"labels": digits(result.labels), "pvalues": result.nodes["pvalue"].to_numpy(float)}


FEW = {"n_sim": 100}
CASES = {
    "discover-ifpca": lambda: found(WIDE, 4, method="ifpca", options=FEW),
    "discover-ifpca-counts": lambda: found(COUNTS, 3, method="ifpca", options=FEW),
    "discover-ifpca-narrow": lambda: found(TALL, 4, method="ifpca", options=FEW),
    "discover-cosci": lambda: found(WIDE, 4, method="cosci", options=FEW),
    "discover-scamp": lambda: found(TALL, method="scamp", options={"n_iter": 3}),
    "discover-scamp-wide": lambda: found(groups(240, 100, 9, 6.0), method="scamp"),
    "discover-spc": lambda: found(TALL[:150], method="spc"),
    "discover-isspc": lambda: found(TALL, method="isspc"),
    "discover-shc": lambda: found(WIDE, method="shc", options=FEW),
    "COSCI": lambda: screened(hd.COSCI(**SEEDED), TWO_MODES),
    "KSScreen": lambda: screened(hd.KSScreen(n_jobs=1)),
    "DipScreen": lambda: screened(hd.DipScreen(**SEEDED), TWO_MODES),
    "IFPCA": lambda: fitted(hd.IFPCA(4, **SEEDED), WIDE),
    "SCAMP": lambda: fitted(hd.SCAMP(n_iter=3, **SEEDED), TALL),
    "SPC": lambda: fitted(hd.SPC(n_jobs=1), TALL[:150]),
    "ISSPC": lambda: fitted(hd.ISSPC(**SEEDED), TALL),
    "SHC": lambda: fitted(hd.SHC(n_sim=100, **SEEDED), WIDE),
    "sigclust": sigclust,
    "audit_clusters": audited,
}


@pytest.mark.filterwarnings("ignore::hdclust_gpu.HdclustWarning")
@pytest.mark.parametrize("case", CASES)
def test_a_seeded_result_is_the_released_one(case):
    pinned = json.loads(Path(__file__).with_name("pinned.json").read_bytes())[case]
    for name, value in CASES[case]().items():
        if isinstance(value, str):
            assert value == pinned[name], name
        else:
            np.testing.assert_allclose(value, pinned[name], rtol=1e-6, err_msg=name)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    lines = (f'"{case}": {json.dumps(run(), default=list)}' for case, run in CASES.items())
    print("{\n" + ",\n".join(lines) + "\n}")
