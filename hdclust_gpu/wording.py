"""Names, counts and lists as every message writes them. Nothing here escapes markup."""

import unicodedata
from collections.abc import Iterable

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
