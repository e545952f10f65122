import numpy as np
import pytest

from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.clustering.hierarchy import find_clusters, trial
from hdclust_gpu.datasets import make_planted


@pytest.mark.parametrize(
    "design", [((12, 8), 70, 20, 4.0, "gaussian"), ((400, 300), 260, 60, 2.0, "counts")]
)
def test_groups_searched_on_the_device_split_as_on_the_host(gpu, monkeypatch, design):
    monkeypatch.setattr(trial, "_LEAST_DEVICE_VALUES", 0)
    X = make_planted(*design[:4], noise=design[4], random_state=0)[0]
    matrix = as_matrix(np.log1p(X) if design[4] == "counts" else X)
    host, device = (
        find_clusters(matrix, open_engine(name, 1, False), alpha=0.05, seed=0)
        for name in ("cpu", "gpu")
    )
    assert host.labels.max() == 1
    assert np.array_equal(device.labels, host.labels)
    assert device.splits[0].pvalue == pytest.approx(host.splits[0].pvalue, rel=1e-4)
