"""The table of methods."""

from dataclasses import dataclass

import numpy as np
import pytest

import hdclust_gpu as hd
from hdclust_gpu import methods
from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import check_number
from hdclust_gpu.labels import number_by_size
from hdclust_gpu.pipeline.data import MethodResult
from hdclust_gpu.pipeline.settings import Settings, option_names
from tests.cli.test_commands import hdclust

X = np.random.default_rng(0).normal(size=(40, 3)) + 9 * (np.arange(40) < 15)[:, None]


@dataclass(frozen=True)
class CutOptions:
    at: float = 0.0

    def __post_init__(self):
        check_number("at", self.at, -100, 100)


def cut(data, engine, settings):
    (options,) = settings.read_options()
    return MethodResult(number_by_size(engine.dense(data.matrix, "Cut")[:, 0] > options.at))


def test_a_method_that_is_entered_in_the_table_works_everywhere(monkeypatch, tmp_path):
    toy = methods.Method(
        "cut",
        "A plain cut",
        cut,
        options=(CutOptions,),
        sentence="The first feature was cut at {at} (Toy 2000), which gave {found}.",
        references={"Toy 2000": "Toy (2000). Cutting."},
    )
    monkeypatch.setattr(methods, "METHODS", [*methods.METHODS, toy])
    result = hd.discover(X, method="cut", options={"at": 4.5})
    assert result.labels.tolist() == [1] * 15 + [0] * 25
    assert result.features["selected"].all()

    np.savetxt(tmp_path / "X.txt", X)
    command = "run", tmp_path / "X.txt", "--method", "cut", "-o", tmp_path / "out", "--option"
    assert "at must be a number" in hdclust(*command, "at=far").stderr
    assert "2 clusters" in hdclust(*command, "at=4.5").stdout
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "A plain cut" in page
    assert "cut at 4.5 (Toy 2000), which gave 2 clusters. No significance test" in page
    assert "Toy (2000). Cutting." in page

    monkeypatch.undo()  # Someone without the method can still open and show its result.
    assert "2 clusters" in hd.load_result(tmp_path / "out")._repr_html_()


@pytest.mark.parametrize(
    ("task", "name", "estimator"),
    [
        ("run", "ifpca", hd.IFPCA),
        ("run", "scamp", hd.SCAMP),
        ("run", "spc", hd.SPC),
        ("run", "isspc", hd.ISSPC),
        ("run", "shc", hd.SHC),
        ("screen", "ks", hd.KSScreen),
        ("screen", "cosci", hd.COSCI),
        ("screen", "dip", hd.DipScreen),
    ],
)
def test_options_and_defaults_are_the_estimators(task, name, estimator):
    settings = Settings(0, task, name, 2 if name == "ifpca" else None)
    elsewhere = {"backend", "n_jobs", "random_state", "progress", "screen"}
    theirs = {k: v for k, v in estimator().get_params().items() if k not in elsewhere}
    assert vars(settings.read_options()[0]) == theirs
    assert set(option_names(settings.chosen)) >= theirs.keys() - {"alpha", "n_clusters"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run --option n_itr=5", "no option 'n_itr'"),
        ("run --option linkage=ward", "an option of 'shc'"),
        ("run --assign-noise", "an option of 'spc' and 'isspc'"),
        ("run --method scamp --option n_iter=0", "n_iter must be"),
        ("run --method shc --option standardize=maybe", "True or False"),
        ("run -k 2 --option n_sim=many", "n_sim must be"),
        ("run --method scamp --adjust-for plate", "cannot use --adjust-for"),
        ("test --labels a --option n_sim=50 --embedding X_pca", "cannot use --embedding"),
        ("screen --option threshold=high", "threshold"),
    ],
)
def test_a_wrong_option_is_refused_before_the_file_is_read(arguments, message, tmp_path):
    ran = hdclust(*arguments.split(), tmp_path / "absent.csv", "-o", tmp_path / "out")
    assert ran.exit_code == 2
    assert message in ran.stderr


@pytest.mark.parametrize(
    ("asked", "chosen"),
    [
        ({}, "hierarchy"),
        ({"n_clusters": 2}, "hierarchy"),
        ({"task": "test"}, "hierarchy"),
        ({"options": {"n_iter": 5}}, "scamp"),
        ({"n_clusters": 2, "options": {"n_sim": 50}}, "ifpca"),
        ({"task": "test", "options": {"covariance": "sample"}}, "audit"),
    ],
)
def test_auto_is_the_method_whose_options_are_given(asked, chosen):
    assert Settings(0, **asked).chosen.name == chosen


@pytest.mark.filterwarnings("ignore::hdclust_gpu.HdclustWarning")
@pytest.mark.parametrize(
    ("name", "estimator", "shape", "options"),
    [
        ("ifpca", hd.IFPCA, (60, 40), {}),
        ("scamp", hd.SCAMP, (90, 24), {"n_iter": 1, "alpha": 0.01}),
        ("spc", hd.SPC, (60, 4), {}),
        ("shc", hd.SHC, (20, 4), {"n_sim": 20}),
    ],
)
def test_as_published_the_pipeline_adds_nothing_either(name, estimator, shape, options):
    values = np.random.default_rng(0).normal(size=shape)
    values[::2, :2] += 5
    values[:, -1] *= 30
    options = {"published": True, **options}
    count = 2 if name == "ifpca" else None
    result = hd.discover(values, count, method=name, options=options, random_state=0)
    alone = estimator(**options, random_state=0).fit(values)
    np.testing.assert_array_equal(result.labels, alone.labels_)
    used = result.record["settings"]["options"]
    assert all(used[k] == v for k, v in alone.get_params().items() if k in used)


def test_a_memory_limit_is_recorded_and_one_that_weakens_a_test_draws_a_caution(tmp_path):
    wide = np.random.default_rng(0).normal(size=(120, 2000))
    settings = {"method": "ifpca", "options": {"n_sim": 20}, "random_state": 0}
    assert not hd.discover(wide, 2, **settings).cautions
    with pytest.warns(hd.HdclustWarning, match="memory"):
        limited = hd.discover(wide, 2, max_memory="10MB", **settings)
    limited = hd.load_result(limited.save(tmp_path))
    assert limited.record["memory_limit"] == 10 * 2**20
    assert "memory" in " ".join(limited.cautions)


def test_no_limit_is_advised_to_someone_who_set_none():
    with pytest.raises(hd.InputError, match=r"Use a machine with more\.$"):
        require_memory(2**70, "This")
