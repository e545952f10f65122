"""Where one multimodal column is cut."""

from typing import Any

import numpy as np

from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.backend.kernels.dip import dip_count, dip_scratch, int64
from hdclust_gpu.clustering.scamp.modes import BLOCK, k_medians, three_fit, two_fit
from hdclust_gpu.clustering.scamp.taut_string import string_cuts
from hdclust_gpu.errors import InputError, check_choice, check_integer, check_number
from hdclust_gpu.screening.dip import as_column
from hdclust_gpu.screening.dip_table import null_table

#: Up to this many values, modes are counted by the 2-dip and 3-dip; beyond, by the string.
SHORT = 500
#: A split with more cuts is abandoned.
MAX_CUTS = 100


def dip_limits(alpha: float, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the critical dips in counts, by size: of the dip to `n`, and of the 2- and 3-dip."""

    def limits(name: str, level: float, largest: int) -> np.ndarray:
        sizes = np.maximum(np.arange(largest + 1.0), 1)
        return np.sqrt(sizes) * null_table(name).critical(level, sizes)

    short = [limits(f"dip{k}", alpha / k, SHORT) for k in (2, 3)]
    return limits("dip", alpha, n), np.array(short)


@jit
def find_cuts(
    x: np.ndarray,
    mode_limits: np.ndarray,
    floats: np.ndarray,
    integers: np.ndarray,
    ends: np.ndarray,
) -> int:
    """Write the last rank before each cut of a multimodal, strictly rising `x`; count the cuts.

    The string takes over where `mode_limits` ends.
    """
    n = len(x)
    short = n < mode_limits.shape[1]
    count = 0 if short else string_cuts(x, ends)
    if count:
        return count
    k = int64(2)
    k_medians(x, k, ends)
    if (
        short
        and n >= 2 * BLOCK
        and not two_fit(x, mode_limits[0, n], ends[0] + 1, floats, integers)
    ):
        k = 3 if n < 3 * BLOCK or three_fit(x, mode_limits[1, n], floats, integers) else 4
        k_medians(x, k, ends)
    return k - 1


@jit
def rise_strictly(x: np.ndarray) -> None:
    """Push apart the values of a sorted `x` that rounding has left equal."""
    for i in range(1, len(x)):
        if x[i] <= x[i - 1]:
            x[i] = x[i - 1] + 2.3e-16 * max(abs(x[i - 1]), 1e-100)


def _spread_evenly(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Space the copies of each value between the midpoints to its neighbours."""
    values = np.ldexp(values, -np.frexp(np.abs(values).max())[1])
    values -= values[len(values) // 2]
    edges = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
    ranks = np.append(0, np.cumsum(counts))
    x = np.interp(np.arange(ranks[-1]) + 0.5, ranks, edges)
    x[ranks[:-1][counts == 1]] = values[counts == 1]
    rise_strictly(x)
    return x


def cut_points(
    x: Any, *, alpha: float = 0.25, method: str = "auto", n_groups: int | None = None
) -> np.ndarray:
    """Return where SCAMP would cut one vector, with no noise added.

    Parameters
    ----------
    x : array-like of shape (n_samples,)
        The values, in any order. Repeated values are spread evenly for the tests, and are
        never parted by a cut.
    alpha : float, default=0.25
        Level of the dip test.
    method : {"auto", "string"}, default="auto"
        "auto" cuts only if the dip test rejects: up to 500 values by k-medians, into the two to
        four groups that the 2-dip and 3-dip ask for, and otherwise at the antimodes of the
        taut string. "string" skips the test and uses the string at any size. A string with no
        antimode gives the 2-medians cut.
    n_groups : int, optional
        Skip the tests and cut into this many groups by k-medians.

    Returns
    -------
    ndarray
        The cuts, rising; empty if `x` has one mode. Each is the largest value of the group
        below it, so ``np.searchsorted(cuts, x)`` numbers the groups.

    Examples
    --------
    >>> cut_points([1, 2, 3, 11, 12, 13], n_groups=2)
    array([3.])
    """
    check_number("alpha", alpha, 0, 1)
    check_choice("method", method, ("auto", "string"))
    column = as_column(x)
    matrix = as_matrix(x if column is None else column)
    if matrix.shape[1] != 1:
        raise InputError(
            f"cut_points cuts one vector, but x has shape {matrix.shape}. Pass one column."
        )
    data = open_engine("cpu", 1, False).dense(matrix, "cut_points")
    values, counts = np.unique(data, return_counts=True)
    if n_groups is not None:
        check_integer("n_groups", n_groups, 1)
        if method == "string":
            raise InputError(
                "The string finds the number of groups itself. Leave out n_groups or method."
            )
        if n_groups > len(values):
            raise InputError(
                f"n_groups is {n_groups}, but x has only {len(values)} distinct values. Lower it."
            )
    if len(values) == 1 or n_groups == 1 or (n_groups is None and len(data) < BLOCK):
        return np.empty(0)

    n, ends = len(data), np.empty(len(data), np.int64)
    if n_groups is not None:
        k_medians(np.repeat(values / np.abs(values).max(), counts), int(n_groups), ends)
        count = n_groups - 1
    else:
        spread, scratch = _spread_evenly(values, counts), dip_scratch(n)
        limits, mode_limits = dip_limits(alpha, n)
        if method == "auto" and dip_count(spread, 0.0, np.inf, *scratch) <= limits[n]:
            return np.empty(0)
        count = find_cuts(
            spread, mode_limits if method == "auto" else np.empty((2, 0)), *scratch, ends
        )
    # A cut inside a run of equal values moves to the nearer end of the run.
    last_ranks = np.cumsum(counts[:-1]) - 1
    return np.unique(values[np.searchsorted((last_ranks[1:] + last_ranks[:-1]) / 2, ends[:count])])
