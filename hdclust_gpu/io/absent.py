"""Features that some files lack: which are well expressed, and which can be 0 in those files.

A gene may be absent because no cell of a file has it, or because it was not measured. Only in the
first case is 0 right; in the second it would make a type of each file.
"""

from typing import Any

import numpy as np

from hdclust_gpu.io.dataset import Dataset

_MOST_SAMPLES = 5000  # Of each file. A type of one cell in a thousand still shows.
# The usual filter keeps the genes of 3 cells, and our transform those of 20.
_LEAST_SEEN, _OFTEN_SEEN = 3, 20
_COMPONENTS = 20  # Enough for the main types, and for the differences between files.


def _components(values: list[Any], places: np.ndarray) -> list[np.ndarray]:
    """Return each file's samples in the leading components of the logged counts at `places`."""
    from scipy.sparse import linalg, vstack

    X = vstack([own[:, columns] for own, columns in zip(values, places, strict=True)], format="csr")
    totals = np.maximum(X.sum(axis=1), 1)
    X.data = np.log1p(X.data * np.repeat(np.median(totals) / totals, np.diff(X.indptr)))
    some = X[:: 1 + len(totals) // _MOST_SAMPLES]
    axes = linalg.svds(some, min(_COMPONENTS, len(totals) // 3), v0=np.ones(min(some.shape)))[2]
    return np.split(X @ axes[::-1].T, np.cumsum([own.shape[0] for own in values[:-1]]))


def _were_filtered(X: Any, genes: np.ndarray, scores: np.ndarray, others: Any) -> np.ndarray:
    """Mark those of a file's `genes` that belong to a type which the files without them lack.

    `scores` are its samples' components. `others` has those of each file, and what it lacks.
    """
    seen, n_genes = (X[:, genes] > 0).toarray(), np.maximum((X > 0).sum(axis=1), 1)
    # Zeros are no new type if the tenth of this file with the fewest of the genes has next to none.
    # Genes that all its samples express blur that tenth, so it is found again without them.
    marks, scores = seen.any(axis=0), scores[:, : len(seen) // 5 + 1]
    for _ in range(3):
        shares = seen[:, marks].sum(axis=1) / n_genes
        silent = shares <= np.quantile(shares, 0.1)
        marks &= seen[silent].mean(axis=0) < np.minimum(0.1, seen.mean(axis=0) / 4)
    # If the common genes tell the type, and another file has such samples, it was not measured.
    # Each sample of this file is predicted from the rest, so as to be as new as the others' are.
    centred, seen = scores - scores.mean(axis=0), seen[:, (places := np.flatnonzero(marks))]
    inverse = np.linalg.pinv(centred)
    slopes, weights = inverse @ seen, (centred * inverse.T).sum(axis=1, keepdims=True)
    fitted = scores @ slopes - weights / (1 - weights) * (seen - seen.mean(0) - centred @ slopes)
    low = np.nanquantile(np.where(seen, fitted, np.nan), 0.25, axis=0)
    # A few samples, and twice the share that is mistaken here, may look alike by error.
    by_error = 2 * (fitted[silent] >= low).mean(axis=0) + np.clip(5 / len(seen), 0.01, 0.1)
    for other, lacks in others:
        alike = (other[:, : len(slopes)] @ slopes >= low).mean(axis=0)
        marks[places[lacks[places] & (alike > by_error)]] = False
    return marks


def judge_absent(datasets: list[Dataset], places: np.ndarray, are_counts: bool) -> np.ndarray:
    """Return two masks of the features that some file lacks: the well expressed, and the filtered.

    `places` has each feature's column in each file, or -1.
    """
    from scipy import sparse

    common, found = (places >= 0).all(axis=0), np.zeros((2, places.shape[1]), dtype=bool)
    (notable, filtered), scores = found, list[np.ndarray]()
    some = (d.X[:: 1 + d.X.shape[0] // _MOST_SAMPLES] for d in datasets if not common.all())
    values = [abs(sparse.csr_array(X, dtype=np.float32)) for X in some]
    for X in values:
        np.nan_to_num(X.data, copy=False)
    for file, X in enumerate(values):
        own, n_seen, n_samples = places[file], (X > 0).sum(axis=0), X.shape[0]
        levels = X.sum(axis=0) / np.maximum(n_seen, 1)
        # Stray counts are single, and in few samples. Weak genes lie far below the file's others.
        often = (levels >= 2) | (n_seen >= min(_OFTEN_SEEN, n_samples / 5))
        often &= (n_seen >= min(_LEAST_SEEN, n_samples)) & datasets[file].clustered
        doubtful = often[own] & (own >= 0) & ~common & ~filtered
        notable |= doubtful & (levels >= np.quantile(levels, 0.25) / 4)[own]
        if are_counts and doubtful.any() and n_samples > _LEAST_SEEN:
            scores = scores or _components(values, places[:, common])
            others = zip(scores, places[:, doubtful] < 0, strict=True)
            filtered[doubtful] = _were_filtered(X, own[doubtful], scores[file], others)
    return found
