"""The command as a batch job, in processes of its own."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import hdclust_gpu as hd
from hdclust_gpu.io.results import WORK_FOLDER
from tests.cli.test_commands import hdclust

pytestmark = pytest.mark.xdist_group("batch")

# Slows every task, so that the run can be caught between blocks however fast the machine is.
SLOW_COMMAND = """
import signal, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits "ignore".
from hdclust_gpu.backend.parallel import checkpoint, tasks
from hdclust_gpu.cli import main
checkpoint._SECONDS_BETWEEN_SAVES = 0.1
fast = tasks.call
tasks.call = lambda *arguments: (time.sleep(0.03), fast(*arguments))[1]
main()
"""


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Arguments of a run whose file stays on disk, and its labels and tests when in memory."""
    folder = tmp_path_factory.mktemp("job")
    X = np.random.default_rng(0).standard_normal((300, 24_000), dtype=np.float32)
    X[:100, :200] += 4
    np.save(folder / "X.npy", X)
    arguments = ["run", folder / "X.npy", "-k", "3", "--option", "n_sim=100"]
    assert hdclust(*arguments, "-o", folder / "out").exit_code == 0
    return arguments, hd.load_result(folder / "out")


def assert_same(folder, expected):
    found = hd.load_result(folder)
    np.testing.assert_array_equal(found.labels, expected.labels)
    np.testing.assert_array_equal(found.features["score"], expected.features["score"])
    assert found.splits["pvalue"].tolist() == expected.splits["pvalue"].tolist()
    assert not (folder / WORK_FOLDER).exists()


def saved(folder):
    return {path.name for path in (folder / WORK_FOLDER).glob("checkpoint/*.npz")}


def interrupt(arguments, folder, signal_number, n_new_files):
    """Start the job, and send the signal once it has saved so many more files."""
    before = saved(folder)
    command = [sys.executable, "-c", SLOW_COMMAND, *map(str, arguments), "-o", folder]
    command += ["--resume", "--jobs", "2"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        while len(saved(folder) - before) < n_new_files and run.poll() is None:
            time.sleep(0.005)
        run.send_signal(signal_number)
        return run.communicate()[1], run.returncode


def test_a_file_beyond_the_memory_limit_gives_the_same_result(job, tmp_path):
    arguments, expected = job
    ran = hdclust(*arguments, "-o", tmp_path, "--max-memory", "130MB")
    assert "stays on disk" in ran.stdout
    np.testing.assert_array_equal(hd.load_result(tmp_path).labels, expected.labels)
    assert hd.load_result(tmp_path).splits["n_tested"][0] < 300


def test_a_run_killed_at_several_points_resumes_to_the_same_result(job, tmp_path):
    arguments, expected = job
    for signal_number in (
        signal.SIGKILL,
        signal.SIGTERM,
        signal.SIGKILL,
        signal.SIGINT,
        signal.SIGKILL,
    ):
        errors, code = interrupt(arguments, tmp_path, signal_number, 2)
        if signal_number == signal.SIGKILL:
            assert code == -signal.SIGKILL
        else:
            assert (code, errors.splitlines()[-1][:12]) == (128 + signal_number, "Interrupted.")
        assert [path.name for path in tmp_path.iterdir()] == [WORK_FOLDER]

    finished = saved(tmp_path)
    refused = hdclust(*arguments, "-o", tmp_path, "--resume", "--seed", 1)
    assert refused.exit_code == 2
    assert "seed was 0, now 1" in refused.stderr
    assert saved(tmp_path) == finished
    assert hdclust(*arguments, "-o", tmp_path, "--resume", "--jobs", 1).exit_code == 0
    assert_same(tmp_path, expected)


def test_local_workers_give_the_same_result(job, tmp_path):
    arguments, expected = job
    command = [sys.executable, "-m", "hdclust_gpu", *arguments, "-o", tmp_path, "--workers", "2"]
    ran = subprocess.run(command, capture_output=True, text=True)
    assert (ran.returncode, ran.stderr.count("Traceback")) == (0, 0)
    assert "stays on disk" in ran.stdout
    assert "\x1b" not in ran.stdout + ran.stderr
    assert_same(tmp_path, expected)


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    # A file in the place of each cache folder stops even the root user.
    package = tmp_path / "hdclust_gpu"
    shutil.copytree(Path(hd.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [package, *filter(Path.is_dir, package.rglob("*"))]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))}
    script = "import hdclust_gpu as hd; print(hd.__file__, hd.cosci_scores([[0], [1], [8], [9]]))"
    printed = subprocess.check_output(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment | {"HOME": str(tmp_path / "home")},
        text=True,
    )
    assert printed == f"{package / '__init__.py'} [0.5]\n"
