"""`hdclust doctor --benchmark`: whole jobs on both backends, timed and compared."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import hdclust_gpu as hd
from hdclust_gpu.backend.cuda.probe import describe_error
from hdclust_gpu.backend.resources import usable_cores
from hdclust_gpu.datasets import make_planted
from hdclust_gpu.labels import adjusted_rand


@dataclass(frozen=True)
class Job:
    """`compare` gets the results of `run` on the CPU and the GPU, and says how they agree."""

    name: str
    shape: tuple[int, int]
    make: Callable[[int, int], Any]
    run: Callable[[Any, str], Any]
    compare: Callable[[Any, Any], tuple[bool, str]]


def make_cells(n_cells: int, n_genes: int) -> Any:
    """Return counts of eight clear cell types at uneven depth, as float32 CSR, a tenth stored.

    Within the types, one programme of genes varies by degrees, so that there are gradients too.
    """
    from scipy import sparse

    rng, parts = np.random.default_rng(0), []
    rates, own = rng.lognormal(-3.2, 1.4, n_genes), np.zeros((9, n_genes))
    for row in own:
        row[rng.choice(n_genes, min(40, n_genes // 8), replace=False)] = 2.0
    types = rng.choice(8, n_cells, p=np.arange(2, 10) / 44)
    for some in np.array_split(types, 1 + n_cells // 1000):
        levels, depths = rng.beta(1, 3, (len(some), 1)), rng.lognormal(0, 0.3, (len(some), 1))
        counts = rng.poisson((rates + own[some] + levels * own[8]) * depths)
        parts.append(sparse.csr_array(counts.astype(np.float32)))
    return sparse.vstack(parts, format="csr")


def make_groups(n_samples: int, n_features: int) -> np.ndarray:
    """Return three clear groups in Gaussian noise."""
    sizes = n_samples - 2 * (n_samples // 3), n_samples // 3, n_samples // 3
    return make_planted(sizes, n_features, min(50, n_features // 3), 4.0, random_state=0)[0]


def _same_clusters(cpu: Any, gpu: Any) -> tuple[bool, str]:
    index = adjusted_rand(cpu.labels, gpu.labels)
    # Rounding may move a few samples that lie on a boundary.
    return index > 0.99, f"{cpu.n_clusters} and {gpu.n_clusters} clusters, ARI {index:.4f}"


def _same_test(cpu: Any, gpu: Any) -> tuple[bool, str]:
    from scipy.stats import ks_2samp

    gap = abs(cpu.statistic - gpu.statistic)
    # The backends have different generators, so their replicates agree in law only.
    pvalue = ks_2samp(cpu.null_distribution, gpu.null_distribution).pvalue
    return gap < 1e-4 and pvalue > 1e-4, f"indices {gap:.0e} apart, nulls alike at p = {pvalue:.2g}"


def _same_scores(cpu: np.ndarray, gpu: np.ndarray) -> tuple[bool, str]:
    gap = np.abs(cpu - gpu).max()
    return gap < 1e-9, f"scores {gap:.0e} apart"


def _seeded(name: str) -> Callable[[Any, str], Any]:
    return lambda X, backend: getattr(hd, name)(X, backend=backend, random_state=0, progress=False)


def _scores(name: str) -> Callable[[Any, str], Any]:
    return lambda X, backend: getattr(hd, name)(X, backend=backend, progress=False)


def _dips(X: Any, backend: str) -> np.ndarray:
    return _seeded("dip_test")(X, backend).statistic


JOBS = (
    Job("discover, sparse counts", (50_000, 5000), make_cells, _seeded("discover"), _same_clusters),
    Job("discover, dense", (500, 5000), make_groups, _seeded("discover"), _same_clusters),
    Job("sigclust", (1000, 2000), make_groups, _seeded("sigclust"), _same_test),
    Job("cosci_scores", (2000, 20_000), make_groups, _scores("cosci_scores"), _same_scores),
    Job("ks_scores", (2000, 20_000), make_groups, _scores("ks_scores"), _same_scores),
    Job("dip_test", (2000, 20_000), make_groups, _dips, _same_scores),
)


def _timed(job: Job, X: Any, backend: str) -> tuple[Any, float, str]:
    """Run twice, since CuPy compiles anew for some shapes; return the second time, and both.

    Results are on the host, so the device has finished when a call returns.
    """
    seconds = []
    for _ in range(2):
        started = time.perf_counter()
        found = job.run(X, backend)
        seconds.append(time.perf_counter() - started)
    return found, seconds[1], f"{seconds[1]:.2f} ({seconds[0]:.2f})"


def _cells(job: Job, has_gpu: bool) -> tuple[bool, list[str]]:
    X = job.make(*job.shape)
    with warnings.catch_warnings(record=True) as on_cpu:
        expected, cpu_seconds, cpu_times = _timed(job, X, "cpu")
    if not has_gpu:
        return True, [cpu_times, "-", "-", "-"]
    with warnings.catch_warnings(record=True) as on_gpu:
        found, gpu_seconds, gpu_times = _timed(job, X, "gpu")
    agree, words = job.compare(expected, found)
    # Such as that a step fell back to the CPU, without which the time would mislead.
    news = {str(w.message) for w in on_gpu} - {str(w.message) for w in on_cpu}
    times = cpu_times, gpu_times, f"{cpu_seconds / gpu_seconds:.1f}"
    return agree, [*times, "; ".join([f"{'ok' if agree else 'FAILED'}: {words}", *sorted(news)])]


def run_benchmark(has_gpu: bool) -> Iterator[tuple[bool, str]]:
    """Yield the lines of a Markdown table as they are known, each with whether all is well."""
    yield True, "Each job runs twice. In brackets is the first run, which includes compiling.\n"
    yield True, f"| Job | Size | CPU, {usable_cores()} cores (s) | GPU (s) | Ratio | Agreement |"
    yield True, "|---|---|---|---|---|---|"
    for job in JOBS:
        try:
            sound, cells = _cells(job, has_gpu)
        except Exception as error:
            sound, cells = False, ["-", "-", "-", f"FAILED: {describe_error(error)}"]
        yield sound, "| {} | {:,} x {:,} | {} |".format(job.name, *job.shape, " | ".join(cells))
