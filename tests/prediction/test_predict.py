"""Labels for new samples, and the stored boundaries in them."""

import json
import shutil
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.utils.estimator_checks import parametrize_with_checks

import hdclust_gpu as hd
from hdclust_gpu.prediction.reference import _as_if_new, _design
from hdclust_gpu.report.methods import describe_methods
from tests.cli.test_commands import hdclust

pytestmark = pytest.mark.filterwarnings("ignore::hdclust_gpu.HdclustWarning")
GENES = [f"g-{j}" for j in range(300)]
LEVELS = np.random.default_rng(0).lognormal(0, 0.8, 300)


def cells(sizes, seed, batch=0.0):
    """Type t has five times the level of 25 genes of its own. A `batch` moves every gene."""
    rng, types = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    rates = LEVELS * np.where(np.arange(300) // 25 == types[:, None], 5, 1)
    rates *= rng.lognormal(0, batch, 300) * rng.lognormal(0, 0.2, (len(types), 1))
    return pd.DataFrame(rng.poisson(rates), columns=GENES), types


@pytest.fixture(scope="module")
def stored():
    result = hd.discover(cells((80, 60, 40), 0)[0], random_state=0)
    assert np.bincount(result.labels).tolist() == [80, 60, 40]
    return result


@pytest.fixture(scope="module")
def folder(stored, tmp_path_factory):
    return stored.save(tmp_path_factory.mktemp("stored"))


def verdicts(found):
    return found.cluster_table["replication"].tolist()[: found.n_clusters]


def test_new_samples_keep_the_stored_numbers_and_the_boundaries_replicate(stored, folder):
    X, types = cells((20, 40, 60), 1)
    found = stored.predict(X, known=types)
    assert (found.labels == types).mean() > 0.98
    assert found.samples["support"][found.labels >= 0].min() > 0.9
    assert found.splits["verdict"].tolist() == ["significant"] * 2
    assert found.splits["cutoff"].tolist() == [0.05] * 2
    assert "All 3 clusters replicate" in str(found)
    assert not found.cautions
    assert "180 earlier samples" in describe_methods(found)[0]
    for result, values in (hd.load_result(folder), X), (stored, sparse.csc_array(X.to_numpy())):
        again = result.predict(values).samples[["cluster", "support"]]
        pd.testing.assert_frame_equal(again, found.samples[["cluster", "support"]], atol=2e-3)


def test_the_samples_of_the_run_get_their_own_clusters(stored):
    found = stored.predict(cells((80, 60, 40), 0)[0])
    assert np.array_equal(found.labels, stored.labels)
    assert "180 of these samples were in the stored run" in found.cautions[0]


def test_features_are_matched_by_name_in_any_order_spelling_and_number(stored):
    X, types = cells((30, 30, 30), 2)
    some = X.sample(frac=0.4, axis=1, random_state=0).assign(other=7)
    found = stored.predict(some.rename(columns=lambda name: name.replace("-", ".")))
    assert (found.labels == types).mean() > 0.95
    assert found.features["reason"].tolist()[-1] == "not in the stored result"
    assert "120 of the 300 features" in " ".join(found.steps)
    assert set(found.markers["feature"]) <= set(found.features["feature"])


def test_a_new_type_and_an_empty_sample_get_no_group(stored):
    X, types = cells((30, 30, 30, 40), 3)
    X.iloc[0] = 0
    found = stored.predict(X)
    assert (found.labels[types == 3] == -1).mean() > 0.9
    assert (found.labels[0], found.subclusters[0], found.samples["support"][0]) == (-1, -1, 0)
    assert (found.labels[1:90] == types[1:90]).mean() > 0.95
    assert verdicts(found) == ["replicates"] * 3


def test_a_new_type_alone_is_not_shifted_onto_a_stored_one(stored):
    found = stored.predict(cells((0, 0, 0, 50, 50), 4)[0])
    assert (found.labels == -1).mean() > 0.9
    assert "could not be lined up" in found.cautions[0]


def test_each_batch_is_lined_up_whatever_its_shares(stored):
    parts = [cells((10, 60, 10), 5, batch=0.7), cells((50, 0, 20), 6, batch=0.7)]
    X, types = pd.concat([X for X, _ in parts], ignore_index=True), np.r_[parts[0][1], parts[1][1]]
    found = stored.predict(X, adjust_for=np.repeat(["a", "b"], [80, 70]))
    assert (found.labels == types).mean() > 0.95
    assert "Lined 2 of the batches up" in " ".join(found.steps)
    assert found.splits["test"].str.contains("within batches").all()


def test_one_sample_is_labelled_and_saved_whole(stored, tmp_path):
    found = stored.predict(cells((0, 1), 7)[0])
    assert str(found).startswith("The new sample is in cluster 1 (support")
    back = hd.load_result(found.save(tmp_path))
    assert repr(back) == repr(found)
    assert back.cluster_table["size"].tolist() == [0, 1, 0]
    assert verdicts(back) == ["too few to tell"] * 3
    with pytest.raises(hd.InputError, match="a prediction itself"):
        back.predict(cells((1,), 7)[0])


def test_an_absent_cluster_leaves_the_others_to_be_tested(stored):
    for absent in range(3):
        found = stored.predict(cells(np.where(np.arange(3) == absent, 0, 40), 8)[0])
        assert verdicts(found) == [
            "too few to tell" if c == absent else "replicates" for c in range(3)
        ]
        assert f"Too few new samples to tell: cluster {absent}." in str(found)


def along(places, rng):
    return rng.standard_normal((len(places), 8)) + np.outer(places, np.arange(8) < 2)


def test_clusters_that_are_the_ends_of_a_new_continuum_do_not_replicate():
    rng = np.random.default_rng(0)
    result = hd.discover(along(np.repeat([-8, 8], 80), rng), random_state=0)
    found = result.predict(along(rng.uniform(-10, 10, 400), rng))
    assert (found.labels == -1).mean() > 0.2  # Leaving these out would open a gap.
    assert "No cluster replicates" in str(found)


@pytest.mark.parametrize(
    "draw",
    [
        lambda n, rng: along(rng.uniform(-5, 5, n), rng),
        lambda n, rng: rng.poisson(0.7, (n, 3)),
    ],
    ids=["flat", "lattice"],
)
def test_a_forced_boundary_seldom_replicates(draw):
    rng = np.random.default_rng(0)
    result = hd.discover(draw(200, rng), 2, random_state=0)
    found = [result.predict(draw(300, rng)).tests[0].verdict for _ in range(40)]
    assert found.count("not significant") >= 38


def test_stored_coordinates_are_those_of_a_fit_without_the_sample():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((12, 30))
    design = _design(rng.standard_normal((12, 2)), np.arange(12) % 2, np.zeros(12, int))
    slopes = (
        np.linalg.lstsq(np.delete(design, i, 0), np.delete(values, i, 0))[0] for i in range(12)
    )
    expected = [own @ row for own, row in zip(slopes, values, strict=True)]
    np.testing.assert_allclose(_as_if_new(values, values.T @ design, design), expected, atol=1e-4)


def test_memory_grows_only_by_the_labels(stored):
    X, peaks = cells((400, 300, 300), 9)[0].to_numpy(np.uint8), []
    for copies in 10, 30:
        many = np.tile(X, (copies, 1))
        tracemalloc.start()
        labels = stored.predict(many, n_jobs=1).labels
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert np.array_equal(labels[:1000], labels[-1000:])
    assert peaks[1] - peaks[0] < 20_000 * 200  # A sample's name alone takes 60 bytes.


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.iloc[:, :10], r"10 of the 300 features.*too few.*run again on the common"),
        (lambda X: X.iloc[:, 100:], "too few"),  # None of these tells the types apart.
        (lambda X: X.add_prefix("ENS"), r"such as 'g-0'.*new samples 'ENSg-0'"),
        (lambda X: X.to_numpy()[:, :200], "have no names.*has 300 and the new samples 200"),
        (np.log1p, "fractions of up to.*made from whole numbers.*another assay"),
        (lambda X: X - 3, "signed whole numbers"),
    ],
)
def test_samples_that_cannot_be_labelled_are_refused_with_the_cure(stored, change, message):
    with pytest.raises(hd.InputError, match=message):
        stored.predict(change(cells((10, 10), 1)[0]))


def test_counts_are_refused_by_a_result_of_logged_values():
    X = cells((20, 20), 0)[0]
    with pytest.raises(hd.InputError, match=r"whole numbers.*made from fractions"):
        hd.discover(np.log1p(X), random_state=0).predict(X)


def test_results_without_a_rule_say_why():
    X = along(np.repeat([-8, 8], 15), np.random.default_rng(0))
    results = {
        "an earlier version": hd.load_result(Path(__file__).parents[1] / "pipeline" / "format_2"),
        "without --embedding": hd.discover(X, embedding=X[:, :4], random_state=0),
        "'spc' stores no rule": hd.discover(X, method="spc", random_state=0),
    }
    for message, result in results.items():
        with pytest.raises(hd.InputError, match=message):
            result.predict(X)


def test_the_rule_is_plain_numbers_and_a_damaged_one_is_refused(stored, folder, tmp_path):
    fields = json.loads((folder / "result.json").read_bytes())
    assert fields["rule"]["reference"]["axes"]["type"] == "<f4"
    fields["rule"]["reference"]["axes"]["type"] = "O"
    (tmp_path / "result.json").write_text(json.dumps(fields))
    with pytest.raises(hd.InputError, match="damaged"):
        hd.load_result(tmp_path)
    reference = stored.rule["reference"] | {"units": np.ones(3)}
    with pytest.raises(hd.InputError, match="rule is damaged"):
        replace(stored, rule=stored.rule | {"reference": reference}).predict(cells((1,), 0)[0])


def test_the_command_needs_only_the_stored_json(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(folder / "result.json", "stored.json")
    X, types = cells((30, 0, 25, 15), 1)
    X.rename(index="cell{}".format).assign(kind=types).to_csv("new.csv")
    ran = hdclust("predict", "stored.json", "new.csv", "--labels", "kind", "-o", "out")
    assert "Clusters 0 and 2 replicate" in ran.stdout
    assert (
        pd.read_csv("out/labels.csv")["cluster"] == np.where(types < 3, types, -1)
    ).mean() > 0.95
    assert "Do the boundaries replicate?" in Path("out/report.html").read_text(encoding="utf-8")
    refused = hdclust("predict", folder, "new.csv", "-o", folder)
    assert (refused.exit_code, "overwrite the stored result" in refused.stderr) == (2, True)


@parametrize_with_checks([hd.HDClust(n_jobs=1)])
def test_scikit_learn_contract(estimator, check):
    check(estimator)
