"""Telling the empty droplets of an unfiltered matrix from cells, also from cells with little RNA.

An empty droplet holds a random draw from the RNA that floats in the suspension (Lun et al. 2019).
"""

import numpy as np
from scipy.special import xlogy

from hdclust_gpu.backend import Engine, Matrix, stream
from hdclust_gpu.backend.linalg import group_moments
from hdclust_gpu.errors import warn
from hdclust_gpu.labels import draw_from_groups

#: Fewer barcodes than this, or than a quarter, hide no cell type.
LEAST_BARCODES = 50
_FEWER = 10  # An empty droplet has at least so many times fewer counts than a typical cell.
#: Totals that no filter leaves in; up to which droplets are taken for empty; and up to which they
#: may be, since a rich suspension and shallow cells of the same types look alike.
_NEXT_TO_NONE, _TOO_FEW, _DOUBTFUL = 10, 100, 500
_OWN_SHARE = 0.05  # Of a cell type's counts, at least this lies in genes that the others lack.
_STEPS = 2  # Bins of totals for each doubling.
_N_GENES, _N_DRAWN = 300, 40
_UNLIKE = 1.5  # Standard deviations. The median of 40 ambient barcodes strays by about 0.2.


def _weighted_median(values: np.ndarray, power: int) -> float:
    ordered = np.sort(values)
    sums = np.cumsum(ordered**power)
    return float(ordered[np.searchsorted(sums, sums[-1] / 2)])


def _own_share(ambient: np.ndarray, cells: np.ndarray) -> float:
    """Return the share of `ambient` counts in genes that are clearly four times rarer in cells."""
    expected = (cells + 1) * ambient.sum() / cells.sum()
    return float(ambient[ambient > 4 * expected + 3].sum() / max(1, ambient.sum()))


def _deviances(counts: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return xlogy(counts, counts / (counts.sum(axis=1, keepdims=True) * shares)).sum(axis=1)


def _first_cells(matrix: Matrix, bins: np.ndarray, ambient: np.ndarray, engine: Engine) -> int:
    """Return the first bin whose barcodes are mostly unlike draws from `ambient`. -1 is no bin."""
    inside = np.flatnonzero(bins >= 0)
    n_drawn = _N_DRAWN * len(np.unique(bins[inside]))
    drawn = inside[draw_from_groups(bins[inside], n_drawn, _N_DRAWN, 0)]
    part = matrix.subset(drawn)
    genes = np.sort(np.argsort(-group_moments(part, None, engine)[2][0], kind="stable")[:_N_GENES])
    counts = engine.dense(part.subset(features=genes), "Finding empty droplets")
    shares, rng = ambient[genes] / ambient[genes].sum(), stream(0)
    for place in np.unique(bins[drawn]):
        own = counts[(bins[drawn] == place) & counts.any(axis=1)]
        if len(own) >= 5:
            totals = own.sum(axis=1).astype(np.int64)
            null = np.array([_deviances(rng.multinomial(totals, shares), shares) for _ in range(8)])
            excess = np.median(_deviances(own, shares) - null.mean(axis=0))
            if abs(excess) > _UNLIKE * np.sqrt(null.var(axis=0, ddof=1).mean()):
                return int(place)
    return int(bins.max()) + 1


def least_total(matrix: Matrix, totals: np.ndarray, engine: Engine) -> float:
    """Return the total below which barcodes are empty droplets, or 0 if the matrix has none."""
    # Weighted by the square, since empty droplets can hold most of all counts. The clip keeps a
    # few clumps of cells from deciding.
    typical = _weighted_median(np.minimum(totals, np.partition(totals, -10)[-10]), 2)
    low = totals < typical / _FEWER
    if low.sum() < max(LEAST_BARCODES, len(totals) / 4):
        return 0.0
    if not (some := totals[low & (totals > 0)]).size:
        return 1.0
    # The highest of them may be cells with little RNA.
    pools = np.where(totals <= np.quantile(some, 0.8), 0, np.where(low, -1, 1))
    ambient, cells = group_moments(matrix, pools, engine)[0]
    if np.quantile(totals[low], 0.1) > _NEXT_TO_NONE:
        if (usual := np.median(some)) > _DOUBTFUL or _own_share(ambient, cells) > _OWN_SHARE:
            return 0.0
        if usual > _TOO_FEW:
            if low.mean() > 0.5:
                warn(
                    f"{low.sum():,} samples with about {usual:,.0f} counts may be empty droplets. "
                    f"If so, leave them out with --min-counts {np.sqrt(usual * typical):.0f} "
                    "(min_counts=)."
                )
            return 0.0
    bins = (_STEPS * np.log2(np.maximum(totals, 1))).astype(np.int64)
    ambient = ambient + cells * len(cells) / cells.sum()  # No gene is impossible.
    tested = np.where((totals > _NEXT_TO_NONE) & (totals < typical / 2), bins, -1)
    last = int(_STEPS * np.log2(typical / 2))
    if (tested >= 0).any() and (first := _first_cells(matrix, tested, ambient, engine)) in tested:
        last = min(last, first)
    # The threshold is where barcodes are fewest, between the bulk of the ambient RNA and the cells.
    empty = totals[low & (bins < max(last, 1))]
    start = min(last, int(_STEPS * np.log2(max(2, _weighted_median(np.append(empty, 1), 1)))))
    sizes = np.bincount(bins, minlength=last + 1)[start : last + 1]
    return float(np.ceil(2 ** ((start + np.median(np.flatnonzero(sizes == sizes.min()))) / _STEPS)))
