"""Every kernel compiles with NVRTC, as CuPy would compile it, for each generation of GPU."""

import os
import re

import pytest

from hdclust_gpu.backend.cuda.launcher import (
    COMPILE_OPTIONS,
    MAX_SHARED_BYTES,
    MAX_SHARED_WORKSPACE,
    all_kernels,
    source_folder,
)
from hdclust_gpu.backend.cuda.twins import MAX_SHARED_WIDTH

ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")
#: The most that a launch asks for, where that is more than a workspace.
DYNAMIC_SHARED = {"assign_rows": MAX_SHARED_BYTES, "sort_rows": 8 * MAX_SHARED_WIDTH}
#: Each takes seconds, so only CI adds those that are close kin of the others.
ARCHITECTURES = [75, 80, 90, 120, *([86, 89, 100] if os.environ.get("CI") else [])]
CODES = sorted({kernel.code for kernel in all_kernels().values()})


def compile_code(nvrtc, code, *options):
    """Return the program's machine code or PTX, and the compiler's log."""
    program = nvrtc.createProgram(code, "kernel.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*COMPILE_OPTIONS, *ADDED_BY_CUPY, *options])
        output = nvrtc.getPTX if "compute_" in options[0] else nvrtc.getCUBIN
        return output(program), nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    finally:
        nvrtc.destroyProgram(program)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_kernels_compile_and_fit_a_block(nvrtc, architecture):
    compiled = []
    for code in CODES:
        cubin, log = compile_code(nvrtc, code, f"-arch=sm_{architecture}", "--ptxas-options=-v")
        assert cubin.startswith(b"\x7fELF")
        assert "warning" not in log, log
        for name, report in re.findall(r"(?s)entry function '(\w+)'(.*?Used [^\n]*)", log):
            registers = int(re.search(r"Used (\d+) registers", report)[1])
            static = sum(map(int, re.findall(r"(\d+) bytes smem", report)))
            assert registers * all_kernels()[name].max_threads <= 2**16
            assert static + DYNAMIC_SHARED.get(name, MAX_SHARED_WORKSPACE) <= MAX_SHARED_BYTES
            compiled.append(name)
    assert sorted(compiled) == sorted(all_kernels())


def test_the_launcher_knows_the_widths_that_the_compiler_expects(nvrtc):
    widths = {}
    for code in CODES:
        ptx = compile_code(nvrtc, code, "-arch=compute_75")[0].decode()
        for name, parameters in re.findall(r"\.entry (\w+)\(([^)]*)\)", ptx):
            widths[name] = [int(bits) // 8 for bits in re.findall(r"\.param \.\w(\d+)", parameters)]
    assert widths == {
        name: [8 if each.is_array else each.dtype.itemsize for each in kernel.parameters]
        for name, kernel in all_kernels().items()
    }


def test_the_launcher_finds_every_kernel():
    texts = [path.read_text() for path in source_folder().glob("*.cu")]
    assert sum(text.count("__global__") for text in texts) == len(all_kernels()) > 0
    assert all(text.isascii() for text in CODES)  # CuPy writes sources in the locale's encoding.
