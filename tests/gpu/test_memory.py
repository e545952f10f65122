"""What crosses to the device, how often the host waits, and what happens when memory is short."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import hdclust_gpu as hd
from hdclust_gpu.backend.cuda import backend, open_gpu
from hdclust_gpu.backend.cuda.backend import CudaBackend
from hdclust_gpu.backend.kernels.two_means import two_means

X = np.random.default_rng(0).normal(size=(64, 30))
SCORERS = {
    "cosci": hd.cosci_scores,
    "ks": hd.ks_scores,
    "dip": lambda X, **options: hd.dip_test(X, **options).statistic,
}


@pytest.fixture(params=SCORERS)
def score(request):
    return SCORERS[request.param]


def tie_flags(score):
    """The bytes by which the dip test learns which features have ties."""
    return X.shape[1] * (score is SCORERS["dip"])


def test_scoring_moves_the_matrix_to_the_device_once(ledger, score):
    scores = score(X, backend="gpu")
    assert ledger.bytes_to_device == X.nbytes
    # One wait for the check of missing values, one for the scores, and one for the dip's flags.
    flags = tie_flags(score)
    assert (ledger.bytes_to_host, ledger.waits) == (scores.nbytes + 1 + flags, 2 + bool(flags))
    assert ledger.used == 0


def test_device_input_stays_on_the_device(fake_cupy, ledger, score):
    scores = score(fake_cupy.asarray(X), backend="auto")
    assert (ledger.bytes_to_device, ledger.bytes_to_host) == (
        X.nbytes,
        scores.nbytes + 1 + tie_flags(score),
    )


def test_only_the_stored_values_of_sparse_input_cross(ledger, score):
    mostly_zeros = np.vstack([X, np.zeros((500, 30))])
    score(sparse.csc_array(mostly_zeros), backend="gpu")
    with_indices = X.nbytes + 4 * X.size + 8 * (X.shape[1] + 1)
    # The dip of sparse data is taken on the host, which need not write out the zeros.
    assert ledger.bytes_to_device == (0 if score is SCORERS["dip"] else with_indices)


def test_a_matrix_larger_than_the_device_streams_through(ledger, score):
    ledger.limit = X.nbytes * 2 // 3
    assert_allclose(score(X, backend="gpu"), score(X, backend="cpu"))
    assert (ledger.bytes_to_device, ledger.refusals) == (X.nbytes, 0)


def test_running_out_of_memory_halves_the_block(fake_cupy, ledger, score):
    expected = score(X, backend="gpu")
    ledger.limit = 2**20
    taken_by_others = fake_cupy.empty(ledger.limit - X.nbytes // 5, np.uint8)
    assert_array_equal(score(X, backend="gpu"), expected)
    assert ledger.refusals >= 3
    assert ledger.used == taken_by_others.nbytes


def test_sigclust_waits_per_batch_and_does_not_depend_on_it(ledger, monkeypatch):
    whole = hd.sigclust(X[:12], n_sim=50, backend="gpu", random_state=0)
    assert ledger.waits <= 9  # Eight for what the data tells, and one for the batch.
    monkeypatch.setattr(CudaBackend, "batch_values", lambda self: 2000)
    pieces = hd.sigclust(X[:12], n_sim=50, backend="gpu", random_state=0)
    assert_array_equal(pieces.null_distribution, whole.null_distribution)


def test_sigclust_can_simulate_with_cuml(ledger):
    hd.sigclust(X, n_sim=5, optimizer="kmeans", backend="gpu")
    assert ledger.cuml_fits == ["KMeans"] * 6


def test_ifpca_on_200000_features_stays_under_a_gigabyte(ledger):
    rng, classes = np.random.default_rng(0), np.arange(100) % 2
    wide = rng.random((100, 200_000), dtype=np.float32)
    wide[:, :2000] += 4 * classes[:, None]
    ledger.limit = 10**9
    # With every feature kept, a matrix of features x features would take 320 GB.
    model = hd.IFPCA(threshold=0.0, backend="gpu", random_state=0).fit(wide)
    assert model.support_.all()
    assert_array_equal(model.labels_, classes)
    assert ledger.refusals == 0
    assert ledger.cuml_fits == ["KMeans"]


def test_a_large_device_gets_enough_blocks(fake_cupy, monkeypatch):
    """An A100 runs 216 large blocks at once."""
    monkeypatch.setattr(backend, "memory_limit", lambda: 2**36)
    gpu, grids = open_gpu(), {}
    assert gpu.batch_values() // 10**6 >= 216  # Features of a million samples, or replicates.
    fake_cupy.RawKernel.run = staticmethod(lambda run: grids.update({run.name: run.n_blocks}))
    two_means(fake_cupy.zeros((54, 8, 8), np.float32), True)
    assert grids["two_means"] == 216


@pytest.mark.parametrize("weight", [0, 0.25])
def test_no_eigenvalue_problem_of_sigclust_can_fail_unseen(ledger, weight):
    hd.sigclust(X[:12], n_sim=3, weight=weight, backend="gpu")
    assert ledger.unguarded_solves == 0
