"""Whole commands, imports and reading included: python -m bench.commands

With --large DIR, it writes an 8 GB matrix to DIR instead, and screens and clusters that under
--max-memory 2GB. DIR needs 17 GB.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_rand_score

import hdclust_gpu as hd
from bench.common import print_table, shared_data

LARGE_SHAPE = (100_000, 20_000)
# A child inherits the peak memory of the process that forks it, so a small one does that.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure(*arguments: object, **environment: str) -> list[str]:
    """Run the command; return its seconds and its peak resident megabytes."""
    command = [sys.executable, "-c", LAUNCHER, sys.executable, "-m", "hdclust_gpu"]
    started = time.perf_counter()
    peak = subprocess.check_output([*command, *map(str, arguments)], env=os.environ | environment)
    return [f"{time.perf_counter() - started:.1f}", f"{int(peak) / 1024:.0f}"]


def everyday(scratch: Path) -> Iterator[list[str]]:
    data, out = shared_data(), ("-o", scratch / "out")
    cache = {"NUMBA_CACHE_DIR": str(scratch / "cache")}
    yield ["`--help`", *measure("--help")]
    yield ["`demo -o DIR`, compiling", *measure("demo", *out, **cache)]
    yield ["`demo -o DIR`", *measure("demo", *out, **cache)]
    cells = data / "single-cell" / "sc_celseq2.count.csv.gz"
    for name, arguments in {
        "sc_celseq2, `-k 3`": (cells, "-k", 3),
        "sc_celseq2": (cells,),
        "lymphoma": (data / "microarray" / "lymphoma_x.txt.gz", "--samples", "columns"),
        "flowsom.fcs": (data / "cytometry" / "flowsom.fcs",),
    }.items():
        measure("run", *arguments, *out)
        yield [f"`run` {name}", *measure("run", *arguments, *out)]


def write_large(path: Path) -> np.ndarray:
    """Write float32 noise by rows, with three groups in 150 features; return the groups."""
    rng, (n_samples, n_features) = np.random.default_rng(0), LARGE_SHAPE
    groups = rng.choice(3, n_samples, p=[0.5, 0.3, 0.2])
    header = {"descr": "<f4", "fortran_order": False, "shape": LARGE_SHAPE}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for some in np.split(groups, 100):
            rows = rng.standard_normal((len(some), n_features), dtype=np.float32)
            rows[:, :150] += 4 * (some[:, None] == np.arange(150) % 3)
            rows.tofile(file)
    return groups


def large(scratch: Path) -> Iterator[list[str]]:
    groups = write_large(scratch / "X.npy")
    common = scratch / "X.npy", "--samples", "rows", "--max-memory", "2GB", "-o", scratch / "out"
    for command in ("screen", "run -k 3", "run"):
        figures = measure(*command.split(), *common)
        result = hd.load_result(scratch / "out")
        found = f"ARI {adjusted_rand_score(groups, result.labels):.3f}"
        if command == "screen":
            found = f"{result.features['selected'][:150].sum()} of 150 markers"
        yield [f"`{command}` ({found})", *figures]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", type=Path, metavar="DIR")
    where = parser.parse_args().large
    with tempfile.TemporaryDirectory(dir=where) as folder:
        rows = (everyday if where is None else large)(Path(folder))
        print_table(["Command", "Seconds", "Peak memory (MB)"], rows)
