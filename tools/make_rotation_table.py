"""Simulate the search on Gaussians: python -m tools.make_rotation_table (3 CPU-minutes).

Run it again after any change to the climbs of clustering/hierarchy/search.py.
"""

from pathlib import Path

import numpy as np

from hdclust_gpu.backend import stream
from hdclust_gpu.clustering.hierarchy.rotations import gains_of
from hdclust_gpu.clustering.hierarchy.search import N_CRITERIA, ranks
from hdclust_gpu.clustering.hierarchy.views import SAMPLES_PER_COMPONENT
from hdclust_gpu.significance.rotation import random_frame

SEED = 20050101
#: A group is cut down to the next size. The last, and the rank, are plenty for parts that matter.
SIZES, MAX_RANK = [*range(10, 40, 2), *range(40, 80, 5), 80, 90, 100, 125, 150, 200, 300], 8
N_REPLICATES, N_QUANTILES = 3999, 399
LEAST_SPREAD = 0.5  # Added to the standard deviation of a gain, lest a steady one win by luck.


def main() -> None:
    """Store each candidate's mean gain and spread, and by rank the law of the best one's lead."""
    means, spreads = np.ones((2, len(SIZES), MAX_RANK, N_CRITERIA), np.float32)
    leads = np.zeros((len(SIZES), MAX_RANK, N_QUANTILES), np.float16)
    shares = np.arange(1, N_QUANTILES + 1) / (N_QUANTILES + 1)
    for place, n in enumerate(SIZES):
        most = min(MAX_RANK, n // SAMPLES_PER_COMPONENT)
        frames = (random_frame(n, most, stream(SEED, n, number)) for number in range(N_REPLICATES))
        gains = np.array([gains_of(frame, range(1, most + 1)) for frame in frames])
        means[place, :most], spreads[place, :most] = gains.mean(0), gains.std(0) + LEAST_SPREAD
        scores = (gains - means[place, :most]) / spreads[place, :most]
        for rank in range(1, most + 1):
            best = scores[:, np.array(ranks(rank)) - 1].max(axis=(1, 2))
            leads[place, rank - 1] = np.quantile(best, shares)
    path = Path(__file__).parents[1] / "hdclust_gpu" / "tables" / "rotation.npz"
    np.savez_compressed(path, sizes=SIZES, means=means, spreads=spreads, leads=leads)


if __name__ == "__main__":
    main()
