"""Each way for a GPU to be unusable is named with its cure, by the library and by the doctor."""

import importlib
import os
import re
import subprocess
import sys
from dataclasses import replace
from functools import partial
from types import ModuleType, SimpleNamespace

import pytest

import hdclust_gpu as hd
from hdclust_gpu import BackendError
from hdclust_gpu.backend import open_engine
from hdclust_gpu.backend.base import select_backend
from hdclust_gpu.backend.cuda.launcher import all_kernels
from hdclust_gpu.cli import benchmark, doctor, selfcheck
from tests.gpu.conftest import REAL_GPU
from tests.gpu.standin.cupy import CUDARuntimeError

probing = importlib.import_module("hdclust_gpu.backend.cuda.probe")


def raising(error):
    def fail(*args, **options):
        raise error

    return fail


def not_installed(cupy, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(probing, "cupy_packages", dict)


def listed_but_gone(cupy, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(probing, "cupy_packages", lambda: {"cupy-cuda12x": "14.2.0"})


def failing_import(cupy, monkeypatch):
    def find_spec(name, *args):
        if name == "cupy":
            raise ImportError("\n======\nFailed to import CuPy.\n======\n")

    monkeypatch.delitem(sys.modules, "cupy")
    monkeypatch.setattr(sys, "meta_path", [SimpleNamespace(find_spec=find_spec), *sys.meta_path])


def two_wheels(cupy, monkeypatch):
    both = {"cupy-cuda12x": "14.2.0", "cupy-cuda13x": "14.2.0"}
    monkeypatch.setattr(probing, "cupy_packages", lambda: both)


def one_of_two_removed(cupy, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", ModuleType("cupy"))


def old_cupy(cupy, monkeypatch):
    cupy.__version__ = "14.1.0"


def no_driver(cupy, monkeypatch):
    cupy.cuda.runtime.getDeviceCount = raising(CUDARuntimeError(35))
    cupy.cuda.runtime.driverGetVersion = lambda: 0


def old_driver(cupy, monkeypatch):
    cupy.cuda.runtime.getDeviceCount = raising(CUDARuntimeError(35))
    cupy.cuda.runtime.driverGetVersion = lambda: 12040


def hidden_device(cupy, monkeypatch):
    cupy.cuda.runtime.getDeviceCount = raising(CUDARuntimeError(100))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")


def forked(cupy, monkeypatch):
    assert open_engine("gpu").backend.name == "gpu"
    cupy.cuda.runtime.getDevice = raising(CUDARuntimeError(3))
    monkeypatch.setattr(probing, "os", SimpleNamespace(getpid=lambda: -1))


def mismatched_driver(cupy, monkeypatch):
    cupy.cuda.runtime.getDeviceCount = raising(CUDARuntimeError(803))


def old_gpu(cupy, monkeypatch):
    cupy.cuda.runtime.getDeviceProperties(0).update(name=b"Tesla V100", major=7)


def no_nvrtc(cupy, monkeypatch):
    error = type("DynamicLibNotFoundError", (RuntimeError,), {})('Failure finding "libnvrtc.so"')
    cupy.cuda.nvrtc.getSupportedArchs = cupy.cuda.nvrtc.getVersion = raising(error)


def no_headers(cupy, monkeypatch):
    cupy.RawKernel = raising(RuntimeError("Failed to find CUDA headers."))


def no_cusolver(cupy, monkeypatch):
    cupy.linalg.eigh = raising(ImportError("libcusolver.so.12: cannot open shared object file"))


def full(cupy, monkeypatch):
    cupy.get_default_memory_pool().set_limit(size=1)


def wrong_answer(cupy, monkeypatch):
    cupy.RawKernel.run = staticmethod(lambda launch: None)


#: The words that must appear, and the doctor's exit code.
SITUATIONS = {
    not_installed: (r"CuPy is not installed.*\[cuda13\].*\[cuda12\]", 0),
    no_driver: ("no NVIDIA driver.*install driver 580.*cuda13", 0),
    hidden_device: ("shows no GPU.*CUDA_VISIBLE_DEVICES is ''.*--gpus all", 0),
    failing_import: (r"ImportError: Failed to import CuPy.*pip uninstall.*\[cuda13\]", 1),
    two_wheels: ("over one another.*pip uninstall cupy-cuda12x cupy-cuda13x", 1),
    one_of_two_removed: (r"CuPy is empty.*pip uninstall.*\[cuda13\]", 1),
    listed_but_gone: (r"listed but gone.*pip uninstall cupy-cuda12x, then.*\[cuda13\]", 1),
    old_cupy: (r"14\.1\.0 is too old.*\[cuda13\]", 1),
    old_driver: (r"supports CUDA 12\.4.*built for CUDA 13.*driver 580.*\[cuda12\]", 1),
    forked: ("CUDA does not start.*nvidia-smi.*spawn", 1),
    mismatched_driver: ("CUDA does not start.*803.*restart", 1),
    old_gpu: (r"V100 has compute capability 7\.0.*7\.5 and newer.*\[cuda12\]", 1),
    no_nvrtc: (r"toolkit is missing.*libnvrtc.*\[cuda13\]", 1),
    no_headers: (r"toolkit is missing.*headers.*\[cuda13\]", 1),
    no_cusolver: (r"toolkit is missing.*libcusolver.*\[cuda13\]", 1),
    full: ("full or taken.*nvidia-smi", 1),
    wrong_answer: ("wrong answer", 1),
}


@pytest.fixture(autouse=True)
def small_checks(monkeypatch):
    if not REAL_GPU:
        monkeypatch.setattr(selfcheck, "N_VALUES", 2000)


@pytest.fixture
def one_check(monkeypatch):
    monkeypatch.setattr(doctor, "CHECKS", selfcheck.CHECKS[:1])
    monkeypatch.setattr(selfcheck, "N_VALUES", 2000)


@pytest.mark.usefixtures("one_check")
@pytest.mark.parametrize("situation", SITUATIONS, ids=lambda situation: situation.__name__)
def test_a_problem_is_named_with_its_cure(fake_cupy, monkeypatch, capsys, recwarn, situation):
    words, exit_code = SITUATIONS[situation]
    situation(fake_cupy, monkeypatch)
    with pytest.raises(BackendError, match=words) as refusal:
        open_engine("gpu")
    why = str(probing.probe())
    assert why in str(refusal.value)
    assert [select_backend("auto").name for _ in range(2)] == ["cpu", "cpu"]
    assert [why in str(caught.message) for caught in recwarn] == [True] * exit_code
    assert doctor.run_doctor() == exit_code
    assert why in " ".join(capsys.readouterr().out.split())


def test_auto_chooses_a_gpu_that_works_and_probes_it_once(ledger):
    backend = select_backend("auto")
    assert (backend.name, backend.device) == ("gpu", "Emulated GPU")
    assert ledger.launches == []


def test_the_doctor_passes_a_sound_gpu(gpu, capsys):
    exit_code, report = doctor.run_doctor(), capsys.readouterr().out
    assert exit_code == 0, report
    assert f"should gain: {gpu.device}" in report
    assert report.count("  ok\n") == len(selfcheck.CHECKS)
    if not REAL_GPU:
        assert set(gpu.xp.ndarray.ledger.launches) == set(all_kernels())


@pytest.mark.usefixtures("one_check", "ledger")
@pytest.mark.parametrize(
    ("run", "words"),
    [(lambda launch: None, "FAILED: differs"), (raising(CUDARuntimeError(700)), "FAILED: CUDA")],
)
def test_the_doctor_reports_a_kernel_that_fails(fake_cupy, capsys, run, words):
    fake_cupy.RawKernel.run = staticmethod(run)
    assert doctor.run_doctor() == 1
    assert words in capsys.readouterr().out


@pytest.fixture
def small_jobs(monkeypatch, one_check, quick_search):
    shapes = [(120, 100), (45, 60), (12, 20), *[(40, 30)] * 3]
    jobs = [replace(job, shape=shape) for job, shape in zip(benchmark.JOBS, shapes, strict=True)]
    monkeypatch.setattr(benchmark, "JOBS", jobs)
    return jobs


def test_the_benchmark_finds_that_the_backends_agree(gpu, small_jobs, monkeypatch, capsys):
    monkeypatch.setattr(hd, "sigclust", partial(hd.sigclust, n_sim=40))
    exit_code, report = doctor.run_doctor(benchmark=True), capsys.readouterr().out
    assert exit_code == 0, report
    assert report.count(" | ok: ") == len(small_jobs)
    assert "3 and 3 clusters" in report


def test_the_benchmark_reports_a_wrong_answer(ledger, fake_cupy, small_jobs, capsys):
    del small_jobs[:-1]
    fake_cupy.RawKernel.run = staticmethod(lambda launch: None)
    assert doctor.run_doctor(benchmark=True) == 1
    assert re.search(r"\| dip_test \| 40 x 30 \|.*FAILED", capsys.readouterr().out)


def test_the_benchmark_without_a_gpu_times_the_cpu(fake_cupy, small_jobs, monkeypatch, capsys):
    del small_jobs[:-1]
    not_installed(fake_cupy, monkeypatch)
    assert doctor.run_doctor(benchmark=True) == 0
    assert re.search(r"\| 40 x 30 \| [\d.]+ \([\d.]+\) \| - \| - \| - \|", capsys.readouterr().out)


def test_the_benchmark_times_a_second_run_of_the_very_same_job(gpu, small_jobs):
    calls = []
    job = replace(
        small_jobs[-1],
        run=lambda X, backend: calls.append((X.shape, backend)),
        compare=lambda *found: (True, ""),
    )
    small_jobs[:] = [job]
    assert all(sound for sound, _ in benchmark.run_benchmark(True))
    assert calls == [(job.shape, "cpu")] * 2 + [(job.shape, "gpu")] * 2


def run_python(code):
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, env=environment)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


@pytest.mark.usefixtures("real_cupy")
def test_importing_makes_no_cuda_call_and_real_cupy_without_a_gpu_is_sound():
    code = """
import pkgutil, sys
from hdclust_gpu.backend import cuda
for module in pkgutil.iter_modules(cuda.__path__):
    __import__(f"{cuda.__name__}.{module.name}")
assert not {"cupy", "cupyx", "cuml"} & set(sys.modules)
found = cuda.probe()
print(found.broken, found)
"""
    assert run_python(code).startswith(
        ("False There is no NVIDIA", "False The NVIDIA driver shows")
    )
