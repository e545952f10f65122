"""One seed gives the default method the same clusters on both backends, and the same bits again."""

from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import hdclust_gpu as hd
from hdclust_gpu.backend import as_matrix, linalg, open_engine
from hdclust_gpu.backend.parallel import checkpoint
from hdclust_gpu.clustering.hierarchy import audit_hierarchy, divide, find_hierarchy, group
from hdclust_gpu.datasets import make_planted

RNG = np.random.default_rng(0)
COUNTS, TYPES = make_planted((36, 24), 90, 30, 2.0, noise="counts", random_state=0)
#: Two parts that overlap, in features that move together.
PARTS = RNG.normal(size=(70, 3)) + np.outer(RNG.gamma(1.0, size=70), [4, 3, 3])
#: Each has the name of its boundary's test, and a step that it must reach on both backends.
CASES = {
    "batches": (
        sparse.csr_array(np.log1p(COUNTS)),
        "within batches",
        "best_cut",
        {"batches": np.arange(60) % 2},
    ),
    "a close call": (
        make_planted((15, 15), 24, 6, 2.6, random_state=2)[0],
        "valley test",
        "confirm_valley",
        {},
    ),
    "overlap": (PARTS, "valley test", "against_gaussian", {"n_clusters": 2}),
}


def on_both(function, X, *args, **options):
    engines = (open_engine(name, 1, False) for name in ("cpu", "gpu"))
    return [function(as_matrix(X), *args, each, alpha=0.05, seed=0, **options) for each in engines]


def assert_same(host, device):
    assert host.subclusters.max() > 0
    assert_array_equal(device.labels, host.labels)
    assert_array_equal(device.subclusters, host.subclusters)
    assert [split.verdict for split in device.splits] == [split.verdict for split in host.splits]
    assert_allclose(*(np.log(each.splits[0].pvalue) for each in (device, host)), rtol=0.01)


@pytest.mark.parametrize("name", CASES)
def test_the_hierarchy_is_the_hosts(gpu, request, monkeypatch, name):
    if name != "a close call":
        request.getfixturevalue("quick_search")
    X, test, step, options = CASES[name]
    monkeypatch.setattr(divide, step, spy := Mock(wraps=getattr(divide, step)))
    host, device = on_both(find_hierarchy, X, **options)
    assert spy.call_count >= 2
    assert test in device.splits[0].test
    assert_same(host, device)


def test_a_checkpoint_fetches_no_excerpt_to_name_it(ledger, quick_search, monkeypatch, tmp_path):
    def bytes_back():
        before, engine = ledger.bytes_to_host, open_engine("gpu", 1, False)
        find_hierarchy(as_matrix(np.log1p(COUNTS)), engine, alpha=0.05, seed=0)
        return ledger.bytes_to_host - before

    monkeypatch.setattr(checkpoint, "_LEAST_SECONDS", 0)
    alone = bytes_back()
    with checkpoint.keep_checkpoint(tmp_path, {}, resume=False):
        assert bytes_back() == alone
        assert list(tmp_path.glob("*.npz"))


def test_an_audit_is_the_hosts(gpu, quick_search):
    assert_same(*on_both(audit_hierarchy, np.log1p(COUNTS), TYPES + 2 * (np.arange(60) % 2)))


@pytest.mark.filterwarnings("ignore::hdclust_gpu.HdclustWarning")
@pytest.mark.usefixtures("quick_search")
def test_the_route_of_an_atlas_gives_the_hosts_clusters_and_the_same_bits_again(gpu, monkeypatch):
    """From sparse counts: a drawn excerpt, Krylov components, assignment and markers."""
    monkeypatch.setattr(group, "N_LOADED", 40)
    monkeypatch.setattr(linalg, "_KRYLOV_ORDER", 35)
    X = sparse.csr_array(COUNTS.astype(np.float32))
    host, device, again = (
        hd.discover(X, backend=name, random_state=0) for name in ("cpu", "gpu", "gpu")
    )
    assert_array_equal(host.labels, TYPES)
    assert_array_equal(device.labels, host.labels)
    assert_array_equal(device.features["selected"], host.features["selected"])
    assert again.features.equals(device.features)
    assert [split.pvalue for split in again.tests] == [split.pvalue for split in device.tests]
    if ledger := getattr(gpu.xp.ndarray, "ledger", None):
        assert (ledger.cuml_fits, ledger.unguarded_solves) == ([], 0)
