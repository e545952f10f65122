"""The output folder: which folders may be written, and writing one whole or not at all."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from hdclust_gpu.backend.files import PARTIAL, sync, written_whole
from hdclust_gpu.errors import InputError
from hdclust_gpu.findings import Findings
from hdclust_gpu.io import result_json
from hdclust_gpu.wording import series

#: The subfolder of an unfinished run: its checkpoint and scratch files.
WORK_FOLDER = ".hdclust-work"
_RESULT = "result.json"
_CLUSTERS = "clusters.csv"
_FILES = (
    *("labels.csv", _CLUSTERS, "features.csv", "markers.csv", "shares.csv"),
    *("report.html", _RESULT),
)
_LITTER = (WORK_FOLDER, ".DS_Store", "Thumbs.db", "desktop.ini", ".ipynb_checkpoints")
_FORMULA = re.compile(r"(?!-\d+(?:\.\d+)?\Z)'*(?:\s*[-=+@]|[\t\r])")
_NEEDS_QUOTES = re.compile('[,"\r\n]')
_DIGITS = 4


def _earlier_files(path: Path) -> set[str]:
    """Return the files that may belong to the result.json at `path`; none if it is no result."""
    try:
        with path.open("rb") as file:
            head = file.read(len(result_json.SIGNATURE) + 32)
    except OSError:
        return set()
    if not head.startswith(result_json.SIGNATURE):
        return set()
    # Beside formats 1 and 2, which had none, a file of that name is the user's own.
    return set(_FILES) - {_CLUSTERS} if re.search(rb'version": [12],', head) else set(_FILES)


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
    ours |= _earlier_files(folder / _RESULT)
    if others := [name for name in names if name not in ours]:
        raise InputError(
            f"The folder {folder} holds files that are no earlier result ({series(others, 3)}), "
            "so it is not overwritten. Name a new or empty folder."
        )


def _field(value: object) -> str:
    """Write a text, with an apostrophe before it if a spreadsheet would run it."""
    text = str(value)
    text = "'" + text if _FORMULA.match(text) else text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _fields(column: pd.Series, digits: int | None) -> list[str]:
    """Write each distinct value once, which is several times as fast as `to_csv`."""
    write: Callable[[Any], str] = str if column.dtype.kind in "biuf" else _field
    if digits and column.dtype.kind == "f":
        fractions, exponents = np.frexp(column.to_numpy())
        column = pd.Series(np.ldexp(fractions.round(digits), exponents))
        write = f"{{:.{digits}g}}".format
    codes, distinct = pd.factorize(column.values)
    return np.array([*map(write, distinct.tolist()), ""], dtype=object)[codes].tolist()


def _as_csv(table: pd.DataFrame, digits: int | None = None) -> bytes:
    columns = (_fields(column, digits) for _, column in table.items())
    lines = [",".join(table.columns), *map(",".join, zip(*columns, strict=True)), ""]
    return "\r\n".join(lines).encode(errors="backslashreplace")  # As RFC 4180 has it.


def written_files(folder: Path) -> list[str]:
    """Return the names of the result's files in `folder`."""
    return [name for name in _FILES if (folder / name).exists()]


def write_folder(findings: Findings, report: str, folder: Path) -> None:
    """Write the files. None takes its name until all are on the disk."""
    contents = {"labels.csv": _as_csv(findings.samples), "features.csv": _as_csv(findings.features)}
    if findings.task != "screen":
        contents[_CLUSTERS] = _as_csv(findings.cluster_table, _DIGITS)
        contents["markers.csv"] = _as_csv(findings.marker_table, _DIGITS)
        if len(shares := findings.shares):
            contents["shares.csv"] = _as_csv(shares)
    contents["report.html"] = report.encode(errors="backslashreplace")
    contents[_RESULT] = result_json.encode(findings)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # They are renamed in reverse, result.json first: it marks the folder as a result.
        with ExitStack() as stack:
            for name, data in contents.items():
                file = stack.enter_context(written_whole(folder / name))
                file.write(data)
                sync(file)
        for name in set(_FILES) - set(contents):
            (folder / name).unlink(missing_ok=True)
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
