"""Set a simulated mean beside a published one."""

import numpy as np

#: A difference of more than this many standard errors is printed in bold.
STANDARD_ERRORS = 3


def repetitions(default: int, scale: float) -> int:
    return max(2, round(default * scale))


def beside(
    ours: np.ndarray, published: float | None, their_repetitions: int, digits: int = 2
) -> str:
    """Write "ours / theirs", in bold if Monte Carlo error cannot explain the gap.

    Both means are taken to have our deviation. Where all our repetitions agree, it is that of
    a run in which one had differed by 1.
    """
    mean = np.mean(ours)
    if published is None:
        return f"{mean:.{digits}f}"
    deviation = np.std(ours, ddof=1) or len(ours) ** -0.5
    error = deviation * np.sqrt(1 / len(ours) + 1 / their_repetitions)
    text = f"{mean:.{digits}f} / {published:.{digits}f}"
    return f"**{text}**" if abs(mean - published) > STANDARD_ERRORS * error else text
