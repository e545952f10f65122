"""Simulate the search on Gaussians: python -m tools.make_rotation_table (1 CPU-minute).

Run it again after any change to the climbs of clustering/hierarchy/search.py.
"""

from pathlib import Path

import numpy as np

from hdclust_gpu.backend import stream
from hdclust_gpu.clustering.hierarchy.rotations import gains_of
from hdclust_gpu.clustering.hierarchy.search import N_CRITERIA
from hdclust_gpu.clustering.hierarchy.views import SAMPLES_PER_COMPONENT
from hdclust_gpu.significance.rotation import random_frame

SEED = 20050101
#: A group is cut down to the next size. The last, and the rank, are plenty for parts that matter.
SIZES, MAX_RANK = [*range(10, 40, 2), *range(40, 80, 5), 80, 90, 100, 125, 150, 200, 300], 8
N_REPLICATES = 399


def main() -> None:
    gains = np.zeros((len(SIZES), N_REPLICATES, MAX_RANK, N_CRITERIA), np.float16)
    for place, n in enumerate(SIZES):
        rank = min(MAX_RANK, n // SAMPLES_PER_COMPONENT)
        for number in range(N_REPLICATES):
            frame = random_frame(n, rank, stream(SEED, n, number))
            gains[place, number, :rank] = gains_of(frame, range(1, rank + 1))
    path = Path(__file__).parents[1] / "hdclust_gpu" / "tables" / "rotation.npz"
    np.savez_compressed(path, sizes=SIZES, gains=gains)


if __name__ == "__main__":
    main()
