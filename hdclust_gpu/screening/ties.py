"""Sorted features for the scores that work on order statistics, with ties kept or spread."""

from collections.abc import Callable, Iterator

from hdclust_gpu.backend import Array, Backend, FeatureBlock, Seed, resolve_seed
from hdclust_gpu.backend.kernels.sort import sort_rows
from hdclust_gpu.backend.kernels.spread import spread_ties
from hdclust_gpu.errors import check_choice


def spreading_seed(ties: str, random_state: Seed) -> int | None:
    """Check `ties`; return None to keep ties, or else the seed, which is fixed by default."""
    check_choice("ties", ties, ("keep", "spread"))
    seed = resolve_seed(0 if random_state is None else random_state)
    return seed if ties == "spread" else None


def _with_zeros(backend: Backend, stored: Array, n_zeros: int) -> Array:
    """Put the zeros that were left out back into sorted rows."""
    xp = backend.xp
    width = stored.shape[1]
    rows = xp.zeros((len(stored), width + n_zeros))
    rows[:, :width] = xp.minimum(stored, 0.0)
    rows[:, n_zeros:] += xp.maximum(stored, 0.0)
    return rows


def sorted_rows(backend: Backend, block: FeatureBlock, seed: int | None) -> Iterator[Array]:
    """Yield the features of `block` as whole sorted rows, spread unless `seed` is None.

    A packed block comes in pieces, since with its zeros it may be far larger than a batch.
    """
    sort_rows(block.values)
    n_features, width = block.values.shape
    step = max(1, backend.batch_values() // (width + block.n_zeros))
    for start in range(0, n_features, step):
        rows = block.values[start : start + step]
        if block.n_zeros:
            rows = _with_zeros(backend, rows, block.n_zeros)
        if seed is not None:
            spread_ties(rows, block.features[start : start + step], seed)
        yield rows


def score_sorted(
    backend: Backend, block: FeatureBlock, kernel: Callable[[Array], Array], seed: int | None
) -> Array:
    """The task that gives `kernel(rows)` for the `sorted_rows` of a block, packed or not."""
    return backend.xp.concatenate([kernel(rows) for rows in sorted_rows(backend, block, seed)])
