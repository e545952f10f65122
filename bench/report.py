"""The neighbour map against scikit-learn's t-SNE, on one thread: python -m bench.report.

Kept neighbours are the share of each point's 15 nearest that are so on the map too.
"""

import subprocess
import sys
import time

import numpy as np
from sklearn.datasets import load_digits
from sklearn.manifold import TSNE
from sklearn.neighbors import kneighbors_graph
from threadpoolctl import threadpool_limits

from bench.common import print_table
from hdclust_gpu.tsne import tsne

_FRESH = """
import time
import numpy as np
from threadpoolctl import threadpool_limits
from hdclust_gpu.labels import draw_from_groups
started = time.process_time()
from hdclust_gpu.tsne import tsne
rng = np.random.default_rng(0)
labels = rng.integers(40, size=10**6)
kept = draw_from_groups(labels, 5000, 40, 0)
with threadpool_limits(1):
    tsne(rng.normal(0, 1.5, (40, 30))[labels[kept]] + rng.normal(size=(5000, 30)))
print(f"{time.process_time() - started:.2f} CPU seconds, after {started:.2f} to load the package")
"""


def main() -> None:
    points, digits = load_digits(return_X_y=True)
    truth, rows = kneighbors_graph(points, 15), []
    for name, draw in ("ours", tsne), ("scikit-learn", TSNE(random_state=0).fit_transform):
        with threadpool_limits(1):
            started = time.process_time()
            places = draw(points)
            seconds = time.process_time() - started
        near = kneighbors_graph(places, 15)
        alike = np.equal(*digits[np.array(near.nonzero())]).mean()
        kept = near.multiply(truth).sum() / truth.sum()
        rows.append([name, f"{seconds:.2f}", f"{kept:.2f}", f"{alike:.3f}"])
    print_table(["1,797 digits", "CPU seconds", "Kept neighbours", "Of the same digit"], rows)
    fresh = subprocess.check_output([sys.executable, "-c", _FRESH], text=True).strip()
    print(f"A million samples in 40 groups, in a new process: {fresh}")


if __name__ == "__main__":
    main()
