import json
import time

import numpy as np
import pytest

import hdclust_gpu as hd
from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.backend.linalg import group_moments
from hdclust_gpu.backend.parallel import checkpoint
from hdclust_gpu.backend.parallel.checkpoint import keep_checkpoint

X = np.random.default_rng(0).normal(size=(2**16, 24))  # Six blocks of four features.
RUN = {"seed": 0}
computed = []
failing = set()


def note(block):
    if block.features[0] in failing:
        raise KeyboardInterrupt
    computed.append(int(block.features[0]))
    time.sleep(0.001)


def extremes(backend, block, shift):
    note(block)
    return block.values.max(axis=1) + shift, block.values[:, :3] > 0


def first_samples(backend, block):
    note(block)
    return block.values[:, :5].sum(axis=0)


def both_maps(shift=0.0):
    engine, matrix = open_engine("cpu", 1), as_matrix(X.copy())
    return *engine.map_features(extremes, matrix, shift), engine.sum_features(first_samples, matrix)


@pytest.fixture(autouse=True)
def save_at_once(monkeypatch):
    monkeypatch.setattr(checkpoint, "_LEAST_SECONDS", 0)
    computed.clear()
    failing.clear()


@pytest.mark.parametrize("seconds_between_saves", [0, 100])
@pytest.mark.parametrize("adding", [False, True])
def test_a_resumed_map_computes_only_what_is_left(
    adding, seconds_between_saves, tmp_path, monkeypatch
):
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_SAVES", seconds_between_saves)

    def work():
        engine, matrix = open_engine("cpu", 1), as_matrix(X.copy())
        if adding:
            return (engine.sum_features(first_samples, matrix),)
        return engine.map_features(extremes, matrix, 0.0)

    expected = work()
    computed.clear()
    for stop in (8, 16):
        failing.add(stop)
        with pytest.raises(KeyboardInterrupt), keep_checkpoint(tmp_path, RUN, resume=True):
            work()
        failing.clear()
    for _ in range(2):
        with keep_checkpoint(tmp_path, RUN, resume=True):
            for found, wanted in zip(work(), expected, strict=True):
                np.testing.assert_array_equal(found, wanted, strict=True)
    assert computed == [0, 4, 8, 12, 16, 20]


def test_other_arguments_a_damaged_file_or_a_fresh_start_are_computed_again(tmp_path):
    def n_computed(resume=True, shift=0.0):
        computed.clear()
        with keep_checkpoint(tmp_path, RUN, resume=resume):
            np.testing.assert_array_equal(both_maps(shift)[0], X.max(axis=0) + shift)
        return len(computed)

    assert [n_computed(), n_computed(), n_computed(shift=1.0), n_computed(False)] == [12, 0, 6, 12]
    for path in tmp_path.glob("*.npz"):
        path.write_bytes(path.read_bytes()[:-30])
    assert n_computed() == 12


def test_of_another_version_only_the_tasks_that_are_unchanged_are_recalled(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(checkpoint, "_BYTES_PER_SECOND", np.inf)

    def saved_after_a_run():
        with keep_checkpoint(tmp_path, RUN, resume=True):
            engine, matrix = open_engine("cpu", 1), as_matrix(X[:50])
            hd.ks_scores(X[:50], n_jobs=1)
            group_moments(matrix, None, engine)
            engine.map_features(extremes, matrix, 0.0)
        return len(list(tmp_path.glob("*.npz")))

    with monkeypatch.context() as earlier:
        earlier.setattr(checkpoint, "__version__", "0.1.0")
        before = saved_after_a_run()
    with caplog.at_level("INFO", "hdclust_gpu.steps"):
        assert saved_after_a_run() == before + 1 > 3
    assert computed == [0, 0]
    assert "from another version" in caplog.text


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        (json.dumps({"format_version": 1, "run": {"seed": 5}}), "another run: seed was 5, now 0"),
        (json.dumps({"format_version": 2, "run": RUN}), "has format 2, but this version reads 1"),
        ("{", "is damaged"),
    ],
)
def test_a_foreign_checkpoint_is_refused(manifest, message, tmp_path):
    (tmp_path / checkpoint.MANIFEST).write_text(manifest)
    with pytest.raises(hd.InputError, match=message), keep_checkpoint(tmp_path, RUN, resume=True):
        pass
