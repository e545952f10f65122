"""Names of samples and features: making them, making them unique, and quoting them."""

import difflib
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import numpy as np

from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import warn

BYTES_PER_NAME = 80
# Latin-1 fills the five gaps of Windows-1252.
_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}


def quote(text: object) -> str:
    """Quote a user's text for a message, shortened and with control characters spelled out."""
    text = str(text)
    return repr(text if len(text) <= 80 else text[:77] + "...")


def listing(names: Iterable[object], most: int = 5) -> str:
    """Quote the first few names, and count the rest."""
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quote, names[:most])) + rest


def suggestion(name: str, known: Iterable[object]) -> str:
    """Write the sentence that follows "there is no such name"."""
    names = [str(other) for other in islice(known, 50_000)]
    close = [other for other in names if other.lower() == name.lower()]
    if close := close or difflib.get_close_matches(name, names, n=3, cutoff=0.75):
        return f"Did you mean {listing(close)}?"
    return f"The names are {listing(names, 20)}." if names else "There are none."


def decode(raw: bytes) -> str:
    """Decode as UTF-8, and the bytes that are not that as Windows-1252."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode(errors="surrogateescape").translate(_WINDOWS)


def as_names(values: Iterable[Any]) -> np.ndarray:
    """Return an object array of str."""
    if getattr(getattr(values, "dtype", None), "kind", "") in ("S", "U", "O"):
        values = values.tolist()  # type: ignore[attr-defined]  # Much faster to walk.
    return np.array([decode(v) if isinstance(v, bytes) else str(v) for v in values], dtype=object)


def numbered(count: int) -> np.ndarray:
    """Return the names of things that have none: "1", "2", and so on."""
    require_memory(count * BYTES_PER_NAME, f"Naming {count:,} rows or columns")
    # Joining two strings takes a third of the time of writing a number.
    small = as_names(range(1, min(count, 999) + 1))
    endings = as_names(f"{number:03}" for number in range(1000 * (count > 999)))
    starts = as_names(range(1, count // 1000 + 1))
    names = np.empty(len(small) + len(starts) * len(endings), dtype=object)
    names[: len(small)] = small
    np.add.outer(starts, endings, out=names[len(small) :].reshape(len(starts), len(endings)))
    return names[:count]


def make_unique(names: Sequence[str] | np.ndarray) -> tuple[np.ndarray, list[tuple[str, str]]]:
    """Give empty names their position and repeats a suffix. Also return each (old, new) pair."""
    result = np.asarray(names, dtype=object)
    taken = set(result.tolist())
    if len(taken) == len(result) and "" not in taken:
        return result, []
    result, changes = result.copy(), []
    last_suffix: dict[str, int] = {}
    for place, name in enumerate(names):
        if name and name not in last_suffix:
            last_suffix[name] = 1
            continue
        stem = new = name or str(place + 1)
        suffix = last_suffix.get(name, 1)
        while new in taken:
            suffix += 1
            new = f"{stem}_{suffix}"
        if name:
            last_suffix[name] = suffix
        taken.add(new)
        result[place] = new
        changes.append((name, new))
    return result, changes


def caution(notes: list[str], message: str) -> None:
    """Add a note that is also a warning, once."""
    if message not in notes:
        notes.append(message)
        warn(message)


def mostly_distinct(texts: np.ndarray, share: float = 0.5) -> bool:
    """Whether a column could be names, judged by its start."""
    sample = texts[:5000].tolist()
    return len(set(sample)) > share * len(sample)


def settle_names(names: np.ndarray | None, count: int, what: str, notes: list[str]) -> np.ndarray:
    """Return unique names for an axis, and note and warn of any that had to change."""
    if names is None:
        return numbered(count)
    names, changes = make_unique(names)
    if changes:
        examples = ", ".join(f"{quote(old)} is now {quote(new)}" for old, new in changes[:3])
        caution(notes, f"Renamed {len(changes):,} repeated or empty {what} name(s): {examples}.")
    return names
