"""Ours: test clusters that were made elsewhere as SHC would, and merge the unsupported ones."""

import numpy as np

from hdclust_gpu.backend import Engine, Matrix
from hdclust_gpu.backend.linalg import group_means
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.significance.gaussian_null import simulation_seconds
from hdclust_gpu.significance.shc import MAX_TESTED, SigClustTest, TestedTree, TreeOptions
from hdclust_gpu.significance.tree import Tree, check_testable

_N_STARTS = 4  # As many as the 2-means that splits the replicates has.


def _improve(products: np.ndarray, sizes: np.ndarray, side: np.ndarray) -> float:
    """Move single clusters across while that helps; return the sum of squares between the sides.

    `products` holds the inner products of the clusters' centred sums.
    """
    total = sizes.sum()
    while True:
        signs, inner = 1.0 - 2 * side, products @ side
        counts = np.append(sizes @ side + signs * sizes, sizes @ side)
        squares = side @ inner + np.append(2 * signs * inner + products.diagonal(), 0.0)
        pairs = counts * (total - counts)
        between = np.where(pairs > 0, squares * total / np.maximum(pairs, 1), -1.0)
        best, move = between[-1], between.argmax()
        if between[move] <= best + 1e-9 * abs(best):
            return best
        side[move] ^= True


def _best_sides(gram: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Divide clusters in two by 2-means, starting from their leading components."""
    centring = np.eye(len(sizes)) - sizes / sizes.sum()
    centred = centring @ gram @ centring.T
    roots = np.sqrt(sizes)
    axes = np.linalg.eigh(centred * np.outer(roots, roots))[1][:, ::-1][:, :_N_STARTS]
    starts = [axis * axis[np.abs(axis).argmax()] > 0 for axis in axes.T]
    products = centred * np.outer(sizes, sizes)
    side = starts[int(np.argmax([_improve(products, sizes, start) for start in starts]))]
    return side == side[0]


def _divide(gram: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Build the tree from the top, so that each split is the strongest that its clusters allow.

    Joining from below can put unlike clusters together early, and one weak split merges all.
    """
    n_leaves = len(sizes)
    children = np.empty((n_leaves - 1, 2), dtype=np.int64)
    last = 2 * n_leaves - 2  # Parents get higher numbers than their children, as in SciPy.
    waiting = [(last, np.arange(n_leaves))] if n_leaves > 1 else []
    while waiting:
        node, members = waiting.pop()
        side = _best_sides(gram[np.ix_(members, members)], sizes[members].astype(float))
        for place, part in enumerate((members[side], members[~side])):
            if len(part) > 1:
                last -= 1
                waiting.append((last, part))
            children[node - n_leaves, place] = last if len(part) > 1 else part[0]
    return children


def _join_by_means(matrix: Matrix, codes: np.ndarray, engine: Engine) -> np.ndarray:
    """Return the children of each node in a tree of the clusters, as `Tree` takes them."""
    _, deviations, offsets = group_means(matrix, codes, engine, "Cluster means")
    means = offsets / (deviations.max() or 1.0)  # Their products then stay within range.
    with single_threaded_libraries():
        return _divide(means @ means.T, np.bincount(codes[codes >= 0]))


def audit_codes(
    matrix: Matrix,
    engine: Engine,
    options: TreeOptions,
    seed: int,
    codes: np.ndarray,
    *,
    merge: bool = True,
) -> TestedTree:
    """Join the clusters 0..K-1 into a tree by their means, and `merge` below each failed split."""
    check_testable(codes.max() + 1)
    each = simulation_seconds(min(len(codes), MAX_TESTED), matrix.shape[1], options.n_sim)
    engine = engine.for_job(matrix, each * np.log2(codes.max() + 1))
    children = _join_by_means(matrix, codes, engine)
    return SigClustTest(matrix, engine, options, seed).walk(Tree(children, codes), merge=merge)
