"""From parsed arguments to a job of the pipeline."""

import json
from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

from hdclust_gpu.backend import resolve_seed
from hdclust_gpu.cli.console import say, show
from hdclust_gpu.cli.options import Shared
from hdclust_gpu.errors import InputError
from hdclust_gpu.io.files import as_path
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.results import check_folder, written_files
from hdclust_gpu.pipeline.covariates import describe
from hdclust_gpu.pipeline.job import run_job
from hdclust_gpu.pipeline.result import load_result
from hdclust_gpu.pipeline.run_file import Machine, Request, run_file
from hdclust_gpu.pipeline.settings import Settings
from hdclust_gpu.wording import series


def _value(text: str) -> Any:
    """Read a number, true, false or none; anything else is a word."""
    try:
        return None if text.lower() == "none" else json.loads(text.lower())
    except ValueError:
        return text


def _by_name(flag: str, pairs: Iterable[tuple[str, str]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, text in pairs:
        if name in values and repr(values[name]) != repr(_value(text)):
            raise InputError(
                f"--{flag} sets {name!r} to both {values[name]!r} and {_value(text)!r}. Give one."
            )
        values[name] = _value(text)
    return values


def _method_options(texts: list[str]) -> dict[str, Any]:
    if bare := [text for text in texts if "=" not in text]:
        raise InputError(f"--option takes NAME=VALUE, such as n_iter=50, but it is {bare[0]!r}.")
    pairs = (text.split("=", 1) for text in texts)
    return _by_name("option", ((key.strip().replace("-", "_"), v.strip()) for key, v in pairs))


def _cofactors(texts: list[str]) -> dict[str, Any] | None:
    parts = (text.rpartition("=") for text in texts)
    return _by_name("cofactor", ((name or "*", number) for name, _, number in parts)) or None


def _variables(flag: str, sources: Any, columns: Any) -> list[tuple[str, str | None]]:
    """Pair the values of a flag with those of its -column flag: all with one file, or in turn."""
    sources, columns = (
        [name for name in names or () if name is not None] for names in (sources, columns)
    )
    if not columns:
        return [(source, None) for source in sources]
    if not sources:
        raise InputError(f"--{flag}-column picks a column of a file: give the file by --{flag}.")
    files = [source for source in sources if as_path(source).is_file()] or sources
    if len(set(files)) > 1 and len(files) != len(columns):
        raise InputError(
            f"It is not clear to which of {series(map(repr, files))} each --{flag}-column belongs. "
            f"Give one file, or follow each --{flag} FILE with one --{flag}-column."
        )
    annotations = [(source, None) for source in sources if source not in files]
    return [*annotations, *zip(cycle(files), columns)]


def _reading(shared: Shared) -> Options:
    given = {f.name: getattr(shared, f.name) for f in fields(Options) if hasattr(shared, f.name)}
    given["channels"] = [name.strip() for text in shared.channels or () for name in text.split(",")]
    return Options(**given)


def _say_where(folder: Path) -> None:
    say(f"Wrote {series(written_files(as_path(folder)))} to {folder}")


def _all_variables(labels: dict[str, Any]) -> tuple[dict[str, Any], str | None]:
    """Return the variables of each flag, and what the record calls those to adjust for."""
    variables = {flag: _variables(flag, *given) for flag, given in labels.items()}
    adjusted = list(dict.fromkeys(source for source, _ in variables.get("adjust-for", ())))
    return variables, describe(adjusted or None)


def _run_files(shared: Shared, variables: dict[str, Any], chosen: Settings, job: Callable) -> None:
    request = Request(shared.files, _reading(shared), variables)
    machine = Machine(
        shared.backend,
        shared.jobs,
        shared.max_memory,
        shared.scheduler,
        shared.workers,
        shared.resume,
    )
    show(run_file(request, chosen, machine, shared.out, job))
    _say_where(shared.out)


def run(shared: Shared, labels: dict[str, Any], **settings: Any) -> None:
    """Run a job on the files. `labels` has the values of each flag and of its -column flag."""
    variables, adjusted = _all_variables(labels)
    chosen = Settings(
        resolve_seed(shared.seed),
        transform=shared.transform,
        min_detected=shared.min_detected,
        cofactor=_cofactors(shared.cofactor or []),
        options=_method_options(shared.option or []),
        min_counts=shared.min_counts,
        adjust_for=adjusted,
        **settings,
    )
    _run_files(shared, variables, chosen, run_job)


def predict(folder: Path, shared: Shared, labels: dict[str, Any], alpha: float | None) -> None:
    """Label the samples in the files by the result in `folder`."""
    from hdclust_gpu.pipeline.predict import predict_job, settings_for

    path, out = as_path(folder).resolve(), as_path(shared.out).resolve()
    if out == (path.parent if path.is_file() else path):
        raise InputError(f"-o {shared.out} would overwrite the stored result. Name a new folder.")
    stored, (variables, adjusted) = load_result(folder), _all_variables(labels)
    settings = settings_for(stored, alpha, adjusted)
    _run_files(shared, variables, settings, partial(predict_job, stored=stored))


def demo(out: Path | None, n_clusters: int | None, seed: int, backend: str, jobs: int) -> None:
    import pandas as pd

    from hdclust_gpu.datasets.demo import make_counts
    from hdclust_gpu.pipeline.discover import discover

    if out is not None:
        check_folder(as_path(out))
    counts, groups = make_counts(random_state=seed)
    n_cells, n_genes = counts.shape
    table = pd.DataFrame(counts).rename(index="cell{}".format, columns="gene{}".format)
    note = f"Generated {n_cells} samples x {n_genes:,} features: counts of cells in 3 groups."
    say(note)
    result = discover(
        table, n_clusters, known=groups, backend=backend, n_jobs=jobs, random_state=seed
    )
    result = replace(result, steps=(note, *result.steps))
    show(result)
    if out is None:
        say("Add -o DIR to write the labels and a report. On your data: hdclust run FILE -o DIR")
    else:
        _say_where(result.save(out))
