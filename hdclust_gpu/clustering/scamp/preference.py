"""The preference score of candidate clusters (equation 3.12), and the choice among them."""

import numpy as np

from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.backend.kernels.dip import lean_jit
from hdclust_gpu.screening.dip import dip_pvalue

#: A candidate's traits: its size, its largest dip in counts, and then the maximum and the sum
#: over columns of |L2|, of |L3 / L2| and of |L4 / L2|.
N_TRAITS = 8


@lean_jit
def moment_weights(n: int, weights: np.ndarray) -> None:
    """Write the weights of `n` order statistics in the L-moments 2 to 4, trimmed (2, 2)."""
    choose = 1.0
    for k in range(6):
        choose *= (n - k) / (k + 1)
    second = 1 / (2 * choose)
    third = 1 / (3 * choose * (n - 6) / 7)
    fourth = 1 / (4 * choose * (n - 6) / 7 * (n - 7) / 8)
    for i in range(n):
        # Binomial coefficients of the ranks below and above, each over its value at 2.
        below, above = float(i), float(n - 1 - i)
        common = below * (below - 1) * above * (above - 1) * 0.25
        below3, above3 = (below - 2) * (1 / 3), (above - 2) * (1 / 3)
        below4, above4 = below3 * (below - 3) * 0.25, above3 * (above - 3) * 0.25
        below5, above5 = below4 * (below - 4) * 0.2, above4 * (above - 4) * 0.2
        weights[0, i] = second * common * (below3 - above3)
        weights[1, i] = third * common * (below4 - 2 * below3 * above3 + above4)
        weights[2, i] = (
            fourth * common * (below5 - 3 * (below4 * above3 - below3 * above4) - above5)
        )


@jit(_nrt=False, fastmath={"reassoc"})  # Lets the sums use vector lanes.
def shape_of(x: np.ndarray, weights: np.ndarray) -> tuple[float, float, float]:
    """Return the trimmed L-scale, and the sizes of L-skewness and L-kurtosis, of sorted `x`."""
    centre = x[len(x) // 2]
    second = third = fourth = 0.0
    for i in range(len(x)):
        value = x[i] - centre
        second += weights[0, i] * value
        third += weights[1, i] * value
        fourth += weights[2, i] * value
    if second <= 0:
        return 0.0, 0.0, 0.0
    return second, abs(third / second), abs(fourth / second)


def preference(traits: np.ndarray) -> np.ndarray:
    """Score the candidates of one round from 0 to 4: unimodal, tight and symmetric is best."""
    sizes, moments = traits[:, 0], traits[:, 2:]
    largest = moments.max(axis=0)
    relative = moments[:, largest > 0] / largest[largest > 0]
    return dip_pvalue(traits[:, 1] / sizes, sizes) + (1 - relative).sum(axis=1) / 2


@jit
def select(members: np.ndarray, ranking: np.ndarray, clusters: np.ndarray) -> int:
    """Take each candidate in `ranking` that shares no row with those taken; count them.

    `members` has a set of bits per candidate. Rows that are taken get their number in `clusters`.
    """
    n_words = members.shape[1]
    taken = np.zeros(n_words, np.uint64)
    count = 0
    for candidate in ranking:
        bits, word = members[candidate], 0
        while word < n_words and not bits[word] & taken[word]:
            word += 1
        if word < n_words:
            continue
        for word in range(n_words):
            if bits[word]:
                taken[word] |= bits[word]
                for offset in range(64):
                    if (bits[word] >> np.uint64(offset)) & np.uint64(1):
                        clusters[64 * word + offset] = count
        count += 1
    return count
