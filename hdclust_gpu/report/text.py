"""Shares, p-values and features as the report writes them. Nothing here escapes markup."""

import math
from collections.abc import Iterable

from hdclust_gpu.findings import Findings
from hdclust_gpu.wording import plain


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
    shown = probability(value, least)
    return f"{letter} {shown}" if shown.startswith("<") else f"{letter} = {shown}"


def span(values: Iterable[float], digits: int) -> str:
    """Write "2.5" or "2.5 to 4.0"; nothing if no value is known."""
    known = sorted(value for value in values if not math.isnan(value))
    ends = ("over 99" if v > 99 else f"{v:.{digits}f}" for v in known[:1] + known[-1:])
    return " to ".join(dict.fromkeys(ends))


def chance(value: float) -> str:
    """Write a support, rounded down so that one below a limit never reads as that limit."""
    return "" if math.isnan(value) else f"{math.floor(100 * value + 1e-6) / 100:.2f}"


def aside(*parts: str) -> str:
    """Write " (a; b)" of the parts that are not empty, or nothing."""
    return f" ({'; '.join(filter(None, parts))})" if any(parts) else ""


def feature_names(findings: Findings, positions: Iterable[int], most: int = 30) -> list[str]:
    """Name the features at `positions` by their symbols, where they have one."""
    rows = findings.features.iloc[list(positions)]
    symbols = rows["symbol"] if "symbol" in rows else rows["feature"]
    return [
        plain(symbol if isinstance(symbol, str) and symbol.strip() else name, most)
        for symbol, name in zip(symbols, rows["feature"], strict=True)
    ]
