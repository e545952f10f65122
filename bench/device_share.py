"""What remains on the host when a job runs on the GPU path: python -m bench.device_share [words]

No GPU is used. Jobs run on the tests' stand-in for CuPy, posing as a 40 GB card, and the CPU time
spent inside it is left out, as if the device and the bus took none. Each twin makes its transfers
and launches, but its host half supplies the values. The CPU path's time over what remains is a
ceiling on any speed-up. For eight cores, each map of either path is taken to divide perfectly
among the threads that it would get. Only jobs whose names hold one of `words` are run.
"""

import argparse
import inspect
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pytest

import hdclust_gpu as hd
from bench.common import print_table
from hdclust_gpu.backend.cuda import backend, open_gpu, twins
from hdclust_gpu.backend.parallel import threads
from hdclust_gpu.cli import selfcheck
from hdclust_gpu.cli.benchmark import make_cells, make_groups
from tests.gpu import standin
from tests.gpu.standin.array import Ufunc, ndarray

N_CORES = 8
#: A pair counts towards the fewest blocks if it has this share of the CPU path's time.
HEAVY = 0.05
HOST_HALVES = {
    name: member.__wrapped__
    for name, member in vars(selfcheck).items()  # It imports every pair.
    if hasattr(member, "__wrapped__") and hasattr(twins, name)
}


class Job(NamedTuple):
    name: str
    make: Callable[[int, int], Any]
    shape: tuple[int, int]
    run: Callable[..., Any]


def _function(name: str, **options: Any) -> Callable[..., Any]:
    return lambda X, **engine: getattr(hd, name)(X, random_state=0, **options, **engine)


def _estimator(name: str, **options: Any) -> Callable[..., Any]:
    return lambda X, **engine: getattr(hd, name)(random_state=0, **options, **engine).fit(X)


def _audit(X: np.ndarray, **engine: Any) -> Any:
    labels = (X[:, 0] > 2) + 2 * (X[:, min(50, X.shape[1] // 3)] > 2)
    return hd.audit_clusters(X, labels % 3, random_state=0, **engine)


JOBS = [
    Job("discover, atlas", make_cells, (50_000, 5000), _function("discover")),
    Job("discover, dense", make_groups, (500, 5000), _function("discover")),
    Job("sigclust, large", make_groups, (1000, 2000), _function("sigclust")),
    Job("discover, few cells", make_cells, (5000, 2000), _function("discover")),
    Job("discover, small", make_groups, (300, 5000), _function("discover")),
    Job("K = 5, few cells", make_cells, (5000, 2000), _function("discover", n_clusters=5)),
    Job("K = 3, small", make_groups, (300, 5000), _function("discover", n_clusters=3)),
    Job("sigclust, small", make_groups, (300, 5000), _function("sigclust")),
    Job("audit_clusters", make_groups, (300, 5000), _audit),
    Job("SHC", make_groups, (300, 5000), _estimator("SHC", n_sim=200)),
    Job("SCAMP", make_groups, (20_000, 10), _estimator("SCAMP", n_iter=8)),
    Job("ISSPC", make_groups, (100_000, 20), _estimator("ISSPC")),
    Job(
        "cosci_scores", make_cells, (5000, 2000), lambda X, **options: hd.cosci_scores(X, **options)
    ),
]


@dataclass
class Meter:
    """One run's CPU seconds: in all, inside the stand-in, and those that more cores would save."""

    total: float = 0.0
    device: float = 0.0
    saved: float = 0.0
    n_calls: int = 0
    inside: bool = False
    grids: list[int] = field(default_factory=list)
    #: Seconds of each pair's host half, by its name and the blocks of its main launch.
    work: Counter = field(default_factory=Counter)
    ledger: standin.Ledger = field(default_factory=standin.Ledger)

    def host(self, n_cores: int = 1) -> float:
        return self.total - self.device - (self.saved if n_cores > 1 else 0.0)

    def free(self, function: Callable[..., Any], n_calls: int = 1) -> Callable[..., Any]:
        """Return `function`, with its time booked to the device."""

        def booked(*args: Any, **options: Any) -> Any:
            if self.inside:
                return function(*args, **options)
            self.inside, started = True, time.process_time()
            try:
                return function(*args, **options)
            finally:
                self.inside, self.n_calls = False, self.n_calls + n_calls
                self.device += time.process_time() - started

        return booked

    def run_in_threads(self, calls: Iterable[Callable[[], Any]], n_threads: int) -> Iterator[Any]:
        for call in calls:
            before = time.process_time() - self.device - self.saved
            result = call()
            spent = time.process_time() - self.device - self.saved - before
            self.saved += spent * (1 - 1 / n_threads)
            yield result

    def twin(self, name: str) -> Callable[..., Any]:
        launching = getattr(twins, name)

        def twin(*args: Any, **options: Any) -> Any:
            self.grids.clear()
            launching(*args, **options)
            before, blocks = self.device, max(self.grids, default=None)
            result = self.free(standin.by_host_half, 0)(HOST_HALVES[name], args, options)
            self.work[name, blocks] += self.device - before
            return result

        return twin

    def fewest_blocks(self, cpu_seconds: float) -> str:
        """Name the smallest grid of a pair whose launches of that size or less are heavy."""
        seconds: Counter = Counter()
        for name, blocks in sorted((key for key in self.work if key[1]), key=lambda key: key[1]):
            seconds[name] += self.work[name, blocks]
            if seconds[name] > HEAVY * cpu_seconds:
                return f"{blocks:,} ({name})"
        return "-"


def _release(array: ndarray) -> None:
    """A device's pool takes memory back at once, where NumPy would unmap it."""
    array._values = None


@contextmanager
def metered() -> Iterator[Meter]:
    """Install the stand-in, probe it, and measure what runs inside."""
    meter = Meter()
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", hd.HdclustWarning)
        cupy = standin.install(patch, SimpleNamespace(run=None))
        cupy.RawKernel = lambda *_, **__: lambda grid, *_, **__: meter.grids.append(grid[0])
        patch.setattr(sys.modules[backend.Gpu.__module__], "_works", lambda cupy: True)
        patch.setattr(backend, "memory_limit", lambda: 2**36)  # A host that suits such a card.
        open_gpu()
        for home in (
            cupy,
            cupy.linalg,
            ndarray,
            Ufunc,
            standin.cuml.KMeans,
            standin.cuml.TruncatedSVD,
        ):
            for name, member in list(vars(home).items()):
                if inspect.isfunction(member) and name not in ("__init__", "__len__"):
                    patch.setattr(home, name, meter.free(member))
        patch.setattr(ndarray, "__del__", meter.free(_release, 0), raising=False)
        # A copy, so that a twin which calls another does not have its host half run twice.
        routed = SimpleNamespace(**{name: meter.twin(name) for name in HOST_HALVES})
        patch.setitem(sys.modules, twins.__name__, routed)
        original = threads.run_in_threads
        for name, module in list(sys.modules.items()):
            if name.startswith("hdclust_gpu") and vars(module).get("run_in_threads") is original:
                patch.setattr(module, "run_in_threads", meter.run_in_threads)
        ndarray.ledger = meter.ledger
        started = time.process_time()
        with threads.single_threaded_libraries():
            yield meter
        meter.total = time.process_time() - started
    standin.forget_gpu()


def measure(job: Job, X: Any, backend: str) -> Meter:
    with metered() as meter:
        job.run(X, backend=backend, n_jobs=N_CORES, progress=False)
    return meter


def stored_bytes(X: Any) -> int:
    return X.nbytes if isinstance(X, np.ndarray) else X.data.nbytes + X.indices.nbytes


def row(job: Job) -> list[str]:
    small = job.make(min(job.shape[0], 1200) // 4, min(job.shape[1], 300))
    for name in ("cpu", "gpu"):  # Compiling and importing are not measured.
        measure(job, small, name)
    X = job.make(*job.shape)
    auto = measure(job, X, "auto")
    takes_gpu = auto.ledger.bytes_to_device > 0
    cpu, gpu = (measure(job, X, "cpu"), auto) if takes_gpu else (auto, measure(job, X, "gpu"))
    ceiling = cpu.host(N_CORES) / gpu.host(N_CORES)
    return [
        job.name,
        "{:,} x {:,}".format(*job.shape),
        f"{cpu.host():.3g}",
        f"{gpu.host() / cpu.host():.1%}",
        f"{gpu.ledger.bytes_to_device / stored_bytes(X):.2f}",
        f"{gpu.ledger.bytes_to_host / stored_bytes(X):.1%}",
        f"{gpu.ledger.waits:,}",
        f"{gpu.n_calls:,}",
        gpu.fewest_blocks(cpu.host()),
        f"{ceiling:.1f}",
        f"GPU, {ceiling:.1f}" if takes_gpu else "CPU, 1",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("words", nargs="*", default=[""])
    words = parser.parse_args().words
    header = [
        "Job", "Size", "One core (s)", "Host time left", "Bytes up / stored", "Bytes back",
        "Waits", "Calls of CuPy", "Fewest blocks", "Ceiling, 8 cores", 'Under "auto"',
    ]  # fmt: skip
    print_table(header, (row(job) for job in JOBS if any(word in job.name for word in words)))


if __name__ == "__main__":
    main()
