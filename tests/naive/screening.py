from fractions import Fraction

import numpy as np
from scipy.stats import norm


def cosci_score(values, number=Fraction):
    """Algorithm 1 of Banerjee et al., by default in exact arithmetic so that ties are true ties."""
    distinct, counts = np.unique(values, return_counts=True)
    sizes = counts.tolist()
    sums = [number(value) * size for value, size in zip(distinct.tolist(), sizes, strict=True)]

    def penalty(i):
        return (sums[i + 1] / sizes[i + 1] - sums[i] / sizes[i]) / (sizes[i] + sizes[i + 1])

    penalties = [penalty(i) for i in range(len(sizes) - 1)]
    best = 0
    while penalties:
        i = penalties.index(min(penalties))
        if 2 * (sizes[i] + sizes[i + 1]) >= len(values):
            best = max(best, min(sizes[i], sizes[i + 1]))
        sizes[i : i + 2] = [sizes[i] + sizes[i + 1]]
        sums[i : i + 2] = [sums[i] + sums[i + 1]]
        del penalties[i]
        for neighbour in range(max(i - 1, 0), min(i + 1, len(penalties))):
            penalties[neighbour] = penalty(neighbour)
    return best / len(values)


def ks_score(values):
    """Equation 1.6 of Jin and Wang, with divisor n in the standard deviation."""
    values = np.sort(values)
    n = len(values)
    if values[0] == values[-1]:
        return 0.0
    fitted = norm.cdf(values, values.mean(), values.std())
    steps = np.arange(n + 1) / n
    return np.sqrt(n) * max((steps[1:] - fitted).max(), (fitted - steps[:-1]).max())
