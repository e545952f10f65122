"""`discover` and the command give the CPU's answer on the GPU."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import hdclust_gpu as hd
from hdclust_gpu.backend import open_engine
from hdclust_gpu.cli.commands import app
from hdclust_gpu.methods import methods_for
from hdclust_gpu.pipeline.data import as_data
from hdclust_gpu.pipeline.preprocess import prepare
from hdclust_gpu.pipeline.settings import Settings
from tests.gpu.samples import CLASSES, FORMS, NOISY, TALL, WIDE

pytestmark = [
    pytest.mark.filterwarnings("ignore::hdclust_gpu.HdclustWarning"),
    pytest.mark.usefixtures("quick_search"),
]

_RATES = np.where(np.arange(200) < 40, np.where(CLASSES[:, None], 40.0, 2.0), 1.0)
COUNTS = np.random.default_rng(0).poisson(_RATES).astype(np.float64)

JOBS = {
    "auto": (WIDE, {}),
    "auto with a count": (COUNTS, {"n_clusters": 2}),
    "rotation": (TALL, {"method": "rotation"}),
    "ifpca": (2.0 ** np.rint(WIDE), {"method": "ifpca", "n_clusters": 2, "transform": "log"}),
    "cosci": (WIDE, {"method": "cosci", "n_clusters": 2}),
    "scamp": (TALL, {"method": "scamp", "transform": "arcsinh", "cofactor": 50.0}),
    "scamp on wide data": (COUNTS, {"method": "scamp"}),
    "spc": (NOISY, {"method": "spc"}),
    "isspc": (NOISY, {"method": "isspc"}),
    "shc": (WIDE[:16, :12], {"method": "shc", "options": {"n_sim": 100}}),
}


@functools.cache
def on_cpu(name):
    X, options = JOBS[name]
    return hd.discover(X, backend="cpu", n_jobs=1, random_state=0, **options)


def test_every_method_is_tried():
    assert set(methods_for("run")) - {"hierarchy"} <= set(JOBS)  # That is "auto".


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", JOBS)
def test_discover_gives_the_cpus_answer(gpu, name, form):
    X, options = JOBS[name]
    found = hd.discover(FORMS[form](gpu, X), backend="gpu", n_jobs=1, random_state=0, **options)
    expected = on_cpu(name)
    assert found.n_clusters == expected.n_clusters > 1
    assert_array_equal(found.labels, expected.labels)
    assert_allclose(found.features["score"], expected.features["score"], rtol=1e-7, atol=1e-9)
    assert_array_equal(found.features["selected"], expected.features["selected"])


@pytest.mark.parametrize("form", FORMS)
def test_a_prediction_gives_the_cpus_answer(gpu, form):
    stored = on_cpu("auto with a count")
    found = stored.predict(FORMS[form](gpu, COUNTS), backend="gpu", n_jobs=1)
    assert_array_equal(found.labels, stored.labels)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("transform", ["tf-idf", "ranks", "log"])
def test_an_assay_is_prepared_as_on_the_cpu(gpu, transform, form):
    X = COUNTS * np.random.default_rng(0).integers(1000, 9000, COUNTS.shape)  # "log" fills its 0s.
    settings, values = Settings(0, transform=transform), []
    for backend, given in (("cpu", X), ("gpu", FORMS[form](gpu, X))):
        engine = open_engine(backend, 1, False)
        values.append(engine.dense(prepare(as_data(given), settings, engine).matrix, "A test"))
    assert_allclose(*values, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_the_estimator_gives_the_cpus_answer(gpu, form):
    X, expected = FORMS[form](gpu, COUNTS), on_cpu("auto with a count").labels
    model = hd.HDClust(2, backend="gpu", n_jobs=1, random_state=0).fit(X)
    assert_array_equal(model.labels_, expected)
    assert_array_equal(model.predict(X), expected)


@pytest.mark.parametrize("command", ["run -k 2", "screen", "test --labels group"])
def test_the_command_runs_on_the_gpu(gpu, tmp_path, command):
    X, classes = WIDE[:16, :12], CLASSES[:16]
    frame = pd.DataFrame(X.copy(), columns=[f"g{j}" for j in range(12)])
    frame.iloc[3, 8] = np.nan
    frame.assign(group=np.array(["a", "b"])[classes]).to_csv(tmp_path / "x.csv", index=False)
    options = [str(tmp_path / "x.csv"), "-o", str(tmp_path / "out"), "--backend", "gpu"]
    done = CliRunner().invoke(app, [*command.split(), *options])
    assert done.exit_code == 0, done.output
    assert json.loads((tmp_path / "out" / "result.json").read_text())["device"] == gpu.device
    if command == "screen":
        scores = pd.read_csv(tmp_path / "out" / "features.csv")["score"]
        assert_allclose(scores[:8], hd.ks_scores(X[:, :8], backend="cpu"), rtol=1e-5)
    else:
        assert_array_equal(pd.read_csv(tmp_path / "out" / "labels.csv")["cluster"], classes)


@pytest.mark.parametrize("name", ["auto", "auto with a count", "scamp on wide data", "isspc"])
def test_discover_on_data_larger_than_the_device(ledger, name):
    X, options = JOBS[name]
    ledger.limit = X.nbytes - 1
    found = hd.discover(X, backend="gpu", n_jobs=1, random_state=0, **options)
    assert_array_equal(found.labels, on_cpu(name).labels)


@pytest.mark.parametrize(("name", "form"), [("auto", "device"), ("cosci", "host")])
def test_workers_of_a_cluster_use_their_gpu(gpu, monkeypatch, name, form):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(type(gpu), "batch_values", lambda self: 1500)  # Several tasks to a map.
    (X, options), expected = JOBS[name], on_cpu(name)
    in_process = {"processes": False, "protocol": "tcp", "n_workers": 1, "threads_per_worker": 1}
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    scheduler = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.Client(**in_process, **loopback, scheduler_kwargs=scheduler) as client,
        distributed.get_task_stream(client) as stream,
    ):
        found = hd.discover(FORMS[form](gpu, X), backend="gpu", random_state=0, **options)
    assert stream.data
    assert_array_equal(found.labels, expected.labels)
