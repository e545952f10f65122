"""The default run on many cells, beside scanpy and FlowSOM.

Run `python -m bench.atlas [types|scanpy|growth|audit|threads|cytometry|million|compile]`; with no
part, all of them. Each timing runs in a process of its own, after a small run that loads its code.
"""

import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

import hdclust_gpu as hd
from bench.accuracy import components, leiden
from bench.common import print_table
from bench.labelled import load
from bench.reruns import FOUND, f1_table

N_CELLS, RARE_CELLS = 50_000, 100
_BLOCK = 200  # Cells that are drawn at once.


def draw_cells(n_cells: int, n_rare: int, seed: int = 0) -> tuple[sparse.csr_array, np.ndarray]:
    """Draw counts from the ten types of zheng_sorted, at its cells' depths. Type 0 is rare.

    Within a type, three factors move the genes together, by a fifth of their level each.
    """
    rng, real = np.random.default_rng(seed), load("zheng_sorted")
    factors = np.random.default_rng(0)  # The same for every seed.
    names = sorted(set(real.classes), key=lambda name: "CD34" not in name)
    shares = np.array([np.mean(real.classes == name) for name in names[1:]])
    sizes = [n_rare, *rng.multinomial(n_cells - n_rare, shares / shares.sum())]
    parts = []
    for name, size in zip(names, sizes, strict=True):
        own = real.X[real.classes == name]
        level, depths = np.asarray(own.sum(axis=0)).ravel(), np.asarray(own.sum(axis=1)).ravel()
        loadings = factors.normal(0, 0.4, (3, len(level)))
        molecules = np.repeat(np.arange(len(level)), level.astype(np.int64))
        for block in np.array_split(np.arange(size), -(-size // _BLOCK)):
            # Molecules are drawn at the type's levels, twice too many, and each is kept by a
            # chance that follows its gene's loadings and its cell's factors.
            totals, states = rng.choice(depths, len(block)), rng.standard_normal((len(block), 3))
            cells = np.repeat(np.arange(len(block)), 2 * totals.astype(np.int64))
            genes = rng.choice(molecules, len(cells))
            chances = 1 / (1 + np.exp(-(states @ loadings).astype(np.float32)[cells, genes]))
            keys = (cells * len(level) + genes)[rng.random(len(cells), np.float32) < chances]
            keys, counts = np.unique(keys.astype(np.int32), return_counts=True)
            entries = counts.astype(np.float32), np.divmod(keys, len(level))
            parts.append(sparse.csr_array(entries, shape=(len(block), len(level))))
    return sparse.vstack(parts, format="csr"), np.repeat(np.arange(len(names)), sizes)


def draw_tissue(n_cells: int, seed: int = 0) -> tuple[sparse.csr_array, np.ndarray]:
    """Draw counts of 80 types: 5 classes, 4 subclasses of each, and 4 types of each of those.

    Shares fall as 1 / rank. Each class has four gradients, which each move a tenth of the genes.
    """
    rng, n_genes = np.random.default_rng(seed), 6000
    levels = rng.normal(0, 1.6, (1, n_genes))
    for n_children, n_moved, most in ((5, 500, 3.0), (4, 120, 2.5), (4, 30, 2.5)):
        levels = levels.repeat(n_children, axis=0)
        for row in levels:
            signs = rng.choice([1, 1, -1], n_moved)
            row[rng.choice(n_genes, n_moved, replace=False)] += signs * rng.uniform(
                1, most, n_moved
            )
    loadings = rng.normal(0, 0.3, (5, 4, n_genes)) * (rng.random((5, 4, n_genes)) < 0.1)
    shares = rng.permutation(1 / np.arange(1, 81))
    types, parts = rng.choice(80, n_cells, p=shares / shares.sum()), []
    for own in np.array_split(types, -(-n_cells // _BLOCK)):
        states = rng.standard_normal((len(own), 1, 4))
        rates = np.exp(levels[own] + (states @ loadings[own // 16])[:, 0])
        rates *= rng.lognormal(np.log(2500), 0.4, (len(own), 1)) / rates.sum(axis=1, keepdims=True)
        parts.append(sparse.csr_array(rng.poisson(rates).astype(np.float32)))
    return sparse.vstack(parts, format="csr"), types


def tissue() -> None:
    """Count the 80 types that some cluster or subcluster matches with an F1 of 0.8."""

    def row(n_cells: int) -> list[object]:
        X, types = draw_tissue(n_cells)
        start, result = (
            time.process_time(),
            hd.discover(X, random_state=0, n_jobs=1, progress=False),
        )
        seconds, levels = time.process_time() - start, (result.labels, result.subclusters)
        best = np.hstack([f1_table(types, labels, 80) for labels in levels]).max(axis=1)
        found = (best >= FOUND).sum(), result.n_clusters, result.n_subclusters
        return [f"{n_cells:,}", *found, f"{seconds:.0f}"]

    header = ["Cells", "Types found", "Clusters", "Subclusters", "CPU seconds"]
    print_table(header, map(row, (20_000, 80_000)))


def draw_events(n_events: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw 20 populations, of 0.3% to 20%, each on or off in each of 30 transformed markers."""
    rng = np.random.default_rng(0)
    shares = np.geomspace(0.003, 0.2, 20)
    types, on = rng.choice(20, n_events, p=shares / shares.sum()), rng.random((20, 30)) < 0.3
    X = rng.standard_normal((n_events, 30), np.float32) * np.where(on, 0.6, 0.4).astype("f4")[types]
    X += (on * rng.uniform(2, 4, 30)).astype("f4")[types]
    return X, types


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    ari: float
    rare: float  # The Jaccard index of type 0 with the cluster that holds most of it.


def _ours(X: object, types: np.ndarray, **more: object) -> np.ndarray:
    return hd.discover(X, random_state=0, progress=False, **{"n_jobs": 1, **more}).labels


def _audit(X: object, types: np.ndarray) -> np.ndarray:
    given = 3 * types + np.arange(len(types)) % 3
    return hd.audit_clusters(X, given, random_state=0, n_jobs=1, progress=False).labels


def _scanpy(X: object, types: np.ndarray) -> np.ndarray:
    return leiden(components(sparse.csr_matrix(X), "log-counts"), 1.0, 0)


def _flowsom(X: np.ndarray, types: np.ndarray) -> np.ndarray:
    from flowsom.models import FlowSOMEstimator

    return FlowSOMEstimator(n_clusters=20, seed=0).fit_predict(X)


def _kmeans(X: np.ndarray, types: np.ndarray) -> np.ndarray:
    return KMeans(20, n_init=10, random_state=0).fit_predict(X)


def _rare(types: np.ndarray, labels: np.ndarray) -> float:
    found = labels == np.bincount(labels[types == 0]).argmax()
    return (found & (types == 0)).sum() / (found | (types == 0)).sum()


def _work(job: Callable, path: Path, more: dict) -> Run:
    warnings.simplefilter("ignore")
    types = np.load(path)["types"]
    X = np.load(path)["X"] if "X" in np.load(path) else sparse.load_npz(path)
    with threadpool_limits(1):
        some = np.arange(0, len(types), len(types) // 5000)
        job(X[some], types[some], **more)
        start = time.perf_counter()
        labels = job(X, types, **more)
        seconds = time.perf_counter() - start
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20
    return Run(seconds, peak, adjusted_rand_score(types, labels), _rare(types, labels))


@cache
def _stored(n: int, events: bool = False) -> Path:
    path = Path(_SCRATCH.name) / f"{n}-{events}.npz"
    X, types = draw_events(n) if events else draw_cells(n, n * RARE_CELLS // N_CELLS)
    parts = {"X": X} if events else {name: getattr(X, name) for name in _CSR}
    np.savez(path, types=types, **parts)
    return path


@cache
def measure(job: Callable, path: Path, **more: object) -> Run:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_work, job, path, more).result()


def _show(rows: dict[str, Run]) -> None:
    """Print the runs, with the first as the yardstick."""
    unit = next(iter(rows.values())).seconds
    print_table(
        ["Work", "Seconds", "Ratio", "Peak GB", "ARI", "Rare type"],
        (
            [name, f"{run.seconds:.1f}", *(f"{x:.2f}" for x in (run.seconds / unit, *run[1:]))]
            for name, run in rows.items()
        ),
    )


def _beside_ours(name: str, job: Callable, n_cells: int = N_CELLS, **more: object) -> None:
    ours = measure(_ours, _stored(N_CELLS))
    _show({"discover, 50,000 cells": ours, name: measure(job, _stored(n_cells), **more)})


def scanpy() -> None:
    path = _stored(N_CELLS)
    ours = {"discover": measure(_ours, path), "with K": measure(_ours, path, n_clusters=10)}
    _show({"scanpy, 50,000 cells": measure(_scanpy, path), **ours})


def cytometry() -> None:
    path, peer = _stored(1_000_000, True), _flowsom if find_spec("flowsom") else _kmeans
    _show(
        {
            f"{peer.__name__[1:]}, a million events": measure(peer, path),
            "discover": measure(_ours, path),
        }
    )


def _command(*words: object, **environment: str) -> tuple[float, float]:
    """Return the seconds and the peak gigabytes of one `hdclust` command."""
    start, command = time.perf_counter(), [sys.executable, "-m", "hdclust_gpu", *map(str, words)]
    child, peak = psutil.Popen(command, env=os.environ | environment, stdout=subprocess.DEVNULL), 0
    while child.poll() is None:  # The kernel's own figure would include this process, at the fork.
        with suppress(psutil.Error):
            peak = max(peak, child.memory_info().rss)
        time.sleep(0.1)
    if child.returncode:
        raise SystemExit(f"hdclust ended with {child.returncode}.")
    return time.perf_counter() - start, peak / 2**30


def million() -> None:
    import anndata
    import h5py

    path, out = Path(_SCRATCH.name) / "million.h5ad", Path(_SCRATCH.name) / "out"
    n_parts, types = 20, []
    names = pd.DataFrame(index=np.arange(n_parts * N_CELLS).astype(str))
    for seed in range(n_parts):
        X, own = draw_cells(N_CELLS, N_CELLS // 2000, seed)
        X.indptr = X.indptr.astype(np.int64)
        types.append(own)
        with h5py.File(path, "a") as file:
            if seed:
                anndata.io.sparse_dataset(file["X"]).append(X)
            else:
                genes = pd.DataFrame(index=np.arange(X.shape[1]).astype(str))
                anndata.io.write_elem(file, "/", anndata.AnnData(obs=names, var=genes))
                anndata.io.write_elem(file, "X", X)
    seconds, peak = _command("run", path, "-o", out)
    labels, truth = pd.read_csv(out / "labels.csv")["cluster"].to_numpy(), np.concatenate(types)
    run = Run(seconds, peak, adjusted_rand_score(truth, labels), _rare(truth, labels))
    _show({"hdclust run, a million cells, all cores": run})


def first_run() -> None:
    path, out = Path(_SCRATCH.name) / "small.npz", Path(_SCRATCH.name) / "first"
    sparse.save_npz(path, draw_cells(5000, 50)[0])
    place = str(Path(_SCRATCH.name) / "numba")
    cold, warm = (_command("run", path, "-o", out, NUMBA_CACHE_DIR=place)[0] for _ in range(2))
    print(f"The first run spends {cold - warm:.0f} s compiling; the second takes {warm:.0f} s.\n")


_SCRATCH, _CSR = tempfile.TemporaryDirectory(), ("data", "indices", "indptr", "shape", "format")
PARTS = {
    "types": tissue,
    "scanpy": scanpy,
    "growth": partial(_beside_ours, "500,000 cells", _ours, 10 * N_CELLS),
    "audit": partial(_beside_ours, "audit of 30 clusters", _audit),
    "threads": partial(_beside_ours, "two threads", _ours, n_jobs=2),
    "cytometry": cytometry,
    "million": million,
    "compile": first_run,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
