import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.backend.resources import limit_memory
from hdclust_gpu.clustering.hierarchy import audit_hierarchy, divide, find_hierarchy, group, survey
from hdclust_gpu.clustering.hierarchy.boundaries import untested
from hdclust_gpu.clustering.hierarchy.parts import settle
from hdclust_gpu.datasets import make_noise, make_planted
from hdclust_gpu.datasets.noise import CONTINUA, NOISE_KINDS, make_continuum
from hdclust_gpu.datasets.planted import make_batched
from hdclust_gpu.errors import HdclustWarning, InputError
from hdclust_gpu.labels import members_of

DEPENDENT_AND_NOT_GAUSSIAN = ("log-normal factors", "counts", "gradient", "skewed factors")


def find(X, seed=0, n_jobs=1, alpha=0.05, **more):
    engine = open_engine("cpu", n_jobs, False)
    return find_hierarchy(as_matrix(X), engine, alpha=alpha, seed=seed, **more)


def audit(X, codes, **more):
    engine = open_engine("cpu", 1, False)
    return audit_hierarchy(as_matrix(X), codes, engine, alpha=0.05, seed=0, **more)


def logged(counts):
    totals = counts.sum(axis=1, keepdims=True)
    return np.log1p(counts * np.median(totals) / totals)


def overlapping_classes(seed=0):
    """Three classes that differ in many features, but overlap too much for a valley."""
    rng, classes = np.random.default_rng(seed), np.arange(120) % 3
    factors = 4.0 * np.eye(3)[classes] / np.sqrt(2) + rng.normal(size=(120, 3))
    return factors @ rng.normal(size=(3, 200)) + rng.normal(size=(120, 200)), classes


def check_record(found, tested=True):
    """Each split lies on one side of its parent, and all that it says fits its two sides."""
    assert (
        len(set(zip(found.labels, found.subclusters, strict=True))) == found.subclusters.max() + 1
    )
    boundaries = [split for split in found.splits if split.right_subclusters]
    assert len(boundaries) == found.subclusters.max()
    assert sum(bool(split.right) for split in boundaries) == found.labels.max()
    for place, split in enumerate(found.splits):
        own = tuple(sorted(split.left_subclusters + split.right_subclusters))
        parent = found.splits[split.parent]
        assert split.parent < place
        assert not place or own in (parent.left_subclusters, parent.right_subclusters)
        if not split.right_subclusters:
            assert sum(split.sizes) == pytest.approx(np.isin(found.subclusters, own).sum(), abs=4)
    for split in boundaries:
        sides = split.left_subclusters, split.right_subclusters
        centres, left, right = split.histogram
        assert split.sizes == tuple(np.isin(found.subclusters, side).sum() for side in sides)
        assert split.sizes == (left.sum(), right.sum())
        assert split.n_tested == sum(split.sizes)
        assert split.pvalue >= 0.99 * min(split.details["least_pvalue"], split.cutoff)
        assert 0 <= split.stability <= 1
        if split.verdict != "overlapping":
            assert (split.pvalue <= split.cutoff) == (split.verdict != "not significant")
        if tested:
            assert split.verdict in (
                ("significant", "confounded") if split.right else ("overlapping",)
            )
            assert np.average(centres, weights=left) < np.average(centres, weights=right)


@pytest.mark.parametrize("kind", NOISE_KINDS)
def test_each_kind_of_noise_is_seldom_split(kind):
    shapes = [(30, 200)] * 6 + [(60, 3)] * 12 + [(400, 10)] * 2
    runs = [find(make_noise(kind, *shape, random_state=n), n) for n, shape in enumerate(shapes)]
    assert sum(run.labels.any() for run in runs) <= 1
    if kind not in DEPENDENT_AND_NOT_GAUSSIAN:
        assert sum(run.subclusters.any() for run in runs) <= 1


def test_counts_of_equal_depth_have_no_valleys_between_whole_numbers():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        counts = rng.poisson(rng.lognormal(0, 1.2, 200), (60, 200))
        assert not find(logged(counts), counts=True).labels.any()


@pytest.mark.parametrize("name", ["schlitzer", "starmap", "pbmc68k_reduced", "srbct"])
def test_each_boundary_of_real_data_describes_the_groups_on_its_sides(shared, name):
    stored = np.load(shared / "data" / "benchmark" / f"{name}.npz")
    if "X" not in stored:
        arrays = stored["data"], stored["indices"], stored["indptr"]
        stored = {"X": sparse.csr_array(arrays, tuple(stored["shape"])).toarray()}
    X = stored["X"].astype(float)
    found = find(logged(X + 1e-9) if name == "starmap" else X)
    assert found.subclusters.any()
    check_record(found)
    weak = [split.pvalue for split in found.splits if 1e-4 < split.pvalue < 1]
    assert len(set(weak)) == len(weak)


def test_a_distant_third_type_erases_no_close_ones():
    for seed in range(3):
        X, classes = make_planted((60, 60, 60), 1000, 5, 3.2, random_state=seed)
        X[classes == 2, 5:10] -= 3.2
        X[classes == 2, 100:400] += 2
        assert adjusted_rand_score(classes, find(X, seed).labels) > 0.97


def test_near_groups_with_a_shallow_valley_are_subclusters_with_their_test():
    X, classes = make_planted((300, 300, 60, 60), 400, 8, 0.0, random_state=0)
    X[classes == 1, :8] += 1.7
    X[:, 8:] *= 2
    X[classes == 2, 100:200] += 6
    X[classes == 3, 200:300] += 6
    found = find(X)
    assert adjusted_rand_score(np.maximum(classes, 1), found.labels) == 1
    assert adjusted_rand_score(classes, found.subclusters) > 0.9
    (inner,) = (split for split in found.splits if split.verdict == "overlapping")
    assert inner.pvalue <= 1e-4


def test_slices_of_a_skewed_cloud_are_seldom_subclusters():
    runs = [find(make_noise("log-normal factors", 100, 500, random_state=n)) for n in range(4)]
    assert {run.splits[0].verdict for run in runs} <= {"gradient", "overlapping"}
    assert sum(run.subclusters.any() for run in runs) <= 1


def test_a_large_skewed_cloud_beside_a_far_group_has_no_subclusters():
    X = make_noise("skewed factors", 2000, 3, random_state=0)
    X[:300] += 30
    assert adjusted_rand_score(np.arange(2000) < 300, find(X).subclusters) == 1


def test_the_tree_joins_like_with_like():
    X, classes = make_planted((60, 50, 40, 30), 200, 10, 3.0, random_state=0)
    X[classes % 2 == 1, 100:] += 2
    found = find(X)
    assert adjusted_rand_score(classes, found.labels) == 1
    assert {found.splits[0].left, found.splits[0].right} == {(0, 2), (1, 3)}
    assert found.evidence["cluster"].nearest.tolist() == [2, 3, 0, 1]
    assert (found.evidence["cluster"].separation > 6).all()


def test_support_is_high_for_plain_groups_and_low_on_the_edge():
    X, classes = make_planted((100, 40, 40), 40, 4, 2.6, random_state=1)
    X[classes == 0, 20:] += 4
    X[classes == 2, 4:8] -= 2.6
    found = find(X)
    support = found.evidence["cluster"].support
    assert support[0] > 0.95
    assert (support[1:] < 0.9).all()
    assert found.support[classes == 0].min() > 0.9
    assert found.support[classes > 0].mean() < found.support[classes == 0].mean()
    assert find(X, n_clusters=2).support is None


def patients(size, shift, seed, n_samples=48):
    rng, batches = np.random.default_rng(seed), np.arange(n_samples) // size
    X, classes = rng.normal(size=(n_samples, 300)), np.arange(n_samples) % 2
    X[:, :30] += shift * classes[:, None]
    return X + 2 * rng.normal(size=(n_samples // size, 300))[batches], classes, batches


@pytest.mark.parametrize("size", [2, 4, 8])
def test_small_batches_get_a_test(size):
    X, classes, batches = patients(size, 2.0, 0)
    found = find(X, batches=batches)
    assert adjusted_rand_score(classes, found.subclusters) == 1
    assert (found.splits[0].verdict, found.splits[0].test) == (
        "significant",
        "valley test within batches",
    )
    check_record(found)
    nulls = [patients(size, 0.0, seed) for seed in range(12)]
    assert not any(find(X, batches=batches).subclusters.any() for X, _, batches in nulls)


@pytest.mark.parametrize("n_kept", [80, 73])
def test_centring_pairs_mirrors_no_subtypes_into_the_normal_samples(n_kept):
    X, classes, batches = patients(2, 4.0, 0, 80)
    X[1::4, 100:140] += 6
    kept = np.sort(np.random.default_rng(0).permutation(80)[:n_kept])
    found = find(X[kept], batches=batches[kept])
    assert adjusted_rand_score(classes[kept], found.subclusters) == 1
    assert (found.evidence["cluster"].support > 0.9).all()


def test_lone_samples_in_their_batches_are_not_tested():
    X, _, _ = patients(2, 4.0, 0)
    (split,) = find(X, batches=np.arange(len(X))).splits
    assert split.verdict == "not tested"
    assert "share no batch" in split.details["reason"]


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize("kind", CONTINUA)
def test_a_bent_continuum_is_one_cluster_whose_parts_overlap(kind, counts):
    X = make_continuum(kind, 1000, 100, counts=counts, random_state=0)
    found = find(logged(X) if counts else X, counts=counts)
    assert not found.labels.any()
    assert found.subclusters.any()
    check_record(found)


def test_a_ring_is_told_from_a_group_beside_it():
    X = make_continuum("ring", 1200, 100, random_state=0)
    X[:200] = make_noise("gaussian", 200, 100, random_state=1) + 1.5
    assert adjusted_rand_score(np.arange(1200) < 200, find(X).labels) == 1


def test_a_bridge_of_doublets_joins_no_types():
    X, classes = make_planted((400, 400), 100, 20, 2.0, random_state=0)
    shares = np.linspace(0, 1, 25)[:, None]
    X = np.vstack([X, shares * X[classes == 0][:25] + (1 - shares) * X[classes == 1][:25]])
    assert adjusted_rand_score(classes, find(X).labels[:800]) > 0.99


def test_overlapping_classes_are_subclusters():
    X, classes = overlapping_classes()
    found = find(X)
    assert not found.labels.any()
    assert adjusted_rand_score(classes, found.subclusters) > 0.7
    assert not find(X, subclusters=False).subclusters.any()
    check_record(found)


def test_close_groups_with_a_plain_valley_stay_apart_beside_far_ones():
    X, classes = make_planted((40, 40, 40, 40), 500, 5, 5.0, random_state=0)
    X[classes == 2, 100:300] += 5
    X[classes == 3, 300:] += 5
    assert adjusted_rand_score(classes, find(X).labels) == 1


@pytest.mark.parametrize(
    ("count", "verdicts"),
    [
        (1, []),
        (2, ["significant"]),
        (3, ["significant"] * 2),
        (4, ["not significant", "significant", "significant"]),
    ],
)
def test_a_given_number_cuts_the_same_hierarchy(count, verdicts):
    X, classes = make_planted((40, 30, 20), 1000, 5, 6.0, random_state=0)
    found = find(X / X.std(axis=0), n_clusters=count)
    assert np.array_equal(found.labels, found.subclusters)
    assert len(set(zip(classes, found.labels, strict=True))) == max(3, count)
    assert sorted(split.verdict for split in found.splits) == verdicts
    check_record(found, tested=False)


def test_the_tree_of_a_plain_run_gives_what_any_number_would():
    X = overlapping_classes()[0]
    tree = find(X).tree
    assert tree.limit == 50
    for count in (1, 3, 7, 50):
        assert np.array_equal(tree.cut(count), find(X, n_clusters=count).labels)


def test_a_given_number_tells_overlapping_boundaries():
    X, classes = overlapping_classes()
    found = find(X, n_clusters=3)
    assert adjusted_rand_score(classes, found.labels) > 0.7
    assert [split.verdict for split in found.splits] == ["overlapping"] * 2


@pytest.mark.parametrize(
    "X",
    [np.eye(3), np.ones((12, 2)), np.arange(40.0)[:, None], np.eye(4).repeat(15, axis=0)],
    ids=["3 samples", "all alike", "1 feature", "copies"],
)
def test_any_number_up_to_the_samples_can_be_asked_for(X):
    for count in (1, 2, len(X)):
        assert len(set(find(X, n_clusters=count).labels)) == count
    with pytest.raises(InputError, match="Ask for fewer"):
        find(X, n_clusters=len(X) + 1)


def test_an_audit_merges_what_no_valley_parts():
    X, classes = make_planted((60, 40, 30), 300, 20, 3.0, random_state=0)
    given = 2 * classes + (X[:, -1] > 0)
    given[:3] = -1
    found = audit(X, given)
    assert adjusted_rand_score(classes[3:], found.labels[3:]) == 1
    assert np.array_equal(found.subclusters, found.labels)
    assert (found.labels[:3] == -1).all()
    assert sorted(sum(found.sides[0], ())) == list(range(6))


def test_an_audit_gives_random_labels_no_credit_for_real_groups():
    X = make_planted((100, 100), 300, 20, 3.0, random_state=0)[0]
    for seed in range(5):
        assert not audit(X, np.random.default_rng(seed).integers(4, size=200)).labels.any()


def test_samples_that_were_not_drawn_are_assigned(monkeypatch):
    monkeypatch.setattr(group, "N_LOADED", 300)
    monkeypatch.setattr(survey, "N_DRAWN", 700)
    X, classes = make_planted((900, 560, 40), 200, 20, 3.0, random_state=0)
    found = find(X)
    assert adjusted_rand_score(classes, found.labels) == 1
    given = np.where(np.arange(1500) == np.argmax(classes == 1), 3, classes)
    assert adjusted_rand_score(classes, audit(X, given).labels) == 1


def test_a_rare_type_is_gathered_from_all_branches():
    X, classes = make_planted((1500, 1470, 30), 100, 20, 3.0, random_state=0)
    scattered = np.where((classes == 2) & (np.arange(3000) % 3 == 0), 1, classes)
    data = group.Samples(as_matrix(X), False, np.zeros(3000, int))
    seen = survey.survey(data, open_engine("cpu", 1, False), 0)
    leaves = [divide.Leaf(own, untested(len(own))) for own in members_of(scattered)]
    assert np.array_equal(settle(seen, leaves, []).labels, classes)


def test_one_type_in_three_batches_is_not_split():
    for seed in range(6):
        X, _, batches = make_batched([[60], [50], [40]], 300, random_state=seed)
        assert not find(logged(X), seed, counts=True, batches=batches).subclusters.any()
    assert adjusted_rand_score(batches, find(logged(X), counts=True).labels) == 1


def test_types_in_unequal_batches_are_found_and_a_lone_one_is_marked():
    sizes = [[120, 15, 15, 0], [10, 120, 15, 0], [10, 10, 80, 50]]
    X, types, batches = make_batched(sizes, 300, random_state=0)
    found = find(logged(X), counts=True, batches=batches)
    assert adjusted_rand_score(types, found.labels) > 0.95
    marked = [split for split in found.splits if split.verdict == "confounded"]
    assert [min(split.sizes) for split in marked] == [50]
    assert "within batches" in found.splits[0].test
    check_record(found)


def test_types_without_a_match_in_other_batches_are_not_lined_up():
    X, types, batches = make_batched(
        [[100, 50, 0, 0], [0, 50, 100, 0], [25, 0, 0, 100]], 300, random_state=0
    )
    assert adjusted_rand_score(types, find(logged(X), counts=True, batches=batches).labels) == 1


@pytest.mark.parametrize("whitened", [False, True])
def test_principal_components_as_an_embedding_still_give_subclusters(whitened):
    X, classes = overlapping_classes()
    vectors, sizes, _ = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    points = vectors[:, :3] if whitened else (vectors * sizes)[:, :20]
    assert adjusted_rand_score(classes, find(X, embedding=points).subclusters) > 0.6


def test_an_embedding_takes_the_place_of_the_matrix():
    points, classes = make_planted((40, 30), 10, 4, 5.0, random_state=0)
    found = find(make_noise("gaussian", 70, 50, random_state=0), embedding=points)
    assert adjusted_rand_score(classes, found.labels) == 1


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
        pytest.param(((1300, 650, 50), 100, 10, 3.5), id="many samples"),
    ],
)
def test_planted_groups_are_found(design):
    X, classes = make_planted(*design, random_state=0)
    found = find(X / X.std(axis=0))
    assert found.labels.max() + 1 == len(design[0])
    assert adjusted_rand_score(classes, found.labels) >= 0.95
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
    honest = divide.best_cut

    def slice_the_middle(*args, **options):
        cut = honest(*args, **options)
        if len(cut.side) == 180:
            cut.side[:] = (X[:, 0] > 12.3) == (cut.scores[-1] > cut.scores[0])
        return cut

    monkeypatch.setattr(divide, "best_cut", slice_the_middle)
    monkeypatch.setattr(divide, "reassign", lambda labels, moved: labels)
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
    found = find(make_noise(kind, n_samples, 30, random_state=0), subclusters=False)
    assert [split.verdict for split in found.splits] == [verdict]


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


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("n_features", [1, 3, 40])
def test_samples_that_are_alike_but_for_outliers_have_finite_coordinates(n_features):
    X = np.zeros((100, n_features))
    X[:2] = 1
    assert np.isfinite(find(X).coordinates).all()
    assert np.bincount(find(X, n_clusters=2).labels).size == 2


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="alpha"):
        find(np.eye(20), alpha=1.5)
    with pytest.raises(InputError, match="missing value"):
        find(np.full((20, 2), np.nan))
