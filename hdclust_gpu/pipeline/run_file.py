"""A job from a file to a folder: reading, a cluster if asked for, checkpoints, and writing."""

import hashlib
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from hdclust_gpu.backend import Engine, open_engine
from hdclust_gpu.backend.parallel.checkpoint import keep_checkpoint
from hdclust_gpu.backend.resources import limit_memory
from hdclust_gpu.errors import InputError, collect_warnings
from hdclust_gpu.io.dataset import Dataset
from hdclust_gpu.io.files import as_path
from hdclust_gpu.io.folder import WORK_FOLDER, check_folder, work_folder
from hdclust_gpu.io.labels import read_labels
from hdclust_gpu.io.options import Options
from hdclust_gpu.io.read import load, open_matrix
from hdclust_gpu.io.stored import Stored, is_too_large, open_lazily
from hdclust_gpu.pipeline.job import run_job
from hdclust_gpu.pipeline.result import Result
from hdclust_gpu.pipeline.settings import Settings
from hdclust_gpu.pipeline.subject import as_subject
from hdclust_gpu.report.text import count, plain

_log = logging.getLogger("hdclust_gpu.steps")


@dataclass(frozen=True)
class Source:
    """The input file, how to read it, and the file or column of its labels and batches."""

    path: Path
    reading: Options = field(default_factory=Options)
    labels: str | None = None
    labels_column: str | None = None
    batch: str | None = None
    batch_column: str | None = None


@dataclass(frozen=True)
class Machine:
    """Where the job runs. None of it changes the result, except `backend` for simulations."""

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


def _open(source: Source) -> Dataset:
    """Open the file, with any column that is named as labels or batch kept out of the values."""
    given = [name for name in (source.labels, source.batch) if name]
    named = [name for name in given if not as_path(name).is_file()]
    try:
        return open_matrix(source.path, replace(source.reading, annotation_columns=named))
    except InputError as error:
        if absent := [name for name in named if repr(name) in str(error)]:
            raise InputError(f"{error} There is no file {absent[0]!r} either.") from None
        raise


def _labels(source: Source, dataset: Dataset, task: str) -> tuple[dict[str, Any], list[str]]:
    found = {}
    notes: list[str] = []
    wanted = [
        ("given" if task == "test" else "known", "labels", source.labels, source.labels_column),
        ("batch", "batch", source.batch, source.batch_column),
    ]
    for name, role, where, column in wanted:
        if where is None and column is not None:
            raise InputError(
                f"--{role}-column picks a column of a file: give the file by --{role}."
            )
        if where is not None:
            labels = read_labels(where, dataset, column, role=role)
            found[name] = labels.values
            notes += labels.notes
    return found, notes


def _describe(path: Path, dataset: Dataset) -> list[str]:
    n_samples, n_features = dataset.X.shape
    other = "columns" if dataset.samples_in == "rows" else "rows"
    samples, features = (
        ", ".join(plain(name, 30) for name in names[:3]) + ", ..." * (len(names) > 3)
        for names in (dataset.sample_names, dataset.feature_names)
    )
    return [
        f"Read {path.name}: {count(n_samples, 'sample')} x {count(n_features, 'feature')}.",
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


def run_file(source: Source, settings: Settings, machine: Machine, folder: Path) -> Result:
    """Run the job and write its result. An interrupted one leaves a checkpoint in `folder`."""
    folder, source = as_path(folder), replace(source, path=as_path(source.path))
    check_folder(folder)
    with ExitStack() as stack:
        stack.enter_context(limit_memory(machine.max_memory))
        engine = stack.enter_context(_engine(machine))
        with collect_warnings() as cautions:
            dataset = _open(source)
            stored = dataset.X if isinstance(dataset.X, Stored) else None
            stays = stored is not None and (engine.cluster is not None or is_too_large(stored))
            dataset = dataset if stays else load(dataset, source.path)
            labels, label_notes = _labels(source, dataset, settings.task)
        notes = [*_describe(source.path, dataset), *dataset.notes, *label_notes]
        notes += ["The matrix stays on disk, and is read block by block."] * stays
        notes = [note for note in notes if note not in cautions]
        for note in notes:
            _log.info("%s", note)

        origin: dict[str, Any] = {"name": source.path.name, "format": dataset.format}
        origin |= {"sha256": checksum(source.path), "samples": dataset.samples_in}
        origin["options"] = asdict(source.reading)
        work = stack.enter_context(work_folder(folder))
        run = {"the input's checksum": origin["sha256"], **origin["options"], **asdict(settings)}
        stack.enter_context(keep_checkpoint(work / "checkpoint", run, resume=machine.resume))
        if stored is not None and stays:
            scratch = work / "matrix.bin"
            stack.callback(scratch.unlink, missing_ok=True)
            dataset = replace(dataset, X=open_lazily(stored, source.path, scratch))
        subject = replace(as_subject(dataset), notes=tuple(notes), source=origin, **labels)
        result = run_job(subject, settings, engine)
        result = replace(result, cautions=tuple(dict.fromkeys([*cautions, *result.cautions])))
        result.save(folder)
    return result
