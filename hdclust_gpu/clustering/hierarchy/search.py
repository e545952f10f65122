"""The search for a direction with a valley, among a few principal components."""

import math

import numpy as np

from hdclust_gpu.backend.kernels import jit
from hdclust_gpu.clustering.hierarchy.valley import MIN_SIZE, valley_evidence

#: Ways to choose a cut; see `cut_prices`.
N_CRITERIA = 2
#: A sample that alone fixes a component cannot be predicted from the others.
MAX_LEVERAGE = 0.95

#: Climbs start from up to so many components, and as many samples. Later ones seldom win.
MAX_STARTS = 8

_BINS = 96
_MAX_STEPS = 8


def cut_prices(n_samples: int) -> np.ndarray:
    """Return the factors on the cluster index of a cut, by criterion and size of the first side.

    Criterion 0 is 2-means, which favours halves. Criterion 1 is the likelihood of two Gaussians
    with free shares, which finds a small group.
    """
    share = np.arange(1, n_samples) / n_samples
    prices = np.ones((N_CRITERIA, n_samples + 1))
    prices[1, 1:-1] = (share**share * (1 - share) ** (1 - share)) ** -2.0
    return prices


@jit(fastmath={"reassoc"})  # Lets the sum use vector lanes.
def _dot(first: np.ndarray, second: np.ndarray) -> np.float32:
    total = np.float32(0.0)
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@jit(fastmath={"contract"})
def _project(basis: np.ndarray, direction: np.ndarray, scores: np.ndarray) -> None:
    """Scale `direction` to unit length, and fill `scores` along it."""
    length = math.sqrt(_dot(direction, direction)) + 1e-30
    scores[:] = 0.0
    for row in range(len(basis)):
        direction[row] /= length
        weight, component = direction[row], basis[row]
        for i in range(len(scores)):
            scores[i] += weight * component[i]


@jit(fastmath={"nnan", "nsz", "reassoc"})  # Scores are finite.
def _range(scores: np.ndarray) -> tuple[np.float32, np.float32]:
    low = high = np.float32(0.0)
    for i in range(len(scores)):
        low = scores[i] if scores[i] < low else low
        high = scores[i] if scores[i] > high else high
    return low, high


@jit
def _coarse_cut(scores: np.ndarray, prices: np.ndarray, bins: np.ndarray) -> tuple[float, float]:
    """Return the cost and place of the best cut at a bin's edge, for centred unit `scores`."""
    n = len(scores)
    low, high = _range(scores)
    scale = np.float32((_BINS - 0.5) / (high - low + 1e-30))
    bins[:] = 0.0
    for value in scores:
        place = np.uint32((value - low) * scale)
        bins[place, 0] += 1.0
        bins[place, 1] += value
    best, cut, size, total = np.inf, 0.0, 0.0, 0.0
    for edge in range(_BINS):
        size += bins[edge, 0]
        total += bins[edge, 1]
        if MIN_SIZE <= size <= n - MIN_SIZE:
            cost = (1.0 + 1e-9 - total * total * n / (size * (n - size))) * prices[int(size)]
            if cost < best:
                best, cut = cost, low + (edge + 1) / scale
    return best, cut


@jit
def _climb(
    basis: np.ndarray,
    direction: np.ndarray,
    prices: np.ndarray,
    side: np.ndarray,
    scores: np.ndarray,
    bins: np.ndarray,
) -> float:
    """Alternate the best cut and the discriminant of its sides; return the cost reached.

    `direction` ends as the discriminant of the 0s and 1s in `side`, not scaled.
    """
    best = np.inf
    for _ in range(_MAX_STEPS):
        _project(basis, direction, scores)
        cost, cut = _coarse_cut(scores, prices, bins)
        settled = cost > 0.995 * best
        best = cost
        for i in range(len(side)):
            side[i] = scores[i] >= cut
        for row in range(len(basis)):
            direction[row] = _dot(basis[row], side)
        if settled:
            break
    return best


@jit
def _best_climbs(
    basis: np.ndarray,
    starts: np.ndarray,
    leverage: np.ndarray,
    prices: np.ndarray,
    directions: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Fill in each criterion's best direction, and scores that leave each sample out of it.

    A direction that is fitted to the sides can line up a few outliers into a group, and
    deepens any chance valley. A sample's score without its own pull shows neither.
    """
    rank, n = basis.shape
    direction, side = np.empty(rank, np.float32), np.empty(n, np.float32)
    along, bins = np.empty(n, np.float32), np.empty((_BINS, 2))
    for criterion in range(len(prices)):
        best = np.inf
        for start in range(len(starts)):
            for row in range(rank):
                direction[row] = starts[start, row]
            cost = _climb(basis, direction, prices[criterion], side, along, bins)
            length = math.sqrt(_dot(direction, direction))
            if cost < best and length > 0.0:
                best = cost
                found, share = scores[criterion], _dot(side, side) / n
                _project(basis, direction, along)
                for row in range(rank):
                    directions[criterion, row] = direction[row]
                for i in range(n):
                    pull = min(leverage[i], MAX_LEVERAGE)
                    found[i] = (along[i] - pull * (side[i] - share) / length) / (1.0 - pull)


def ranks(n_components: int) -> list[int]:
    """Return the numbers of leading components that are searched: 1, 2, 4, ... and all."""
    return [2**power for power in range((n_components - 1).bit_length())] + [n_components]


def search(basis: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each criterion, a direction in `basis` and the samples' scores along it.

    The rows of `basis` are centred and orthonormal. The climbs start from the first rows, and
    towards samples from the farthest inwards, each of which points at its own group.
    """
    rank, n = basis.shape
    if rank == 1:
        return np.ones((N_CRITERIA, 1)), basis.repeat(N_CRITERIA, axis=0)
    count = min(rank, MAX_STARTS)
    leverage, steps = np.einsum("ij,ij->j", basis, basis), np.arange(count + 2)
    places = steps + (0.6 * n * (steps / len(steps)) ** 2).astype(int)
    far = np.argsort(-leverage, kind="stable")[places]
    starts = np.concatenate([np.eye(count, rank), basis.T[far]])
    directions, scores = np.zeros((len(prices), rank)), np.zeros((len(prices), n))
    _best_climbs(basis.astype(np.float32, order="C"), starts, leverage, prices, directions, scores)
    return directions, scores


@jit
def _judge(ordered: np.ndarray, prices: np.ndarray, found: tuple) -> None:
    n = ordered.shape[1]
    for row in range(len(ordered)):
        values, price = ordered[row], prices[row % len(prices)]
        mean = squares = total = 0.0
        for value in values:
            mean += value / n
        for value in values:
            squares += (value - mean) ** 2
        best, size = np.inf, 0
        for count in range(1, n - MIN_SIZE + 1):
            total += values[count - 1] - mean
            if count >= MIN_SIZE and values[count] > values[count - 1]:
                cost = (1.0 + 1e-9 - total**2 * n / (count * (n - count) * squares)) * price[count]
                if cost < best:
                    best, size = cost, count
        if size:
            found[0][row], found[1][row] = valley_evidence(values, size)
            found[2][row] = -0.5 * n * math.log(best)


def judge(scores: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, ...]:
    """Cut each row of `scores` at its best place, taking the criteria in turn.

    Returns the evidence of a valley, its place, and the gain in log likelihood
    of two Gaussians over one.
    """
    found = np.zeros(len(scores)), np.zeros(len(scores)), np.zeros(len(scores))
    _judge(np.sort(scores, axis=1), prices, found)
    return found
