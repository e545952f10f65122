from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import hdclust_gpu as hd
from hdclust_gpu.clustering.scamp import forest, iteration
from hdclust_gpu.clustering.scamp.cuts import dip_limits
from hdclust_gpu.clustering.scamp.iteration import Ballot, typical_cuts
from hdclust_gpu.clustering.scamp.node import preference, select, sorted_ranks
from hdclust_gpu.clustering.scamp.noise import add_noise, restrict
from hdclust_gpu.screening.dip import dip_pvalue
from tests.naive import scamp as naive


def noised(X, gamma=4.0, seed=0):
    """The noised columns, and the same values as samples x features."""
    rows = np.argsort(X.T).astype(np.int32, order="C")
    columns = add_noise(
        np.ascontiguousarray(np.sort(X.T)), rows, gamma, np.random.default_rng(seed)
    )
    return columns, np.take_along_axis(columns.values, columns.ranks, axis=1).T


def blobs(n, p, seed):
    rng = np.random.default_rng(seed)
    return rng.normal(rng.choice([0, 3, 6], (6, p))[rng.integers(6, size=n)])


def grown(columns, n_candidates, exhaustive=False, min_size=12):
    rules = forest.SearchRules(*dip_limits(0.25, columns.values.shape[1]), min_size, exhaustive)
    return forest.search(columns, rules, 0, n_candidates, None)


def row_sets(found):
    bits = np.unpackbits(found.members.view(np.uint8), axis=1, bitorder="little")
    return [tuple(np.flatnonzero(row)) for row in bits]


def test_ties_are_spread_uniformly_and_in_random_order():
    x = np.repeat([0.0, 1.0, 5.0], 2000)
    columns, Z = noised(x[:, None], gamma=1e9)
    assert (np.diff(columns.values) > 0).all()
    for value, low, high in ((0, 0, 0.5), (1, 0.5, 3), (5, 3, 5)):
        draws = Z[x == value, 0]
        assert stats.kstest(draws, "uniform", (low, high - low)).pvalue > 0.001
        assert abs(stats.pearsonr(draws, np.arange(2000)).statistic) < 0.1


def test_normal_noise_follows_the_local_gap():
    x = np.sort(np.random.default_rng(1).exponential(size=3000))
    shifts = (noised(x[:, None], gamma=2.0)[1][:, 0] - x) / np.gradient(x)
    assert stats.kstest(2 * shifts, "norm").pvalue > 0.001


@pytest.mark.parametrize(("n", "size"), [(1, 1), (64, 64), (1000, 300), (5000, 7)])
def test_ranks_come_out_sorted(n, size):
    rng = np.random.default_rng(0)
    ranks, rows = rng.permutation(n).astype(np.int32), rng.permutation(n)[:size].astype(np.int32)
    bits, out = np.zeros(-(-n // 64), np.uint64), np.empty(size + 4, np.uint32)
    sorted_ranks(rows, ranks, bits, out)
    np.testing.assert_array_equal(out[:size], np.sort(ranks[rows]))
    assert not bits.any()


def test_restricted_columns_are_those_of_the_kept_rows():
    columns, Z = noised(blobs(90, 3, 0))
    keep = Z[:, 0] > 2
    kept = restrict(columns, keep)
    np.testing.assert_array_equal(kept.values, np.sort(Z[keep].T))
    np.testing.assert_array_equal(kept.rows, np.argsort(Z[keep].T))
    np.testing.assert_array_equal(kept.ranks, np.argsort(kept.rows))


@pytest.mark.parametrize(("n", "p"), [(150, 4), (700, 3), (2500, 3), (400, 1)])
def test_the_search_finds_the_leaves_and_traits_of_plain_recursion(n, p):
    columns, Z = noised(blobs(n, p, n))
    expected = naive.all_leaves(Z, hd.cut_points, 12)
    found = grown(columns, 1, exhaustive=True)
    assert set(row_sets(found)) == expected
    assert set(row_sets(grown(columns, 3000))) == expected
    for rows, traits in list(zip(row_sets(found), found.traits, strict=True))[:8]:
        np.testing.assert_allclose(traits, naive.traits(Z[list(rows)]), rtol=1e-8)


def test_thinned_dips_give_the_largest_dip_exactly():
    columns, Z = noised(
        np.hstack([blobs(20_000, 2, 0), np.random.default_rng(0).normal(size=(20_000, 9))])
    )
    found = grown(columns, 20)
    expected = [max(map(naive.dip_count, Z[list(rows)].T)) for rows in row_sets(found)]
    np.testing.assert_allclose(found.traits[:, 1], expected, rtol=1e-10)


def test_whole_trees_are_added_and_roots_are_chosen_uniformly():
    groups = np.repeat([0.0, 9.0], 2000)[:, None]
    columns, _ = noised(np.random.default_rng(0).normal(groups * [1, 1, 0, 1]))
    found = grown(columns, 1201)
    assert found.leaves.tolist() == [2] * 601
    roots = np.bincount(found.splits[:, 1])
    assert roots[2] == 0
    assert stats.chisquare(roots[[0, 1, 3]]).pvalue > 0.001


def test_the_memo_changes_nothing(monkeypatch):
    columns, _ = noised(blobs(600, 6, 0))
    expected = grown(columns, 1500)
    monkeypatch.setattr(forest, "_MEMO_ENTRIES", 0)
    found = grown(columns, 1500)
    assert len(found.traits) > len(expected.traits)
    assert set(map(tuple, found.traits)) == set(map(tuple, expected.traits))
    np.testing.assert_array_equal(found.splits, expected.splits)
    np.testing.assert_array_equal(found.cuts, expected.cuts)


@pytest.mark.parametrize(("n_modes", "n_splits"), [(101, 1), (102, 0)])
def test_a_split_with_over_a_hundred_cuts_is_abandoned(n_modes, n_splits):
    x = np.random.default_rng(0).normal(np.repeat(10.0 * np.arange(n_modes), 1000))
    found = grown(noised(x[:, None])[0], 1)
    assert found.splits[:, 2].tolist() == [100] * n_splits


def test_preference_is_equation_3_12():
    traits = np.array([[50, 2.5, 1, 4, 0, 0, 2, 2], [200, 6.0, 2, 1, 0, 0, 2, 8]])
    expected = dip_pvalue(np.array([0.05, 0.03]), [50, 200]) + np.array([0.5 + 0.75, 0.75]) / 2
    np.testing.assert_allclose(preference(traits), expected)


def test_selection_is_greedy_and_disjoint():
    members = np.array([[0b0011, 0], [0b0110, 1], [0b1000, 0], [0b0001, 1]], np.uint64)
    clusters = np.full(65, -1, np.int32)
    assert select(members, np.array([1, 0, 3, 2]), clusters) == 2
    assert clusters[[0, 1, 2, 3, 64]].tolist() == [-1, 0, 0, 1, 0]


def test_boundaries_are_medians_of_the_commonest_kind_of_split():
    columns, n_cuts = np.array([0, 0, 2, 0, 2]), np.array([2, 1, 1, 2, 2])
    typical = typical_cuts(3, columns, n_cuts, np.array([1.0, 5, 9, 4, 2, 8, 0, 1]))
    assert [cuts.tolist() for cuts in typical] == [[1.5, 6.5], [], [4]]


def outcome(rule, *votes):
    """The name and confidence of one sample. A vote is (times, levels, numbers of boundaries)."""
    ballots = [
        Ballot(np.zeros(1, int), np.array([levels]), np.array(counts), None, None)
        for times, levels, counts in votes
        for _ in range(times)
    ]
    (winner,), labels, (confidence,) = iteration.count_votes(ballots, rule)
    return iteration.name_clusters(labels, "ab")[winner] if winner >= 0 else None, confidence


def test_equal_fractions_vote_together_and_ties_go_to_the_first_seen():
    votes = (2, [0, 0], [1, 0]), (1, [1, 0], [1, 0]), (2, [2, 0], [2, 0])
    assert outcome("max", *votes) == ("a highest", 0.6)
    assert outcome("max", votes[2], votes[0]) == ("a highest", 0.5)
    assert outcome("max", votes[0], votes[2]) == ("a lowest", 0.5)


@pytest.mark.parametrize(
    ("times", "name"),
    [
        ((20, 20, 0), "a lowest"),
        ((12, 8, 0), "a medium-low"),
        ((19, 7, 7), "a lowest"),
        ((8, 7, 6), "a medium, b highest"),
        ((11, 7, 5), "a medium-low"),
        ((11, 6, 5), "a lowest"),
        ((7, 7, 7), None),
    ],
)
def test_the_run_off(times, name):
    leaders = zip(times, ([0, 0], [1, 1], [1, 1]), ([1, 0], [2, 1], [1, 1]), strict=True)
    strays = [(1, [1, 1], [3 + i, 1]) for i in range(40 - sum(times))]
    assert outcome("runoff", *leaders, *strays) == (name, times[0] / 40)


def test_levels_that_share_a_word_show_their_fraction():
    labels = [((0, Fraction(level)),) for level in ("1/4", "1/3", "3/4")]
    assert iteration.name_clusters(labels, ["CD4"]) == [
        "CD4 medium-low (1/4)",
        "CD4 medium-low (1/3)",
        "CD4 medium-high",
    ]
