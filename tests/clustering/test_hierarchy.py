import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.backend.resources import limit_memory
from hdclust_gpu.clustering.divisive import find_clusters, tree
from hdclust_gpu.datasets import make_noise, make_planted
from hdclust_gpu.datasets.noise import NOISE_KINDS
from hdclust_gpu.errors import HdclustWarning, InputError


def find(X, seed=0, n_jobs=1, alpha=0.05):
    return find_clusters(as_matrix(X), open_engine("cpu", n_jobs, False), alpha=alpha, seed=seed)


def check_record(found):
    """Each split's clusters are those of its children, and verdicts follow from p-values."""
    splits = found.splits
    assert sorted(splits[0].left + splits[0].right) == list(range(found.labels.max() + 1))
    for place, split in enumerate(splits):
        below = [tuple(sorted(each.left + each.right)) for each in splits if each.parent == place]
        assert split.parent < place
        assert below == ([split.left, split.right] if split.right else [])
        assert (split.verdict == "significant") == bool(split.right)
        assert (split.pvalue <= split.cutoff) == bool(split.right)
    assert np.nansum([split.cutoff for split in splits if not split.right]) <= 0.05 + 1e-12


@pytest.mark.parametrize(("shape", "n_sets"), [((30, 300), 5), ((60, 3), 20), ((700, 10), 10)])
def test_noise_is_seldom_split(shape, n_sets):
    alarms = [
        find(make_noise(kind, *shape, random_state=seed), seed).labels.max() > 0
        for place, kind in enumerate(NOISE_KINDS)
        for seed in range(100 * place, 100 * place + n_sets)
    ]
    assert np.mean(alarms) <= 0.05


def test_rotation_pvalues_hold_on_a_correlated_gaussian():
    splits = [find(make_noise("factors", 25, 4, random_state=seed), seed) for seed in range(150)]
    pvalues = np.array([found.splits[0].details["rotation_pvalue"] for found in splits])
    assert (pvalues <= 0.1).mean() <= 0.1
    assert (pvalues <= 0.5).mean() <= 0.5


@pytest.mark.parametrize(
    "design",
    [
        pytest.param(((50, 50), 2000, 5, 5.0), id="few markers"),
        pytest.param(((50, 50), 2000, 100, 1.5), id="many markers"),
        pytest.param(((40, 40), 1000, 1000, 0.3), id="a little in all features"),
        pytest.param(((85, 15), 500, 20, 2.5), id="unequal"),
        pytest.param(((144, 6), 300, 30, 3.5), id="rare"),
        pytest.param(((10, 10), 1000, 50, 2.5), id="few samples"),
        pytest.param(((40, 40), 60, 1, 9.0), id="one feature"),
        pytest.param(((12,) * 10, 300, 30, 4.0), id="many groups"),
        pytest.param(((1300, 650, 50), 100, 10, 3.5), id="held out"),
    ],
)
def test_planted_groups_are_found(design):
    X, classes = make_planted(*design, random_state=0)
    found = find(X / X.std(axis=0))
    assert found.labels.max() + 1 == len(design[0])
    assert adjusted_rand_score(classes, found.labels) >= 0.95
    markers, others = np.split(found.support, [(len(design[0]) - 1) * design[2]])
    assert markers.any()
    assert others.sum() <= 1 + 0.1 * markers.sum()
    check_record(found)


def test_lymphoma_has_its_three_classes(microarray):
    X, classes = microarray("lymphoma")
    labels = find(X).labels
    assert labels.max() == 2
    assert adjusted_rand_score(classes, labels) >= 0.94


def test_a_grid_of_groups_does_not_stall_at_the_root():
    classes = np.repeat(np.arange(16), 20)
    X = 10.0 * np.column_stack(divmod(classes, 4)) + make_noise("gaussian", 320, 2, random_state=0)
    assert adjusted_rand_score(classes, find(X).labels) == 1


def test_a_cluster_sliced_by_an_early_cut_is_rejoined(monkeypatch):
    classes = np.repeat(np.arange(3), 60)
    X = 12.0 * classes[:, None] + make_noise("gaussian", 180, 1, random_state=0)
    honest = tree.try_split

    def slice_the_middle(matrix, *args):
        trial = honest(matrix, *args)
        if matrix.shape[0] == 180:
            trial.side[:] = X[:, 0] > 12.3
        return trial

    monkeypatch.setattr(tree, "try_split", slice_the_middle)
    found = find(X)
    assert adjusted_rand_score(classes, found.labels) == 1
    check_record(found)


@pytest.mark.parametrize(
    ("kind", "n_samples", "verdict"),
    [
        ("gradient", 200, "gradient"),
        ("gradient", 1000, "gradient"),
        ("log-normal", 100, "not significant"),
        ("t3", 1000, "not significant"),
    ],
)
def test_a_gradient_needs_features_that_move_together(kind, n_samples, verdict):
    found = find(make_noise(kind, n_samples, 30, random_state=0))
    assert [split.verdict for split in found.splits] == [verdict]
    assert not found.support.any()


def test_uneven_depth_is_no_gradient():
    counts = make_noise("counts", 100, 500, random_state=0)
    found = find(np.log1p(1000 * counts / counts.sum(axis=1, keepdims=True)))
    assert [split.verdict for split in found.splits] == ["not significant"]


def test_gaps_between_whole_numbers_are_no_valleys_but_wide_gaps_are():
    rng, classes = np.random.default_rng(0), np.arange(200) % 2
    assert find(rng.poisson(3, (2000, 2))).labels.max() == 0
    assert find(np.round(2 * rng.normal(size=(300, 2))) / 2).labels.max() == 0
    labels = find(rng.poisson(3 + 30 * classes[:, None], (200, 2))).labels
    assert adjusted_rand_score(classes, labels) == 1


def test_gross_outliers_neither_hide_groups_nor_become_one():
    X, classes = make_planted((30, 20), 300, 20, 3.0, random_state=0)
    X[:2] *= 200
    labels = find(X).labels
    assert labels.max() == 1
    assert adjusted_rand_score(classes[2:], labels[2:]) == 1


def test_the_answer_ignores_threads_storage_and_units():
    X = make_planted((25, 15), 300, 20, 3.0, random_state=0)[0]
    first = find(X)
    for other in (find(X, n_jobs=3), find(sparse.csr_array(X)), find(X * 1e-200), find(X + 1e6)):
        assert np.array_equal(other.labels, first.labels)
        assert other.splits[0].pvalue == pytest.approx(first.splits[0].pvalue, rel=1e-4)


def test_a_large_group_says_how_many_samples_were_tested():
    split = find(make_noise("gaussian", 5000, 3, random_state=0)).splits[0]
    assert (split.n_tested, split.details["n_searched"]) == (3000, 2000)
    assert "held-out" in split.test


def test_features_that_do_not_fit_are_left_out_with_a_warning():
    X, classes = make_planted((20, 20), 2000, 20, 4.0, random_state=0)
    with limit_memory("256KB"), pytest.warns(HdclustWarning, match="most variable"):
        assert adjusted_rand_score(classes, find(X).labels) == 1


@pytest.mark.parametrize(
    ("X", "verdict"),
    [
        (np.ones((1, 3)), "too small"),
        (np.arange(27.0).reshape(9, 3), "too small"),
        (np.ones((40, 3)), "not tested"),
        (np.eye(40), "not tested"),
        (make_noise("gaussian", 40, 1, random_state=0).repeat(300, axis=1), "not significant"),
    ],
)
def test_degenerate_data_is_one_cluster(X, verdict):
    found = find(X)
    assert not found.labels.any()
    assert [split.verdict for split in found.splits] == [verdict]


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="alpha"):
        find(np.eye(20), alpha=1.5)
    with pytest.raises(InputError, match="missing value"):
        find(np.full((20, 2), np.nan))
