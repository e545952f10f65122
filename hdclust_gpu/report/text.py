"""Names and numbers as a reader should see them. Nothing here escapes markup."""

import math
import unicodedata
from collections.abc import Iterable, Sequence

from hdclust_gpu.findings import Findings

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


def percent(share: float) -> str:
    """Write a share that rounds to 0% or 100% only when it is that."""
    if 0 < share < 0.01:
        return "under 1%"
    return "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def probability(value: float, least: float = 1e-15) -> str:
    """Write a p-value or cutoff to two figures, or a bound for one below `least`."""
    if math.isnan(value):
        return ""
    if value < least * (1 - 1e-9):
        step = 10.0 ** (math.floor(math.log10(least)) - 1)
        return f"< {probability(math.ceil(least / step - 1e-9) * step, 0)}"
    if value >= 1e-4 or not value:
        return f"{value:.2g}"
    return f"{value:.1e}".replace("e-0", "e-").replace(".0e", "e")


def p_equals(value: float, least: float = 1e-15, letter: str = "p") -> str:
    """Write "p = 0.003", or "p < 0.001" for a value below `least`."""
    return f"{letter} {'= ' * bool(value >= least * (1 - 1e-9))}{probability(value, least)}"


def span(values: Iterable[float], digits: int) -> str:
    """Write "2.5" or "2.5 to 4.0"; nothing if no value is known."""
    known = sorted(value for value in values if not math.isnan(value))
    ends = ("over 99" if v > 99 else f"{v:.{digits}f}" for v in known[:1] + known[-1:])
    return " to ".join(dict.fromkeys(ends))


def cluster_set(clusters: Sequence[int], most: int = 4) -> str:
    """Write "2", "0+3" or "12 clusters"."""
    return "+".join(map(str, clusters)) if len(clusters) <= most else f"{len(clusters)} clusters"


def subcluster_set(subclusters: Sequence[int], most: int = 3) -> str:
    """Write "s2", "s0+s3" or "12 subclusters"."""
    names = [f"s{subcluster}" for subcluster in subclusters]
    return "+".join(names) if len(names) <= most else f"{len(names)} subclusters"


def feature_names(findings: Findings, positions: Iterable[int], most: int = 30) -> list[str]:
    """Name the features at `positions` by their symbols, where they have one."""
    rows = findings.features.iloc[list(positions)]
    symbols = rows["symbol"] if "symbol" in rows else rows["feature"]
    return [
        plain(symbol if isinstance(symbol, str) and symbol.strip() else name, most)
        for symbol, name in zip(symbols, rows["feature"], strict=True)
    ]
