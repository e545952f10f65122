"""Raw data of each assay: what its preparation gains and costs, its level, and the cautions.

Run `python -m bench.assays [gains|level|doublets|cautions]`; with no part, all of them.
`--seeds N` sets the runs of `gains` and `--draws N` those of `level`; `--sets NAME,...` narrows it.
"""

import argparse
import time
import warnings
from collections.abc import Callable

import anndata
import numpy as np
from scipy import ndimage, sparse
from sklearn.metrics import adjusted_rand_score

import hdclust_gpu as hd
from bench.common import print_table, shared_data
from bench.labelled import catalogue
from hdclust_gpu.backend import open_engine
from hdclust_gpu.pipeline.data import as_data
from hdclust_gpu.pipeline.preprocess import prepare
from hdclust_gpu.pipeline.settings import Settings

Rng = np.random.Generator
UNSCORED = ("nih3t3", "ercc", "hashed_doublets", "ding_dropseq", "ding_indrops", "zheng_b_cells")


def raw(name: str) -> tuple[anndata.AnnData, np.ndarray]:
    """Return a set as published, gaps included, with its names and batches; and its classes."""
    stored = np.load(next(shared_data().glob(f"*/{name}.npz")))
    if "X" in stored:
        X = stored["X"]
    else:
        arrays = stored["data"], stored["indices"], stored["indptr"]
        X = sparse.csr_matrix(arrays, tuple(stored["shape"]))
    data = anndata.AnnData(X.astype(np.float32))
    if "features" in stored:
        data.var_names = stored["features"].astype(str)
        data.var_names_make_unique()
    if "batch" in stored:
        data.obs["batch"] = stored["batch"]
    if name == "mice_protein":
        data.obs["mouse"] = np.arange(data.n_obs) // 15
    return data, stored.get("labels", np.zeros(data.n_obs))


def discover(X: object, seed: int = 0, **more: object) -> "hd.Result":
    return hd.discover(X, random_state=seed, n_jobs=1, progress=False, **more)


def _dense(X: object) -> np.ndarray:
    return X.toarray() if sparse.issparse(X) else X


def _panel(X: object) -> np.ndarray:
    """The 33 most overdispersed genes, as a designer of a panel might choose."""
    X = _dense(X)
    return X[:, np.argsort(-X.var(axis=0) / (X.mean(axis=0) + 1e-9))[:33]]


#: A set, what is made of it, and the transform that it would get without its own.
GAINS: dict[str, tuple[str, Callable, str]] = {
    "peaks": ("buenrostro", lambda X: X, "log-counts"),
    "binary peaks": ("buenrostro", lambda X: X.sign(), "none"),
    "panel": ("osmfish", lambda X: X, "none"),
    "33 genes of a panel": ("starmap", _panel, "none"),
    "spectra": ("metref", lambda X: X, "none"),
    "abundances": ("hmp", lambda X: _dense(X) / _dense(X).sum(axis=1, keepdims=True), "none"),
    "raw cytometry": ("samusik", lambda X: 5 * np.sinh(X), "none"),
}


def gains(asked: argparse.Namespace) -> None:
    rows = []
    for kind, (name, make, general) in GAINS.items():
        if asked.sets and name not in asked.sets:
            continue
        data, classes = raw(name)
        X, scores, seconds = make(data.X), [], []
        for transform in (general, "auto"):
            start = time.process_time()
            found = [discover(X, seed, transform=transform) for seed in range(asked.seeds)]
            run = (time.process_time() - start) / asked.seeds
            scores.append([adjusted_rand_score(classes, each.subclusters) for each in found])
            start = time.process_time()
            prepare(as_data(X), Settings(0, transform=transform), open_engine("cpu", 1, False))
            seconds.append(time.process_time() - start)
        cells = [f"{np.mean(own):.2f} ({min(own):.2f} to {max(own):.2f})" for own in scores]
        added = f"{(seconds[1] - seconds[0]) / run:.1%}"
        rows.append([kind, name, found[0].record["transform"]["kind"], *cells, added])
    print_table(["Assay", "Set", "Transform", "Without", "With", "Added to a run"], rows)


def _depths(rng: Rng, n_samples: int, spread: float = 0.6) -> np.ndarray:
    return rng.lognormal(0, spread, (n_samples, 1))


def _counts(rng: Rng, n_samples: int, means: np.ndarray) -> np.ndarray:
    noise = rng.gamma(3, 1 / 3, (n_samples, len(means)))
    return rng.poisson(_depths(rng, n_samples) * means * noise)


def _peaks(rng: Rng, binary: bool = False) -> anndata.AnnData:
    X = rng.poisson(_depths(rng, 300, 0.8) * rng.lognormal(-2.8, 0.7, 3000))
    data = anndata.AnnData(sparse.csr_matrix(np.sign(X) if binary else X))
    data.var_names = [f"chr1:{1000 * place}-{1000 * place + 500}" for place in range(1, 3001)]
    return data


def _abundances(rng: Rng) -> np.ndarray:
    X = _counts(rng, 150, rng.lognormal(-2, 2.5, 500))
    return X / X.sum(axis=1, keepdims=True)


def _spectra(rng: Rng, gradient: float = 0.0) -> np.ndarray:
    """Eighty compounds of three peaks each, on a broad background, in samples of any dilution."""
    peaks = np.zeros((80, 400))
    peaks[np.repeat(np.arange(80), 3), rng.integers(0, 400, 240)] = rng.lognormal(2, 1.5, 240)
    logs = rng.normal(0, 0.7, (150, 80)) + gradient * rng.normal(size=(150, 1)) * rng.normal(
        size=80
    )
    X = np.exp(logs) @ ndimage.gaussian_filter1d(peaks, 1.5)
    return _depths(rng, 150, 0.3) * (X + 0.2 * rng.lognormal(0, 0.3, X.shape))


def _proteins(rng: Rng, gradient: float = 0.0, depths: tuple[float, ...] = ()) -> np.ndarray:
    """Runs that lose their faint proteins, each at its own limit or at one of `depths`."""
    logs = rng.normal(25, 2, 600) + rng.normal(0, 0.5, (60, 600))
    logs += gradient * rng.normal(size=(60, 1)) * rng.normal(size=600)
    limits = rng.choice(depths, (60, 1)) if depths else rng.normal(22.5, 0.7, (60, 1))
    return np.where(logs + rng.normal(0, 0.3, logs.shape) > limits, 2**logs, 0)


def _events(rng: Rng) -> anndata.AnnData:
    X = _counts(rng, 800, rng.lognormal(2, 1.5, 20))
    data = anndata.AnnData(np.maximum(X - rng.random(X.shape), 0))
    data.var["channel"] = [f"Nd{141 + place}Di" for place in range(20)]
    return data


def _droplets(rng: Rng) -> sparse.csr_matrix:
    means = rng.lognormal(0, 1.3, 500)
    empty = rng.poisson(rng.lognormal(-5, 1, (2000, 1)) * means)
    return sparse.csr_matrix(np.vstack([_counts(rng, 150, means), empty]))


POPULATIONS: dict[str, Callable[[Rng], object]] = {
    "peaks": _peaks,
    "binary peaks": lambda rng: _peaks(rng, True),
    "panel": lambda rng: _counts(rng, 600, rng.lognormal(1, 1, 33)),
    "abundances": _abundances,
    "spectra": _spectra,
    "spectra along a gradient": lambda rng: _spectra(rng, 0.7),
    "zeros for missing": _proteins,
    "the same, at two depths": lambda rng: _proteins(rng, depths=(22, 23.5)),
    "the same, along a gradient": lambda rng: _proteins(rng, 0.7),
    "raw cytometry": _events,
    "cells among droplets": _droplets,
}


def level(asked: argparse.Namespace) -> None:
    rows = []
    for name, draw in POPULATIONS.items():
        if asked.sets and name not in asked.sets:
            continue
        found = [discover(draw(np.random.default_rng(seed)), seed) for seed in range(asked.draws)]
        kinds = ", ".join(sorted({each.record["transform"]["kind"] for each in found}))
        split = [(each.n_clusters > 1, each.n_subclusters > 1) for each in found]
        rows.append([name, kinds, *(f"{n} of {asked.draws}" for n in np.sum(split, axis=0))])
    print_table(["One population", "Transform", "Split in clusters", "In subclusters"], rows)


def doublets(asked: argparse.Namespace) -> None:
    """Add sums of cells of the three largest classes, 4% for each pair."""
    rows = []
    for name in asked.sets or ("hashed_lines", "moncada", "baron_human", "zheng_8"):
        (data, classes), rng = raw(name), np.random.default_rng(0)
        X, (names, sizes) = sparse.csr_matrix(data.X), np.unique(classes, return_counts=True)
        cells = [np.flatnonzero(classes == each) for each in names[np.argsort(-sizes)[:3]]]
        first, second = (
            np.concatenate([rng.choice(cells[place], len(classes) // 25) for place in places])
            for places in ((0, 0, 1), (1, 2, 2))
        )
        found = discover(sparse.vstack([X, X[first] + X[second]], format="csr"))
        planted = np.arange(len(found.labels)) >= X.shape[0]
        formed = np.bincount(found.subclusters, planted) > np.bincount(found.subclusters) / 2
        named = found.cluster_table["artefact"].str.contains("doublets").to_numpy()[-len(formed) :]
        rows.append([name, *map(str, map(np.sum, (formed, formed & named, ~formed & named)))])
    print_table(["Set", "Groups of doublets", "Named", "Others named"], rows)


def cautions(asked: argparse.Namespace) -> None:
    for name in asked.sets or [*catalogue().index, *UNSCORED]:
        data, classes = raw(name)
        found = discover(data)
        scores = (adjusted_rand_score(classes, each) for each in (found.labels, found.subclusters))
        print(name, found.record["transform"]["assay"], *(f"{s:.3f}" for s in scores), sep=", ")
        print("".join(f"    {caution}\n" for caution in found.cautions), end="", flush=True)


PARTS = {"gains": gains, "level": level, "doublets": doublets, "cautions": cautions}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--sets", type=lambda text: text.split(","), default=[])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        PARTS[part](arguments)
