"""What the guards make of the labelled benchmark, without clustering: `python -m bench.guards`.

For each set: the transform chosen, the features that a table's reader would leave out, the samples
that it would set aside, whether the clusters would be checked against the totals, and any warning.
"""

import os
import warnings
from pathlib import Path

import numpy as np
from scipy import sparse

from hdclust_gpu.backend import open_engine
from hdclust_gpu.errors import collect_warnings
from hdclust_gpu.io import guards
from hdclust_gpu.pipeline.data import as_data
from hdclust_gpu.pipeline.preprocess import prepare
from hdclust_gpu.pipeline.settings import Settings


def main() -> None:
    warnings.simplefilter("ignore")
    for path in sorted(Path(os.environ["HDCLUST_SHARED"], "data", "benchmark").glob("*.npz")):
        z = np.load(path)
        parts = None if "X" in z else (z["data"], z["indices"], z["indptr"])
        X = z["X"] if parts is None else sparse.csr_array(parts, tuple(z["shape"]))
        with collect_warnings() as said:
            found = prepare(as_data(X), Settings(0), open_engine())
        table = X if parts is None else X.toarray()
        names = z["features"] if "features" in z else np.arange(X.shape[1])
        n_clocks = len(guards.find_clocks(table, names))
        n_aside = len(guards.descriptions(table[:, :: 1 + X.shape[1] // 300].astype(float)))
        kind = found.transform["kind"]
        checks = ", ".join(name.partition(",")[0] for name in found.nuisances)
        print(f"{path.stem:20} {kind:11} {n_clocks} {n_aside} {checks:22}", *said)


if __name__ == "__main__":
    main()
