"""Compiles the shipped .cu files with g++ and runs them on the CPU."""

import ctypes
import fcntl
import hashlib
import os
import platform
import subprocess
import threading
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hdclust_gpu.backend.cuda import launcher
from tests.gpu.emulator.planted import BUGS

HERE = Path(__file__).parent
_FLAGS = (
    "-std=c++17 -pthread -ffp-contract=off -fno-strict-aliasing -fno-extern-tls-init "
    "-fcf-protection=none -U_FORTIFY_SOURCE -Wall -Wno-unknown-pragmas"
)
#: For each build, the flags of the kernels alone, and one that the scheduler gets too.
_BUILDS = {
    # Without -fwrapv the optimiser may widen a 32-bit offset, and so hide its overflow.
    "library": ("-O2 -fwrapv -shared -Wl,-Bsymbolic", "-fPIC"),
    "address": (
        "-Og -g1 -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all",
        "-DWITH_ASAN",
    ),
    "thread": ("-Og -g1 -fsanitize=thread", "-DWITH_TSAN"),
}
_SANITIZER_OPTIONS = {
    "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0",
    "TSAN_OPTIONS": "halt_on_error=1:atexit_sleep_ms=0",
}


class KernelError(AssertionError):
    """A kernel did something that is undefined on a GPU."""


@dataclass(frozen=True)
class Launch:
    """A call of a kernel. Each argument is a NumPy scalar, a NumPy array or None."""

    name: str
    n_blocks: int
    n_threads: int
    shared_bytes: int
    arguments: tuple

    def copy(self):
        copies = (None if value is None else value.copy() for value in self.arguments)
        return replace(self, arguments=tuple(copies))

    def record(self):
        """Return the launch as replay.cpp reads it."""
        shape = f"{self.n_blocks} {self.n_threads} {self.shared_bytes}"
        parts = [f" {self.name} {shape} {len(self.arguments)}".encode()]
        for value in self.arguments:
            content = b"" if value is None else value.tobytes()
            kind = 2 if value is None else int(isinstance(value, np.ndarray))
            parts += [f" {kind} {len(content)}:".encode(), content]
        return b"".join(parts)


def _translation_unit(texts, homes):
    """Return C++ with each of `texts` in a namespace, and a table of the kernels in `homes`."""
    common = (launcher.source_folder() / "common.cuh").read_text()
    lines = ['#include "cuda_on_cpu.h"', '#line 1 "common.cuh"', common]
    for stem, text in texts.items():
        lines += [f"namespace {stem}_cu {{", f'#line 1 "{stem}.cu"', text, "}"]
    entries = "".join(f"EMULATED({stem}_cu, {kernel}), " for kernel, stem in homes.items())
    return "\n".join([*lines, f"const emulator::Kernel emulator::kernels[] = {{{entries}{{}}}};"])


def _units():
    """Return the C++ of each kernel: a unit per file, and one for all the planted bugs."""
    units, sources, planted = {}, {}, {}
    for path in sorted(launcher.source_folder().glob("*.cu")):
        text = path.read_text()
        homes = dict.fromkeys(launcher.parse_kernels(text), path.stem)
        units |= dict.fromkeys(homes, _translation_unit({path.stem: text}, homes))
        sources |= dict.fromkeys(homes, text)
    for name, bug in BUGS.items():
        text = sources[bug.kernel].replace(bug.correct, bug.wrong)
        planted[name] = text.replace(f"{bug.kernel}(", f"{name}(")
    return units | dict.fromkeys(BUGS, _translation_unit(planted, {name: name for name in BUGS}))


def _digest(value):
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _compiled(target, *arguments, source=""):
    """Run g++ to make `target`, unless this or another process has done so."""
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not target.exists():
                new = target.with_suffix(".new")
                command = ["g++", *_FLAGS.split(), f"-I{HERE}", *map(str, arguments), "-o", new]
                done = subprocess.run(command, input=source, capture_output=True, text=True)
                assert done.returncode == 0, done.stderr
                new.rename(target)
    return target


class Emulator:
    """Builds each program at its first use, once for all the processes that share `cache`."""

    def __init__(self, cache):
        self._units = _units()
        self._folder = cache / _digest([path.read_text() for path in sorted(HERE.glob("*.*"))])
        self._lock = threading.Lock()
        self._libraries = {}

    def _build(self, build, unit):
        kernel_flags, common_flag = _BUILDS[build]
        folder = self._folder / build
        objects = [
            _compiled(folder / f"{part}.o", "-O2", common_flag, "-c", HERE / f"{part}.cpp")
            for part in (["scheduler"] if build == "library" else ["scheduler", "replay"])
        ]
        arguments = *kernel_flags.split(), common_flag, *objects, "-x", "c++", "-"
        return _compiled(folder / _digest(unit), *arguments, source=unit)

    def _library(self, name):
        if name not in self._libraries:
            library = ctypes.CDLL(str(self._build("library", self._units[name])))
            library.kernel_signature.restype = library.launch_kernel.restype = ctypes.c_char_p
            self._libraries[name] = library
        return self._libraries[name]

    def signature(self, name):
        """Return (dtype, whether it is a pointer) for each parameter, as the compiler saw them."""
        codes = self._library(name).kernel_signature(name.encode()).decode()
        return [(np.dtype(codes[i]), codes[i + 1] == "*") for i in range(0, len(codes), 2)]

    def run(self, launch, reverse=False, n_skipped=0):
        """Run a launch in this process, with threads and blocks in rising or falling order."""
        held = [
            np.array(value)
            if isinstance(value, np.generic)
            else np.array(0 if value is None else value.ctypes.data, np.uintp)
            for value in launch.arguments
        ]
        pointers = (ctypes.c_void_p * len(held))(*(value.ctypes.data for value in held))
        shape = launch.n_blocks, launch.n_threads, launch.shared_bytes
        start = self._library(launch.name).launch_kernel
        with self._lock:
            if fault := start(launch.name.encode(), *shape, pointers, reverse, n_skipped):
                raise KernelError(f"The threads of {launch.name} {fault.decode()}.")

    def sanitize(self, launches):
        """Repeat `launches` under the address, undefined-behaviour and thread sanitizers."""
        for unit in dict.fromkeys(self._units[launch.name] for launch in launches):
            own = [launch for launch in launches if self._units[launch.name] == unit]
            records = b"".join(launch.record() for launch in own)
            for build in ("address", "thread"):
                program = self._build(build, unit)
                done = _replay([program], records)
                if done.returncode and not done.stdout:
                    # Older sanitizers cannot start under new kernels' wide address randomisation.
                    done = _replay(["setarch", platform.machine(), "-R", program], records)
                if done.returncode:
                    raise KernelError(done.stderr.decode(errors="replace")[:4000])
                assert done.stdout.decode().split() == [launch.name for launch in own]


def _replay(command, records):
    environment = os.environ | _SANITIZER_OPTIONS
    return subprocess.run(command, input=records, capture_output=True, env=environment, timeout=600)
