from dataclasses import replace

import numpy as np
import pytest

from hdclust_gpu.findings import Split
from hdclust_gpu.report import text
from hdclust_gpu.report.words import answer
from hdclust_gpu.wording import plain
from tests.report import made


def said(found):
    return " ".join(answer(found))


def test_clusters_with_their_sizes_support_and_features():
    assert answer(made.findings()) == [
        "3 clusters among 60 samples (sizes 30, 20 and 10).",
        "The clusters are separate: both boundaries are significant (each has p < 0.005; "
        "rotation test and valley test).",
        "The clusters are carried by 6 of 50 features, and differ most in g0, g1, g2, g3 and g4.",
    ]


def test_separate_and_overlapping_groups_are_told_apart():
    assert answer(made.hierarchy()) == [
        "3 clusters among 100 samples, with 4 subclusters (cluster sizes 60, 30 and 10).",
        "The clusters are separate: both boundaries are significant (each has p < 0.05; "
        "separation 7.0 to 9.0 SD).",
        "Cluster 0 holds subclusters s0 and s2. These are not shown to be separate: they may "
        "overlap, or be parts of a continuum (separation 2.5 SD).",
        "6 of 50 features are markers (q at most 0.05). The clusters differ most in g0, g1, g3, g4 "
        "and g5.",
    ]


def test_subclusters_of_one_cluster_are_not_called_separate():
    headline, overlap, markers = answer(made.hierarchy((40, 30), (0, 0)))
    assert headline == "One cluster of 70 samples, with 2 subclusters (sizes 40 and 30)."
    assert overlap.startswith("The subclusters are not shown to be separate: they may overlap")
    assert "The subclusters differ most in" in markers


def test_a_given_count_names_the_clusters_that_overlap():
    found = made.hierarchy((40, 30, 20), (0, 1, 2), ["significant", "overlapping"])
    text = said(made.with_record(found, settings={"n_clusters": 3}))
    assert "as asked for but partly unproven" in text
    assert "Not shown to be separate: 1 vs 2 (separation 8.0 SD" in text
    assert "are separate" not in text


def test_types_that_coincide_with_batches():
    text = said(made.hierarchy((40, 30), (0, 1), ["confounded"]))
    assert "Types and batches cannot be told apart (confounded)" in text
    assert "significant" not in text
    partly = made.hierarchy((40, 30, 20), (0, 1, 2), ["significant", "confounded"])
    assert "cannot be told apart at 1 vs 2 (confounded)" in said(partly)


@pytest.mark.parametrize(
    ("pvalue", "n_replicates", "details", "shown"),
    [
        (4e-10, 19, {}, "p < 0.05"),
        (1 / 20, 19, {}, "p = 0.05"),
        (1e-5, 300, {}, "p < 0.0034"),
        (4e-10, 19, {"least_pvalue": 1e-4}, "p < 0.0001"),
        (0.002, 19, {"least_pvalue": 1e-4}, "p = 0.002"),
    ],
)
def test_a_pvalue_beyond_its_replicates_is_a_bound(pvalue, n_replicates, details, shown):
    test = made.split((0,), (1,), pvalue, null_distribution=np.ones(n_replicates), details=details)
    assert f"({shown};" in said(made.findings((30, 20), tests=(test,)))


def test_agreement_is_given_for_both_levels():
    agreement = {"ari": 0.7, "subcluster_ari": 1.0, "n_compared": 100}
    text = said(made.with_record(made.hierarchy(), agreement=agreement))
    assert "0.70 for clusters and 1.00 for subclusters" in text


def test_symbols_replace_names_where_they_exist():
    found = made.findings()
    found.features["symbol"] = ["TP53", "", None, *"x" * 47]
    assert "TP53, g1, g2, x and x" in said(found)


def test_one_cluster_is_no_claim_that_there_are_no_groups():
    assert answer(made.one_cluster())[0].startswith("One cluster: no evidence")
    assert "p = 0.4, cutoff 0.05" in said(made.one_cluster())
    assert "gradient" not in said(made.one_cluster())
    gradient = said(made.one_cluster(verdict="gradient"))
    assert "looks like a gradient" in gradient
    assert not {"valley", "evidence"} & set(gradient.split())


NO_BATCH = {"reason": "the samples that would be compared share no batch"}


@pytest.mark.parametrize(
    ("size", "verdict", "details", "why", "cure"),
    [
        (3, "too small", {}, "3 samples are too few to test for groups", "At least 10"),
        (40, "not tested", {}, "the samples hardly differ", "not copies"),
        (40, "not tested", NO_BATCH, NO_BATCH["reason"], "leave out --adjust-for"),
    ],
)
def test_what_could_not_be_tested_is_not_called_one_cluster(size, verdict, details, why, cure):
    root = Split(-1, (0,), (), (size, 0), verdict, "none", details=details)
    headline, advice = answer(made.with_support(made.findings((size,), 1, tests=(root,)), [0.5]))
    assert headline == f"Not tested: {why}."
    assert cure in advice


def test_clusters_whose_inside_was_not_tested_are_named():
    found = made.hierarchy((40, 30, 5), (0, 1, 2))
    inner = (
        Split(1, (1,), (), (30, 0), "not tested", "none", details=NO_BATCH),
        Split(1, (2,), (), (5, 0), "too small", "none"),
    )
    lines = answer(replace(found, tests=found.tests + inner))
    assert "Not tested for further groups, for lack of shared batches: cluster 1." in lines


def test_a_given_count_says_why_a_boundary_was_not_tested():
    root = Split(-1, (0,), (1,), (30, 20), "not tested", "none", details=NO_BATCH)
    found = made.with_record(made.findings((30, 20), tests=(root,)), settings={"n_clusters": 2})
    headline, boundaries, _ = answer(found)
    assert "as asked for but not tested" in headline
    assert boundaries == f"Not tested: 0 vs 1 ({NO_BATCH['reason']})."


@pytest.mark.parametrize(
    ("clusters", "subclusters", "expected"),
    [
        (
            [1, 0.9, 0.95],
            [0.97, 0.93, 0.99, 0.95],
            "All clusters and subclusters are likely to come back in another run "
            "(support at least 0.90).",
        ),
        (
            [1, 0.99, 0.95],
            [0.899, 0.93, 0.99, 0.95],
            "All clusters are likely to come back in another run (support at least 0.95). "
            "Another run might not find subcluster s0 (support 0.89).",
        ),
        (
            [1, 0.7, 0.29],
            [0.8, 0.7, 0.5, 0.29],
            "Another run might not find clusters 2 (support 0.29) and 1 (0.70); or "
            "subclusters s2 (support 0.50) and s0 (0.80).",
        ),
        ([np.nan] * 3, [np.nan] * 4, None),
    ],
)
def test_groups_that_may_not_come_back_are_named_the_least_sure_first(
    clusters, subclusters, expected
):
    found = made.hierarchy()
    added = set(answer(made.with_support(found, clusters, subclusters))) - set(answer(found))
    assert added == {expected} - {None}


def test_a_lone_cluster_is_doubted_only_if_its_support_is_low():
    assert "might divide this cluster" in said(made.with_support(made.one_cluster(), [0.6]))
    assert said(made.with_support(made.one_cluster(), [1])) == said(made.one_cluster())


def test_a_given_count_names_the_splits_that_fail():
    tests = made.split((0,), (1, 2)), made.split((1,), (2,), 0.3, parent=0)
    headline, support, _ = answer(made.findings(method="ifpca", tests=tests))
    assert "as asked for but partly unproven" in headline
    assert support.startswith(
        "1 of the 2 boundaries is significant. Not supported: 1 vs 2 (p = 0.3"
    )
    assert "little power" in support
    assert "unproven" not in said(made.findings(method="ifpca"))


@pytest.mark.parametrize(
    ("method", "details", "expected"),
    [
        ("scamp", {"doubtful_share": 0.26}, "In tiny or uncertain clusters: 26%"),
        ("spc", {"noise_share": 0.25}, "25% of the samples (cluster -1)"),
        ("isspc", {"noise_share": 0.0004}, "under 1%"),
    ],
)
def test_methods_that_test_nothing_say_so(method, details, expected):
    found = made.with_record(made.findings(method=method, n_noise=20), details=details)
    assert "Nothing was tested" in said(found)
    assert expected in said(found)


def test_all_noise():
    found = made.findings((), n_noise=50, method="spc")
    assert answer(found)[0] == "No cluster: all 50 samples are noise."


def test_a_subsample_is_told_but_a_few_outliers_are_not():
    def tested(n_tested):
        split = made.split((0,), (1,), sizes=(3000, 2000), n_tested=n_tested)
        return said(made.findings((3000, 2000), tests=(split,)))

    assert "random subsample (1,000 of 5,000 samples)" in tested(1000)
    assert "subsample" not in tested(4990)


def test_an_audit_names_what_it_merged():
    found = made.findings((30, 20), method="audit", task="test")
    given = np.where(found.labels == 1, "B", np.where(np.arange(50) % 2, "T1", "T2"))
    line = answer(made.with_columns(found, given=given))[1]
    assert line.startswith("The 3 given clusters became 2.")
    assert ("'T1'" in line, "'T2'" in line, "'B'" in line) == (True, True, False)
    assert "All 2 given clusters are kept" in said(made.with_columns(found, given=found.labels))


def test_an_audit_does_not_blame_the_evidence_for_clusters_too_small_to_test():
    found = made.findings((30,), method="hierarchy", task="test")
    given = np.repeat(["T", "x", "y"], [28, 1, 1])
    assert answer(made.with_columns(found, given=given))[1] == (
        "The 3 given clusters became 1. Merged, and too small to test: 'x' and 'y'."
    )


def test_agreement_says_on_how_many_samples():
    found = made.with_record(made.findings(), agreement={"ari": -0.001, "n_compared": 40})
    assert "on the 40 samples that have one: adjusted Rand index 0.00" in said(found)
    assert "Agreement" not in said(made.with_record(found, agreement={"ari": 1, "n_compared": 0}))


def test_screening():
    found = made.screening()
    assert answer(found)[0].startswith("6 of 50 features are selected by the KS score")
    found.features["selected"] = False
    assert answer(found)[0].startswith("No feature is selected")


def test_many_clusters_stay_short():
    sizes = list(range(80, 40, -1))
    tests = [made.split(s.left, s.right, 0.5, parent=s.parent) for s in made.chain(sizes, "")]
    lines = answer(made.findings(sizes, method="ifpca", tests=tuple(tests)))
    assert len(lines) <= 4
    assert sum(map(len, lines)) < 650


def test_names_cannot_steer_a_terminal():
    assert said(made.awkward()).isprintable()
    assert plain("a\x1b\n\u202e\u00e9\u7d30") == "a\\x1b\\n\\u202e\u00e9\u7d30"
    assert plain("start" + "x" * 100 + "end", 12) == "start...xend"


@pytest.mark.parametrize(
    ("value", "shown"),
    [(1.0, "1"), (0.0123, "0.012"), (3.21e-7, "3.2e-7"), (0.0, "< 1e-15"), (np.nan, "")],
)
def test_probabilities(value, shown):
    assert text.probability(value) == shown
