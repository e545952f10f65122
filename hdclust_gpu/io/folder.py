"""The output folder: which folders may be written, and writing one whole or not at all."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from hdclust_gpu.backend.files import PARTIAL, sync, written_whole
from hdclust_gpu.errors import InputError
from hdclust_gpu.findings import Findings
from hdclust_gpu.io import result_json

#: The subfolder of an unfinished run: its checkpoint and scratch files.
WORK_FOLDER = ".hdclust-work"
_RESULT = "result.json"
_FILES = ("labels.csv", "features.csv", "report.html", _RESULT)
_LITTER = (WORK_FOLDER, ".DS_Store", "Thumbs.db", "desktop.ini", ".ipynb_checkpoints")
_FORMULA = r"^(?!-\d+(?:\.\d+)?\Z)(?='*(?:\s*[-=+@]|[\t\r]))"


def _is_result(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(result_json.SIGNATURE)) == result_json.SIGNATURE
    except OSError:
        return False


def check_folder(folder: Path) -> None:
    """Raise unless `folder` can be made and written, and holds at most an earlier result."""
    try:
        existing = next(
            path for path in (folder, *folder.absolute().parents) if os.path.lexists(path)
        )
        if not existing.is_dir():
            kind = "a file" if existing.exists() else "a link to nothing"
            raise InputError(f"{existing} is {kind}, so it cannot hold results. Name a folder.")
        tempfile.TemporaryFile(dir=existing).close()
        names = sorted(path.name for path in folder.iterdir()) if existing is folder else []
    except OSError as error:
        raise InputError(
            f"The folder {folder} cannot be written: {error.strerror}. Choose another one."
        ) from None
    ours = {*_LITTER, *(f".{name}{PARTIAL}" for name in _FILES)}
    ours |= set(_FILES) if _is_result(folder / _RESULT) else set()
    if others := [name for name in names if name not in ours]:
        raise InputError(
            f"The folder {folder} holds files that are no earlier result ({', '.join(others[:3])}"
            f"{', ...' * (len(others) > 3)}), so it is not overwritten. Name a new or empty folder."
        )


def _as_csv(table: pd.DataFrame) -> bytes:
    """Write a table, with an apostrophe before any text that a spreadsheet would run."""
    table = table.copy()
    for name, column in table.items():
        if column.dtype.kind not in "biuf":
            text = column.astype(object).where(column.notna(), "").astype(str).astype(object)
            table[name] = text.str.replace(_FORMULA, "'", n=1, regex=True)
    # CRLF, as RFC 4180 has it, also makes a name that holds a lone CR or LF quoted.
    return table.to_csv(index=False, lineterminator="\r\n").encode(errors="backslashreplace")


def write_folder(findings: Findings, report: str, folder: Path) -> None:
    """Write the four files. None takes its name until all are on the disk."""
    contents = (
        _as_csv(findings.samples),
        _as_csv(findings.features),
        report.encode(errors="backslashreplace"),
        result_json.encode(findings),
    )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # They are renamed in reverse, result.json first: it marks the folder as a result.
        with ExitStack() as stack:
            for name, data in zip(_FILES, contents, strict=True):
                file = stack.enter_context(written_whole(folder / name))
                file.write(data)
                sync(file)
    except OSError as error:
        raise type(error)(
            error.errno, f"{error.strerror}; any earlier result there is unchanged", str(folder)
        ) from None


@contextmanager
def work_folder(folder: Path) -> Iterator[Path]:
    """Yield the subfolder for a run's own files, locked against a second run.

    It is removed after a success, and after a failure if it holds no finished work.
    """
    work = folder / WORK_FOLDER
    made = [path for path in (folder, *folder.absolute().parents) if not path.exists()]
    work.mkdir(parents=True, exist_ok=True)
    lock, finished = _lock(work / "lock"), False
    try:
        yield work
        finished = True
    finally:
        lock.close()
        if finished or not any(work.rglob("*.npz")):
            shutil.rmtree(work, ignore_errors=True)
            with suppress(OSError):  # Only empty folders go.
                for path in made:
                    path.rmdir()


def _lock(path: Path) -> BinaryIO:
    file = path.open("wb")
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise InputError(
            f"Another run is writing to {path.parents[1]}. Wait for it, or name another folder."
        ) from None
    except (ImportError, OSError):
        pass  # Windows, or a file system without locks.
    return file


def read_folder(folder: Path) -> Findings:
    """Read a result. result.json holds all of it; the other files are views of it."""
    path = folder if folder.is_file() else folder / _RESULT
    try:
        return result_json.decode(json.loads(path.read_bytes()))
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Name the folder that a run wrote."
        ) from None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, or is no result of hdclust ({type(error).__name__}: {error})."
        ) from None
