"""Plant mechanical bugs in the CUDA kernels, one at a time, and see which the proofs miss.

    python -m tools.mutate_kernels [--seed 0] [--each 3] [ks.cu ...]

A mutant takes 3 to 30 CPU seconds. One that survives is a hole in tests/gpu, or else computes
the same as the original, which only reading it can tell. `--only ks.cu:31` tries every mutant
of one line.
"""

import argparse
import inspect
import os
import random
import re
import resource
import shutil
import signal
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pytest

from hdclust_gpu.backend.cuda import launcher, twins
from tests.gpu.emulator import Emulator

PROOFS = ["tests/gpu/test_kernels.py", "tests/gpu/test_offsets.py"]
#: Between them, these call every function of common.cuh.
USERS_OF_COMMON = ["dip_scan", "spread_ties", "cosci_merge"]
#: CPU seconds, after which a mutant is taken to loop for ever.
SECONDS_ALLOWED = 25
_SWAPS = [
    (" < ", " <= "), (" > ", " >= "), (" + ", " - "), (" == ", " != "), (" && ", " || "),
    (" / ", " % "), ("fmax", "fmin"), ("Larger", "Smaller"),
    ("blockDim.x", "gridDim.x"), ("threadIdx.x", "blockIdx.x"),
]  # fmt: skip
MUTATIONS = [
    *((re.escape(a), b) for pair in _SWAPS for a, b in (pair, pair[::-1])),
    (r" \+= (?!grid|block)", " = "),  # Not in a loop's stride, where any test would catch it.
    (r"__syncthreads\(\);", ";"),
    (r" [+-] 1\b(?!\.)", ""),
    (r"(?<== )0\b(?!\.)", "1"),
    (r" \* [a-z_]+\b(?![(\[.])", ""),
    (r"block_(?:sum|max)\(", "("),
]


class Mutant(NamedTuple):
    file: str
    line: int
    kernel: str
    text: str


def mutants(path: Path) -> Iterator[Mutant]:
    """Yield every change of one token. A helper counts towards the next kernel in its file."""
    lines, offset, text = path.read_text().splitlines(), 0, path.read_text()
    entries = list(re.finditer(r"(?s)__launch_bounds__\(\d+\)\s+(\w+)\(.*?\n}\n", text))
    for number, line in enumerate(lines, 1):
        kernel = next((entry[1] for entry in entries if entry.end() > offset), path.name)
        offset += len(line) + 1
        code = "" if line.startswith("#") else line.partition("//")[0]
        for pattern, replacement in MUTATIONS:
            for match in re.finditer(pattern, code):
                changed = code[: match.start()] + replacement + code[match.end() :]
                yield Mutant(path.name, number, kernel, changed)


def pairs_that_launch(kernels: list[str]) -> list[str]:
    """Return the twins that name one of `kernels`, themselves or in a private helper."""
    functions = inspect.getmembers(twins, inspect.isfunction)
    sources = {name: inspect.getsource(function) for name, function in functions}
    wanted = "|".join('"' + re.sub(r"float\d\d$", "", kernel) for kernel in kernels)
    found = [name for name, source in sources.items() if re.search(wanted, source)]
    helpers = [f"{name}(" for name in found if name.startswith("_")]
    return found + [name for name in sources if any(call in sources[name] for call in helpers)]


def _prove(mutant: Mutant, folder: Path) -> int:
    """Run the proofs on the sources in `folder`. The process is good for nothing else after."""
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS_ALLOWED, SECONDS_ALLOWED + 1))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    for stream in (sys.stdout, sys.stderr):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    launcher.source_folder = lambda: folder
    launcher.all_kernels.cache_clear()
    kernels = list(launcher.parse_kernels((folder / mutant.file).read_text()))
    try:
        Emulator(Path(".pytest_cache/d/emulator").resolve()).signature([*kernels, "dip_scan"][0])
    except AssertionError:
        return pytest.ExitCode.USAGE_ERROR
    names = pairs_that_launch(kernels) if kernels else USERS_OF_COMMON
    return pytest.main(["-x", "-k", " or ".join(names), *PROOFS])


def verdict(mutant: Mutant) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(shutil.copytree(launcher.source_folder(), Path(scratch) / "kernels"))
        lines = (folder / mutant.file).read_text().split("\n")
        lines[mutant.line - 1] = mutant.text
        (folder / mutant.file).write_text("\n".join(lines))
        if (child := os.fork()) == 0:
            try:
                os._exit(_prove(mutant, folder))
            finally:
                os._exit(pytest.ExitCode.INTERNAL_ERROR)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if code < 0:
        return "hung" if code == -signal.SIGXCPU else "crashed"
    return {0: "SURVIVED", 1: "caught", 4: "invalid"}.get(code, f"NOT JUDGED ({code})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("files", nargs="*", help="in cuda_kernels/; all by default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--each", type=int, default=3, help="mutants per kernel")
    parser.add_argument("--only", metavar="FILE:LINE")
    options = parser.parse_args()

    by_kernel: dict[str, list[Mutant]] = {}
    for path in sorted(launcher.source_folder().glob("*.cu*")):
        for mutant in mutants(path):
            named = not options.files or mutant.file in options.files
            if named and options.only in (None, f"{mutant.file}:{mutant.line}"):
                by_kernel.setdefault(mutant.kernel, []).append(mutant)
    import sklearn.cluster  # noqa: F401  # Once, not in every child.

    tally: Counter[str] = Counter()
    for kernel, found in by_kernel.items():
        random.Random(f"{options.seed} {kernel}").shuffle(found)
        n_left = len(found) if options.only else options.each
        while found and n_left:
            tally[outcome := verdict(mutant := found.pop(0))] += 1
            n_left -= outcome != "invalid"  # It did not compile.
            print(f"{outcome:<9}{mutant.file}:{mutant.line}  {mutant.text.strip()}", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in tally.most_common()))


if __name__ == "__main__":
    main()
