"""Names, counts, lists and groups as every message writes them. Nothing here escapes markup."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hdclust_gpu.findings import Split

# Controls, surrogates and line separators, and the marks that reorder the text after them.
_UNSEEN = {"Cc", "Cs", "Zl", "Zp"}
_REORDERING = set("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069\ufffe\uffff")


def spell(character: str) -> str:
    """Write a character as Python would in ASCII, such as ``\\x1b``."""
    return character.encode("unicode_escape").decode()


def plain(text: object, most: int | None = None) -> str:
    """Spell out control characters, and cut the middle from a text longer than `most`."""
    text = str(text)
    if not text.isprintable():
        text = "".join(
            spell(c) if c in _REORDERING or unicodedata.category(c) in _UNSEEN else c for c in text
        )
    if most is None or len(text) <= most:
        return text
    tail = most // 3
    return f"{text[: most - tail - 3]}...{text[-tail:]}"


def count(number: int, noun: str) -> str:
    """Write "1 sample" or "1,200 samples"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def series(items: Iterable[object], most: int = 8) -> str:
    """Write "a, b and c", or "a, b and 5 more"."""
    words = [str(item) for item in items]
    if len(words) > most + 1:
        words[most:] = [f"{len(words) - most:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def cluster_set(clusters: Sequence[int], most: int = 4) -> str:
    """Write "2", "0+3" or "12 clusters"."""
    return "+".join(map(str, clusters)) if len(clusters) <= most else f"{len(clusters)} clusters"


def subcluster_set(subclusters: Sequence[int], most: int = 3) -> str:
    """Write "s2", "s0+s3" or "12 subclusters"."""
    names = [f"s{subcluster}" for subcluster in subclusters]
    return "+".join(names) if len(names) <= most else f"{len(names)} subclusters"


def sides(split: "Split") -> str:
    """Name a split by its clusters or, within one, by its subclusters."""
    if split.right:
        # Beside "5 clusters", a bare "1" would read as a count.
        counted = max(len(split.left), len(split.right)) > 4
        return " vs ".join(
            f"cluster {side[0]}" if counted and len(side) == 1 else cluster_set(side)
            for side in (split.left, split.right)
        )
    if split.right_subclusters:
        return " vs ".join(map(subcluster_set, (split.left_subclusters, split.right_subclusters)))
    return f"within {cluster_set(split.left)}"
