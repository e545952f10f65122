"""`hdclust doctor`: a report in plain text, to be pasted into a bug report."""

import platform
import textwrap
from functools import partial

from hdclust_gpu import __version__
from hdclust_gpu.backend import Backend
from hdclust_gpu.backend.cuda import open_gpu
from hdclust_gpu.backend.cuda.inventory import cuda_facts, cuml_problem, package_versions
from hdclust_gpu.backend.cuda.probe import Problem, probe
from hdclust_gpu.backend.resources import format_size, memory_limit, usable_cores
from hdclust_gpu.cli.selfcheck import CHECKS, Outcome, run_check

_say = partial(print, flush=True)  # If a kernel kills the process, the last line shows which.
_ROW = "  {:<22} {:<12} {:>9} {:>9} {:>11}  {}"


def _section(title: str, facts: dict[str, str]) -> None:
    if not facts:
        return
    _say(title)
    width = max(map(len, facts))
    for name, value in facts.items():
        _say(f"  {name:<{width}}  {value}")
    _say()


def _explain(problem: Problem) -> None:
    # The cure stays on one line, so that its commands can be copied.
    _say(textwrap.indent(textwrap.fill(problem.cause, 96), "  "))
    _say(f"  {problem.cure}")


def _row(outcome: Outcome) -> str:
    times = (outcome.cpu_seconds, outcome.gpu_seconds)
    return _ROW.format(
        outcome.check.name,
        outcome.check.case,
        *("-" if seconds is None else f"{1000 * seconds:.2f}" for seconds in times),
        "-" if outcome.difference is None else f"{outcome.difference:.1e}",
        f"FAILED: {outcome.fault}" if outcome.fault else "ok",
    )


def _self_check(gpu: Backend | None) -> int:
    """Print a line per check as it ends, and return how many failed."""
    scope = "the GPU against one core" if gpu else "the CPU's kernels only, on one core"
    _say(f"Self-check of {scope} (the first run compiles, for up to a minute)")
    _say(_ROW.format("Step", "Case", "CPU (ms)", "GPU (ms)", "Difference", "Result"))
    n_failed = 0
    for check in CHECKS:
        outcome = run_check(check, gpu)
        n_failed += bool(outcome.fault)
        _say(_row(outcome))
    return n_failed


def _benchmark(has_gpu: bool) -> int:
    """Print a line per job as it ends, and return how many failed."""
    from hdclust_gpu.cli.benchmark import run_benchmark

    _say("\nBenchmark of whole jobs from host data, with transfers (it takes a few minutes)\n")
    n_failed = 0
    for sound, line in run_benchmark(has_gpu):
        n_failed += not sound
        _say(line)
    return n_failed


def run_doctor(benchmark: bool = False) -> int:
    """Print the report. Return 0 if the machine is sound, with or without a GPU, and else 1."""
    machine = {
        "hdclust_gpu": __version__,
        "Python": platform.python_version(),
        "System": platform.platform(),
        "Cores": str(usable_cores()),
        "Memory": format_size(memory_limit()),
    }
    _section("Machine", machine)
    _section("Packages", package_versions())
    found = probe()
    _section("CUDA", cuda_facts())

    problem: Problem | None
    if isinstance(found, Problem):
        gpu, problem = None, found
        _say("Backend 'auto' uses the CPU, because the GPU cannot be used:")
    else:
        gpu, problem = open_gpu(), cuml_problem()
        _say(f"Backend 'auto' uses the GPU, for work that should gain: {found.name}")
    if problem:
        _explain(problem)
    _say()

    if n_failed := _self_check(gpu) + (_benchmark(gpu is not None) if benchmark else 0):
        advice = "Use --backend cpu for now, and report" if gpu else "Please report"
        _say(f"\n{n_failed} of the checks failed. {advice} this output.")
        return 1
    if problem and problem.broken:
        _say("\nThe checks passed, but the GPU installation needs the cure above.")
        return 1
    _say("\nAll checks passed.")
    return 0
