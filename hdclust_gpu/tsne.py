"""t-SNE of a few thousand points, in about a second.

The forces are those of van der Maaten and Hinton (2008). The repulsion is a convolution on a grid,
as in Linderman et al. (2019), here with linear interpolation. A place is a complex number.
"""

import functools

import numpy as np
from scipy import fft, sparse

from hdclust_gpu.backend.base import CpuBackend
from hdclust_gpu.backend.kernels.neighbours import nearest
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.backend.streams import stream

#: Neighbours per point, and their effective number. A group of 20 can still stand alone.
_NEIGHBOURS, _PERPLEXITY = 30, 15
#: Each phase's steps, exaggeration of the attraction, momentum, and the distance below which the
#: attraction fades. An exaggeration that stays above 1 keeps continua whole and the grid small.
#: The fading acts like UMAP's least distance: without it, a small group shrinks to one dot.
_PHASES = ((60, 8.0, 0.5, 0.1), (190, 2.0, 0.8, 0.7))
#: The repulsion varies over distances of 1, so a grid this fine resolves it.
_SPACING, _MAX_NODES = 0.4, 128


def affinities(points: np.ndarray) -> sparse.coo_array:
    """Return the symmetric affinities above the diagonal. With those below, they sum to 1."""
    n_points = len(points)
    count = min(_NEIGHBOURS, max(2, n_points // 3))
    found = nearest(CpuBackend(), points, count + 1)
    # Rounding may put a point behind its near copies, so it is dropped by name, not by place.
    itself = found == np.arange(n_points)[:, None]
    others = np.take_along_axis(found, np.argsort(itself, axis=1, kind="stable")[:, :count], 1)
    squares = ((points[others] - points[:, None]) ** 2).sum(axis=2, dtype=float)
    squares -= squares.min(axis=1, keepdims=True)
    squares /= squares.mean(axis=1, keepdims=True) + 1e-300
    entropy = np.log(max(1.5, count * _PERPLEXITY / _NEIGHBOURS))
    log_precision = np.zeros((n_points, 1))
    for step in 4 * 0.5 ** np.arange(12):  # Bisection.
        energy = squares * np.exp(log_precision)
        weights = np.exp(-energy)
        totals = weights.sum(axis=1, keepdims=True)
        weights /= totals
        found = np.log(totals) + (weights * energy).sum(axis=1, keepdims=True)
        log_precision += np.where(found > entropy, step, -step)
    starts = count * np.arange(n_points + 1)
    given = sparse.csr_array((weights.ravel(), others.ravel(), starts), (n_points, n_points))
    return sparse.triu((given + given.T) / (2 * n_points), format="coo")


@functools.lru_cache(maxsize=4)
def _kernels(n_nodes: int, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the spectra of the similarity and the force, on a grid padded against wrapping."""
    steps = fft.fftfreq(2 * n_nodes, 1 / (2 * n_nodes * spacing))
    offsets = steps[:, None] + 1j * steps
    similarity = 1 / (1 + np.abs(offsets) ** 2)
    total = fft.fft2(similarity).real / similarity.size
    return total.astype(np.float32), fft.fft2(offsets * similarity**2).astype(np.complex64)


def repulsion(places: np.ndarray) -> np.ndarray:
    """Return, for each i, the sum over j of w_ij^2 (y_i - y_j), divided by the sum of all w."""
    x, y = places.real - places.real.min(), places.imag - places.imag.min()
    span = float(max(x.max(), y.max()))
    n_nodes = min(_MAX_NODES, 16 * int((span / _SPACING + 2) // 16 + 1))
    spacing = _SPACING
    while span > spacing * (n_nodes - 2):
        spacing *= 1.1
    (x, rows), (y, columns) = np.modf(x / spacing), np.modf(y / spacing)
    width = 2 * n_nodes
    nodes = (rows * width + columns).astype(np.intp) + np.array([[0], [1], [width], [width + 1]])
    weights = np.array([(1 - x) * (1 - y), (1 - x) * y, x * (1 - y), x * y])
    density = np.bincount(nodes.ravel(), weights.ravel(), n_nodes * width).astype(np.float32)
    spectrum = fft.fft2(density.reshape(n_nodes, width), (width, width))
    similarity, force = _kernels(n_nodes, spacing)
    # Parseval's identity sums over all pairs. That includes each point with itself, which the
    # grid sees as the pairs of its four nodes.
    total = np.vdot(spectrum, spectrum * similarity).real
    x, y = 2 * x * (1 - x), 2 * y * (1 - y)
    edge, diagonal = 1 / (1 + spacing**2), 1 / (1 + 2 * spacing**2)
    total -= ((1 - x) * (1 - y) + (x + y - 2 * x * y) * edge + x * y * diagonal).sum()
    field = fft.ifft2(spectrum * force, overwrite_x=True)
    return (field.ravel()[nodes] * weights).sum(axis=0) / total


def _descend(places: np.ndarray, pairs: sparse.coo_array) -> np.ndarray:
    """Follow the gradient with momentum, at the rate of Belkina et al. (2019)."""
    first, second = pairs.row.astype(np.intp), pairs.col.astype(np.intp)
    strengths, edges = pairs.data.astype(np.float32), np.arange(pairs.nnz)
    to_points = sparse.csr_array(
        (np.r_[strengths, -strengths], (np.r_[first, second], np.r_[edges, edges])),
        (len(places), pairs.nnz),
        dtype=np.complex64,
    )
    for n_steps, exaggeration, momentum, slack in _PHASES:
        velocity = np.zeros_like(places)
        for _ in range(n_steps):
            offsets = places.take(first) - places.take(second)
            squares = offsets.real**2 + offsets.imag**2
            offsets *= squares / ((1 + squares) * (slack**2 + squares))
            gradient = to_points @ offsets - repulsion(places) / exaggeration
            velocity = momentum * velocity - len(places) * gradient
            places = places + velocity
    return places


def tsne(coordinates: np.ndarray) -> np.ndarray:
    """Lay points out in the plane, starting from their first two principal components.

    The same points give the same map. Time grows as the square of their number.
    """
    rng = stream(0)
    points = coordinates - coordinates[0].astype(float)
    points /= np.abs(points).max(initial=0) + 1e-300
    points -= points.mean(axis=0)
    points /= points.std() + 1e-300
    points = np.pad(points, ((0, 0), (0, max(0, 2 - points.shape[1]))))
    # Equal points would all take the same few neighbours, and never part.
    points += 1e-3 * rng.standard_normal(points.shape)
    with single_threaded_libraries():
        axes = np.linalg.eigh(points.T @ points)[1][:, :-3:-1]
        start = points @ (axes * np.sign(axes[np.abs(axes).argmax(axis=0), [0, 1]]))
        if len(points) < 4:
            return start
        places = (start @ [1, 1j] / start[:, 0].std()).astype(np.complex64)
        places = _descend(places, affinities(points.astype(np.float32)))
    return np.column_stack([places.real, places.imag]).astype(float)
