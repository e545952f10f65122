import numpy as np
import pytest
from scipy.cluster import hierarchy
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import parametrize_with_checks

import hdclust_gpu as hd
from hdclust_gpu.findings import Split
from hdclust_gpu.significance import shc
from hdclust_gpu.significance.audit import _divide
from hdclust_gpu.significance.tree import Tree, walk_tree
from tests.naive import significance as naive


def groups_of(*sizes, n_features=60, seed=0):
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    centres = rng.normal(0, 1.5, (len(sizes), n_features))
    return centres[groups] + rng.normal(size=(len(groups), n_features)), groups


@pytest.mark.filterwarnings("ignore::hdclust_gpu.HdclustWarning")
@parametrize_with_checks([hd.SHC(n_sim=50)])
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("linkage", "metric"), [("ward", "euclidean"), ("average", "correlation")])
def test_shc_finds_the_groups_and_marks_every_node(linkage, metric):
    X, groups = groups_of(30, 20, 12)
    fit = hd.SHC(linkage=linkage, metric=metric, random_state=0).fit(X)
    np.testing.assert_array_equal(fit.labels_, groups)
    np.testing.assert_allclose(fit.linkage_, hierarchy.linkage(X, linkage, metric))
    nodes = fit.nodes_
    assert nodes["size"].tolist() == fit.linkage_[:, 3].tolist()
    counts = nodes["verdict"].value_counts()
    assert (counts["significant"], counts["not significant"]) == (2, 3)
    assert counts["too small"] == (nodes["size"] < 10).sum()
    tested = nodes.dropna()
    np.testing.assert_allclose(tested["cutoff"], 0.05 * (tested["size"] - 1) / 61)
    assert ((tested["pvalue_adjusted"] <= 0.05) == (tested["verdict"] == "significant")).all()


@pytest.mark.parametrize("first_variance", [1, 40])
def test_shc_holds_its_level_on_one_gaussian(first_variance):
    sets = np.random.default_rng(0).normal(size=(40, 30, 50)) * np.sqrt([first_variance] + [1] * 49)
    assert sum(hd.SHC(n_sim=59, random_state=0).fit_predict(X).any() for X in sets) <= 4


def test_the_normal_fit_decides_only_where_replicates_cannot():
    X, _ = groups_of(30, 20)
    for alpha, decided_by in [(0.05, "replicates"), (1e-4, "normal fit")]:
        root = hd.SHC(alpha, random_state=0).fit(X).nodes_.iloc[-1]
        assert (root["verdict"], root["decided_by"]) == ("significant", decided_by)


def test_shc_refuses_what_it_cannot_do():
    X = np.vstack([np.eye(12), np.ones(12)])
    with pytest.raises(hd.InputError, match="Euclidean distances only"):
        hd.SHC(metric="cosine").fit(X)
    with pytest.raises(hd.InputError, match="undefined for some samples"):
        hd.SHC(linkage="average", metric="correlation").fit(X)
    with pytest.raises(hd.InputError, match="metric 'far' cannot be used"):
        hd.SHC(linkage="average", metric="far").fit(X)
    with pytest.raises(hd.InputError, match="at most 20,000"):
        hd.SHC().fit(np.zeros((shc.MAX_SAMPLES + 1, 1)))


def test_audit_merges_an_overclustering_and_leaves_noise_alone():
    X, groups = groups_of(60, 40, 30)
    given = KMeans(7, n_init=3, random_state=0).fit_predict(X)
    given[:3] = -1
    result = hd.audit_clusters(X, given, covariance="soft", random_state=0)
    assert result.labels[:3].tolist() == [-1] * 3
    assert adjusted_rand_score(groups[3:], result.labels[3:]) == 1
    root = result.nodes.iloc[0]
    assert sorted(root["left"] + root["right"]) == list(range(7))
    assert (result.nodes["verdict"] == "significant").sum() == 2


def test_audit_takes_names_and_a_single_cluster():
    X, groups = groups_of(20, 20)
    result = hd.audit_clusters(X, np.array(["T", "B"])[groups], random_state=0)
    assert result.nodes.loc[0, ["left", "right"]].tolist() == [("T",), ("B",)]
    alone = hd.audit_clusters(X, ["T"] * 40)
    assert not alone.labels.any()
    assert alone.nodes.empty


def test_a_large_group_is_tested_on_a_stated_subsample(monkeypatch):
    monkeypatch.setattr(shc, "MAX_TESTED", 50)
    X, groups = groups_of(200, 100)
    root = hd.audit_clusters(X, groups, covariance="soft", random_state=0).nodes.iloc[0]
    assert (root["size"], root["n_tested"], root["verdict"]) == (300, 50, "significant")


@pytest.mark.parametrize("seed", range(5))
def test_the_root_is_the_best_split_of_the_clusters(seed):
    rng = np.random.default_rng(seed)
    means, sizes = rng.normal(size=(7, 5)), rng.integers(1, 9, 7)
    under = [[leaf] for leaf in range(7)]
    for left, right in (children := _divide(means @ means.T, sizes)):
        under.append(under[left] + under[right])
    assert sorted(under[-1]) == list(range(7))

    def index(side):
        return naive.cluster_index(np.repeat(means, sizes, axis=0), np.repeat(side, sizes))

    best = min(map(index, (np.arange(1, 64)[:, None] >> np.arange(7)) & 1))
    assert index(np.isin(range(7), under[children[-1, 0]])) == pytest.approx(best)


def test_clusters_with_equal_means_still_form_a_tree():
    assert sorted(_divide(np.zeros((4, 4)), np.ones(4)).ravel()) == list(range(6))


def test_a_subsample_that_memory_makes_smaller_draws_a_warning(monkeypatch):
    monkeypatch.setattr(shc, "memory_limit", lambda: 64 * 60 * 70)
    with pytest.warns(hd.HdclustWarning, match="lack of memory.*at most 70 samples"):
        fit = hd.SHC(n_sim=20, random_state=0).fit(groups_of(50, 40)[0])
    assert fit.nodes_["n_tested"].iloc[-1] == 70


def test_the_walk_shares_alpha_and_stops_below_a_failure():
    tree = Tree(np.array([[0, 1], [2, 3], [4, 5]]), np.array([0, 1, 1, 2, 3, 3, 3, 3, 3, -1]))

    def test(node, sides, cutoff):
        verdict = "not significant" if node == 4 else "significant"
        return Split(-1, (), (), tuple(map(len, sides)), verdict, "toy", cutoff=cutoff)

    labels, reached = walk_tree(tree, 0.08, test)
    assert labels.tolist() == [1, 1, 1, 2, 0, 0, 0, 0, 0, -1]
    assert [(s.parent, s.left, s.right, s.sizes) for s in reached.values()] == [
        (-1, (1,), (0, 2), (3, 6)),
        (0, (1,), (), (1, 2)),
        (0, (2,), (0,), (1, 5)),
    ]
    assert [s.cutoff for s in reached.values()] == pytest.approx([0.08, 0.02, 0.05])
