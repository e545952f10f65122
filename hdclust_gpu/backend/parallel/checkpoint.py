"""Keeps the finished results of maps on disk, so that a run can go on after a kill.

Tasks are pure, so a map is known by a hash of its task, items and arguments. A resumed run
starts from the top and finds the results of the maps that it meets again.
"""

import hashlib
import json
import logging
import pickle
import time
import weakref
import zipfile
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from hdclust_gpu import __version__
from hdclust_gpu.backend.base import on_device, to_host
from hdclust_gpu.backend.files import written_whole
from hdclust_gpu.backend.matrix import Derived, Matrix
from hdclust_gpu.errors import InputError

FORMAT_VERSION = 1
MANIFEST = "checkpoint.json"
_SECONDS_BETWEEN_SAVES = 1.0
_LEAST_SECONDS = 0.05  # Shorter work is quicker to repeat than to look up.
_BYTES_PER_SECOND = 50e6  # So are results that come faster than this.
#: The tasks of these modules compute what they did in that release, so its results still serve.
#: Take a module out when that ends. All other tasks are known by the present version.
_UNCHANGED_SINCE = "0.1.0"
_UNCHANGED = (
    "hdclust_gpu.backend.linalg",
    "hdclust_gpu.backend.parallel",
    "hdclust_gpu.clustering.ifpca",
    "hdclust_gpu.clustering.scamp",
    "hdclust_gpu.clustering.spc",
    "hdclust_gpu.screening",
    "hdclust_gpu.significance.gaussian_null",
)

_log = logging.getLogger("hdclust_gpu.steps")
_current: ContextVar["Checkpoint | None"] = ContextVar("checkpoint", default=None)
current_checkpoint = _current.get


def version_of(task: Callable[..., Any], args: tuple) -> str:
    """Return the version under which a map's results are kept, since another's may differ.

    A task may only wrap another one, which is then among its `args`.
    """
    wrapped = (each for each in args if callable(each) and not isinstance(each, type))
    modules = (getattr(each, "__module__", "") for each in (task, *wrapped))
    return _UNCHANGED_SINCE if all(name.startswith(_UNCHANGED) for name in modules) else __version__


def _fields(result: Any) -> tuple[np.ndarray, ...]:
    return result if isinstance(result, tuple) else (result,)


class Checkpoint:
    """A folder of files `<map>-<start>-<stop>.npz`, each the results of a range of items."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._digests: dict[int, str] = {}
        self._found: dict[str, list[tuple[int, int]]] = {}
        for path in folder.glob("*-*-*.npz"):
            key, start, stop = path.stem.split("-")
            self._found.setdefault(key, []).append((int(start), int(stop)))

    def _digest(self, value: Any, whole: Any = None) -> str:
        """Hash what `value` pickles to. What cannot change is hashed once."""
        hasher = hashlib.sha256()
        identify = self._identify

        class Hasher(pickle.Pickler):
            def persistent_id(self, value: Any) -> str | None:
                return None if value is whole else identify(value)

        pickler = Hasher(SimpleNamespace(write=hasher.update), protocol=5)
        pickler.fast = True  # No memo, so that equal values hash alike whatever they share.
        pickler.dump(value)
        return hasher.hexdigest()[:32]

    def _identify(self, value: Any) -> str | None:
        if hasattr(type(value), "identity"):  # What names it, without its bulk.
            return self._digest(value.identity)
        if on_device(value):
            return self._identify(to_host(value))
        if isinstance(value, Matrix) and not value.in_memory and not isinstance(value, Derived):
            return "input"  # The manifest vouches for it.
        frozen = isinstance(value, np.ndarray) and not value.flags.writeable
        if not (frozen or isinstance(value, Matrix)):
            return self._digest(value, value) if isinstance(value, np.ndarray) else None
        if id(value) not in self._digests:
            self._digests[id(value)] = self._digest(value, value)
            weakref.finalize(value, self._digests.pop, id(value))
        return self._digests[id(value)]

    def _save(self, key: str, start: int, stop: int, results: list[Any]) -> Path:
        """Store each field of the results as one flat array, with the shapes that cut it up."""
        arrays: dict[str, Any] = {"is_tuple": np.array(isinstance(results[0], tuple))}
        for place, field in enumerate(zip(*map(_fields, results), strict=True)):
            arrays[f"values{place}"] = np.concatenate([array.ravel() for array in field])
            arrays[f"shapes{place}"] = np.array([array.shape for array in field], dtype=np.int64)
        path = self.folder / f"{key}-{start}-{stop}.npz"
        with written_whole(path) as file:
            np.savez(file, **arrays)
        return path

    def _load(self, key: str, start: int, stop: int) -> list[Any] | None:
        """Return the results in a file; None if it is damaged, so that they are computed again."""
        try:
            with np.load(self.folder / f"{key}-{start}-{stop}.npz") as stored:
                fields = []
                for place in range(len(stored) // 2):
                    shapes = stored[f"shapes{place}"]
                    parts = np.split(stored[f"values{place}"], shapes.prod(axis=1).cumsum()[:-1])
                    fields.append(list(map(np.reshape, parts, shapes)))
                return list(zip(*fields, strict=True)) if stored["is_tuple"] else fields[0]
        except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
            return None

    def _recall(self, key: str) -> Iterator[tuple[int, list[Any]]]:
        """Yield how many items are done after each usable file, and its results."""
        done = 0
        for start, stop in sorted(self._found.get(key, ()), key=lambda span: (span[0], -span[1])):
            if start == done and (results := self._load(key, start, stop)) is not None:
                done = stop
                yield done, results

    def run(
        self, identity: Any, compute: Callable[[int], Generator[Any, None, None]], *, add: bool
    ) -> Generator[Any, None, None]:
        """Yield a map's stored results, then those of `compute(first item left)`, storing them.

        With `add`, the results are to be summed, and only their running total is stored.
        """
        key = self._digest(identity) if self._found else None
        done, total = 0, None
        for stop, results in self._recall(key) if key else ():
            done, total = stop, results[0] if add else None
            yield from results

        fresh: list[Any] = []
        count, superseded, saved_at = 0, None, time.monotonic()

        def save() -> None:
            nonlocal key, done, count, superseded, saved_at
            seconds = time.monotonic() - saved_at
            size = sum(array.nbytes for result in fresh for array in _fields(result))
            if count and seconds > max(_LEAST_SECONDS, size / _BYTES_PER_SECOND):
                key = key or self._digest(identity)
                path = self._save(key, 0 if add else done, done + count, fresh)
                if add and superseded:
                    superseded.unlink()
                done, count, superseded, saved_at = done + count, 0, path, time.monotonic()
                fresh.clear()

        try:
            with closing(compute(done)) as computed:
                for result in computed:
                    if add:
                        total = result if total is None else total + result
                        fresh[:] = [total]
                    else:
                        fresh.append(result)
                    count += 1
                    if time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES:
                        save()
                    yield result
        finally:
            save()


def _check_manifest(folder: Path, run: dict[str, Any]) -> None:
    cure = "Run without --resume to start afresh."
    try:
        stored = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        version, earlier = stored["format_version"], dict(stored["run"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"The checkpoint in {folder} is damaged. {cure}") from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"The checkpoint in {folder} has format {version}, but this version reads "
            f"{FORMAT_VERSION}. Upgrade hdclust_gpu, or run without --resume to start afresh."
        )
    if changed := [name for name in earlier if earlier[name] != run.get(name)]:
        changes = "; ".join(f"{name} was {earlier[name]}, now {run.get(name)}" for name in changed)
        raise InputError(f"The checkpoint in {folder} is from another run: {changes}. {cure}")
    if stored.get("version") != __version__:
        _log.info("The checkpoint is from another version. Steps that differ are computed again.")


@contextmanager
def keep_checkpoint(folder: Path, run: dict[str, Any], *, resume: bool) -> Iterator[None]:
    """Store the maps of the block in `folder`. `run` names the data and settings, in JSON."""
    run = json.loads(json.dumps(run))
    folder.mkdir(exist_ok=True)
    if resume and (folder / MANIFEST).exists():
        _check_manifest(folder, run)
    else:
        for path in folder.iterdir():
            path.unlink()
        manifest = {"format_version": FORMAT_VERSION, "version": __version__, "run": run}
        with written_whole(folder / MANIFEST) as file:
            file.write(json.dumps(manifest).encode())
    token = _current.set(Checkpoint(folder))
    try:
        yield
    finally:
        _current.reset(token)
