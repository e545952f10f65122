"""The launcher refuses what a kernel would misread, and every pair has all its parts."""

import importlib
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import hdclust_gpu
from hdclust_gpu.backend.cuda import launcher, twins
from hdclust_gpu.backend.cuda.launcher import launch
from hdclust_gpu.backend.kernels import TWINS
from hdclust_gpu.cli.selfcheck import CHECKS

PACKAGE = Path(hdclust_gpu.__file__).parent
PAIRS = [
    (".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts), name)
    for path in sorted(PACKAGE.rglob("*.py"))
    for name in re.findall(r"(?m)^@kernel_pair\n(?:@.*\n)*def (\w+)", path.read_text())
]


def test_the_pairs_are_found():
    assert {"ks_scan", "cosci_merge", "two_means"} <= {name for _, name in PAIRS}


@pytest.mark.parametrize(("module", "name"), PAIRS)
def test_a_pair_has_a_twin_a_proof_a_self_check_and_a_section(module, name):
    host, twin = (
        inspect.signature(getattr(importlib.import_module(home), name)).parameters.values()
        for home in (module, TWINS)
    )
    assert [(p.name, p.kind, p.default) for p in twin] == [
        (p.name, p.kind, p.default) for p in host
    ]
    proofs = Path(__file__).with_name("test_kernels.py").read_text()
    # A twin that is made of CuPy's calls alone has no launch to watch.
    launches = re.search(r"\b(launch|_[a-z_]+)\(", inspect.getsource(getattr(twins, name)))
    assert re.search(rf"def test_{name}_\w+\({'watched_gpu' if launches else 'gpu'}", proofs)
    assert name in {check.name for check in CHECKS}
    assert f"`{name}`" in (Path(__file__).parents[2] / "docs" / "kernels.md").read_text()


def test_the_parser_reads_the_types_that_the_compiler_does(emulator):
    for name, kernel in launcher.all_kernels().items():
        assert [(p.dtype, p.is_array) for p in kernel.parameters] == emulator.signature(name)


def test_a_type_that_the_launcher_cannot_check_is_refused():
    with pytest.raises(TypeError, match="'size_t n'"):
        launcher.parse_kernels('extern "C" __global__ void __launch_bounds__(32) k(size_t n) {}')


def test_sources_inside_the_package_are_preferred(tmp_path, monkeypatch):
    monkeypatch.setattr(launcher, "files", lambda package: tmp_path / package)
    assert launcher.source_folder() == tmp_path / "cuda_kernels"
    (tmp_path / "hdclust_gpu" / "cuda_kernels").mkdir(parents=True)
    assert launcher.source_folder() == tmp_path / "hdclust_gpu" / "cuda_kernels"


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (lambda x: (x, 2, 4), TypeError, "takes 4 arguments, not 3"),
        (lambda x: (x.get(), 2, 4, 4), TypeError, "rows must be on the GPU"),
        (lambda x: (None, 2, 4, 4), TypeError, "rows must be on the GPU"),
        (lambda x: (x.astype(np.float32), 2, 4, 4), TypeError, "must hold float64"),
        (lambda x: (x.T, 4, 2, 2), TypeError, "must be C-contiguous"),
        (lambda x: (x, x.argmax(), 4, 4), TypeError, "n_rows must be a number on the host"),
        (lambda x: (x, 2.0, 4, 4), TypeError, "integer"),
        (lambda x: (x, 2, 4, np.int64(2**31)), OverflowError, "int32"),
    ],
)
def test_wrong_arguments_are_refused(gpu, arguments, error, message):
    with pytest.raises(error, match=message):
        launch("sort_rows", 2, 32, *arguments(gpu.xp.zeros((2, 4))), shared_bytes=32)


@pytest.mark.parametrize(
    ("n_threads", "shared_bytes"), [(0, 32), (33, 32), (1024, 32), (32, 2**16)]
)
def test_launch_limits_are_checked(gpu, n_threads, shared_bytes):
    with pytest.raises(ValueError, match="sort_rows"):
        launch("sort_rows", 2, n_threads, gpu.xp.zeros((2, 4)), 2, 4, 4, shared_bytes=shared_bytes)


def test_an_array_on_another_gpu_is_refused(fake_cupy):
    fake_cupy.cuda.runtime.getDevice = lambda: 1
    with pytest.raises(TypeError, match="on GPU 0, but GPU 1 is in use"):
        launch("sort_rows", 2, 32, fake_cupy.zeros((2, 4)), 2, 4, 4, shared_bytes=32)
