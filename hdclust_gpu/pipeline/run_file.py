"""A job from a file to a folder: reading, a cluster if asked for, checkpoints, and writing."""

import hashlib
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hdclust_gpu.backend import Engine, open_engine
from hdclust_gpu.backend.parallel.checkpoint import keep_checkpoint
from hdclust_gpu.backend.resources import limit_memory
from hdclust_gpu.errors import InputError, collect_warnings
from hdclust_gpu.io.dataset import Dataset
from hdclust_gpu.io.files import as_path
from hdclust_gpu.io.labels import read_labels
from hdclust_gpu.io.names import numbered
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.read import load, open_matrix
from hdclust_gpu.io.results import WORK_FOLDER, check_folder, work_folder
from hdclust_gpu.io.stored import Stored, is_too_large, open_lazily
from hdclust_gpu.pipeline.covariates import combined, stored_embedding, with_covariates
from hdclust_gpu.pipeline.data import as_data
from hdclust_gpu.pipeline.job import run_job
from hdclust_gpu.pipeline.result import Result
from hdclust_gpu.pipeline.settings import Settings
from hdclust_gpu.wording import count, plain, series

_log = logging.getLogger("hdclust_gpu.steps")


@dataclass(frozen=True)
class Request:
    """The input files, how to read them, and where their labels and batches are.

    `labels` maps a flag (labels, batch or adjust-for) to its variables. Each is a file or an
    annotation, and the column that was named in that file.
    """

    paths: Sequence[Path]
    reading: Options = field(default_factory=Options)
    labels: Mapping[str, Sequence[tuple[str, str | None]]] = field(default_factory=dict)

    @property
    def name(self) -> str:
        data = [path for path in self.paths if path not in self.sheets] or self.paths
        return series((path.name for path in data), 3)

    @property
    def sources(self) -> list[str]:
        """The files and annotations that hold labels or batches."""
        return list(
            dict.fromkeys(name for each in self.labels.values() for name, _ in each if name)
        )

    @property
    def sheets(self) -> list[Path]:
        return list(filter(Path.is_file, map(as_path, self.sources)))


@dataclass(frozen=True)
class Machine:
    """Where the job runs.

    `backend` changes simulations. A low `max_memory` shrinks the subsamples that are searched and
    tested, and so can change the result too. The rest leaves it as it is.
    """

    backend: str = "auto"
    n_jobs: int = -1
    max_memory: str | None = None
    scheduler: str | None = None
    workers: int | None = None
    resume: bool = False


def checksum(path: Path) -> str:
    """Return a file's SHA-256; for a folder, that of its files' names and checksums."""
    if not path.is_dir():
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    digest = hashlib.sha256()
    for file_path in sorted(filter(Path.is_file, path.rglob("*"))):
        # A result folder inside the input folder is no part of the input.
        near = file_path.parent
        if WORK_FOLDER not in file_path.parts and not (
            near != path and (near / "result.json").exists()
        ):
            digest.update(
                f"{checksum(file_path)} {file_path.relative_to(path).as_posix()!r}\n".encode()
            )
    return digest.hexdigest()


def _open(request: Request) -> Dataset:
    """Open the files, with any column that is named as labels or batch kept out of the values."""
    named = [name for name in request.sources if not as_path(name).is_file()]
    try:
        reading = replace(request.reading, annotation_columns=named)
        return open_matrix(list(request.paths), reading, request.sheets)
    except InputError as error:
        if absent := [name for name in named if repr(name) in str(error)]:
            raise InputError(f"{error} There is no file {absent[0]!r} either.") from None
        raise


def _labels(request: Request, dataset: Dataset, task: str) -> tuple[dict[str, Any], list[str]]:
    found = {}
    notes: list[str] = []
    names = {"labels": "given" if task == "test" else "known", "adjust-for": "adjust_for"}
    for flag, variables in request.labels.items():
        each = [read_labels(where, dataset, column, role=flag) for where, column in variables]
        notes += [note for labels in each for note in labels.notes]
        if each:
            found[names.get(flag, flag)] = combined([labels.values for labels in each])
        if len(each) > 1:
            variable_names = series(repr(plain(labels.name, 30)) for labels in each)
            notes.append(f"For --{flag}, each combination of {variable_names} is a batch.")
    return found, list(dict.fromkeys(notes))


def _embedding(where: str | None, dataset: Dataset) -> Any:
    """Return the coordinates under a key, or else in a file: by name if it names its rows."""
    if where is None:
        return None
    if where in dataset.embeddings or not (path := as_path(where)).exists():
        return stored_embedding(where, dataset)
    table = load(open_matrix(path, Options(samples="rows")), path)
    if np.array_equal(table.sample_names, numbered(len(table.sample_names))):
        return table.X
    return pd.DataFrame(table.X, table.sample_names)


def _describe(name: str, dataset: Dataset) -> list[str]:
    n_samples, n_features = dataset.X.shape
    other = "columns" if dataset.samples_in == "rows" else "rows"
    samples, features = (
        ", ".join(plain(name, 30) for name in names[:3]) + ", ..." * (len(names) > 3)
        for names in (dataset.sample_names, dataset.feature_names)
    )
    return [
        f"Read {name}: {count(n_samples, 'sample')} x {count(n_features, 'feature')}.",
        f"Samples: {samples}; features: {features} (--samples {other} turns them round.)",
    ]


@contextmanager
def _engine(machine: Machine) -> Iterator[Engine]:
    with ExitStack() as stack:
        if machine.scheduler and machine.workers:
            raise InputError(
                "Give --scheduler to use a cluster, or --workers to start one; not both."
            )
        if machine.scheduler or machine.workers:
            from hdclust_gpu.backend.parallel.dask_cluster import connect

            stack.enter_context(connect(machine.scheduler, machine.workers, machine.backend))
        yield open_engine(machine.backend, machine.n_jobs)


def _origin(request: Request, dataset: Dataset) -> dict[str, Any]:
    """What result.json says of the input. Several files share the checksum of their checksums."""
    sums = [checksum(path) for path in request.paths]
    origin: dict[str, Any] = {"name": request.name, "format": dataset.format, "sha256": sums[0]}
    if len(sums) > 1:
        origin["sha256"] = hashlib.sha256(" ".join(sums).encode()).hexdigest()
        pairs = zip(request.paths, sums, strict=True)
        origin["files"] = [{"name": path.name, "sha256": each} for path, each in pairs]
    return origin | {"samples": dataset.samples_in, "options": asdict(request.reading)}


def run_file(
    request: Request,
    settings: Settings,
    machine: Machine,
    folder: Path,
    job: Callable[..., Result] = run_job,
) -> Result:
    """Run the job and write its result. An interrupted one leaves a checkpoint in `folder`."""
    folder, request = as_path(folder), replace(request, paths=list(map(as_path, request.paths)))
    path = request.paths[0]
    check_folder(folder)
    with ExitStack() as stack:
        stack.enter_context(limit_memory(machine.max_memory))
        engine = stack.enter_context(_engine(machine))
        cautions = stack.enter_context(collect_warnings())
        dataset = _open(request)
        stored = dataset.X if isinstance(dataset.X, Stored) else None
        stays = stored is not None and (engine.cluster is not None or is_too_large(stored))
        dataset = dataset if stays else load(dataset, path)
        labels, label_notes = _labels(request, dataset, settings.task)
        embedding = _embedding(settings.embedding, dataset)
        notes = [*_describe(request.name, dataset), *dataset.notes, *label_notes]
        notes += ["The matrix stays on disk, and is read block by block."] * stays
        notes = [note for note in notes if note not in cautions]
        for note in notes:
            _log.info("%s", note)

        origin = _origin(request, dataset)
        work = stack.enter_context(work_folder(folder))
        run = {"the input's checksum": origin["sha256"], **origin["options"], **asdict(settings)}
        stack.enter_context(keep_checkpoint(work / "checkpoint", run, resume=machine.resume))
        if stored is not None and stays:
            scratch = work / "matrix.bin"
            stack.callback(scratch.unlink, missing_ok=True)
            dataset = replace(dataset, X=open_lazily(stored, path, scratch))
        data = replace(as_data(dataset), steps=notes, source=origin)
        result = job(with_covariates(data, labels, embedding), settings, engine, cautions)
        result.save(folder)
    return result
