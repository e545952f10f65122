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

from hdclust_gpu.backend.cuda.launcher import parse_kernels, source_folder
from tests.gpu.emulator.planted import BUGS

HERE = Path(__file__).parent
_FLAGS = (
    "-std=c++17 -pthread -ffp-contract=off -fno-strict-aliasing -fno-extern-tls-init "
    "-fcf-protection=none -U_FORTIFY_SOURCE -Wall -Wno-unknown-pragmas"
)
#: For each build, the flags of the kernels alone, and one that the scheduler gets too.
_BUILDS = {
    "library": ("-O2 -shared -Wl,-Bsymbolic", "-fPIC"),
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


def _translation_unit():
    """Return C++ with every kernel file in a namespace, and a copy for each planted bug."""
    folder = source_folder()
    texts = {path.stem: path.read_text() for path in sorted(folder.glob("*.cu"))}
    homes = {kernel: stem for stem, text in texts.items() for kernel in parse_kernels(text)}
    for name, bug in BUGS.items():
        text = texts[homes[bug.kernel]]
        assert text.count(bug.correct) == 1, f"The bug {name} has lost its place."
        texts[name] = text.replace(bug.correct, bug.wrong).replace(f"{bug.kernel}(", f"{name}(")
        homes[name] = name
    lines = [
        '#include "cuda_on_cpu.h"',
        '#line 1 "common.cuh"',
        (folder / "common.cuh").read_text(),
    ]
    for stem, text in texts.items():
        lines += [f"namespace {stem}_cu {{", f'#line 1 "{stem}.cu"', text, "}"]
    entries = "".join(f"EMULATED({stem}_cu, {kernel}), " for kernel, stem in homes.items())
    return "\n".join([*lines, f"const emulator::Kernel emulator::kernels[] = {{{entries}{{}}}};"])


def _compile(*arguments):
    command = ["g++", *_FLAGS.split(), f"-I{HERE}", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


class Emulator:
    """Builds each program at its first use, once for all the processes that share `cache`."""

    def __init__(self, cache):
        self._unit = _translation_unit()
        sources = [path.read_text() for path in sorted(HERE.glob("*.*")) if path.is_file()]
        self._folder = cache / hashlib.sha256(repr([self._unit, sources]).encode()).hexdigest()[:16]
        self._lock = threading.Lock()
        self._library = ctypes.CDLL(str(self._build("library")))
        self._library.kernel_signature.restype = ctypes.c_char_p
        self._library.launch_kernel.restype = ctypes.c_bool

    def _build(self, name):
        folder = self._folder / name
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (folder / "program").exists():
                kernel_flags, common_flag = _BUILDS[name]
                unit, scheduler = folder / "kernels.cpp", folder / "scheduler.o"
                unit.write_text(self._unit)
                _compile("-O2", common_flag, "-c", HERE / "scheduler.cpp", "-o", scheduler)
                main = [] if name == "library" else [HERE / "replay.cpp"]
                _compile(
                    *kernel_flags.split(), common_flag, unit, scheduler, *main, "-o", folder / "new"
                )
                (folder / "new").rename(folder / "program")
        return folder / "program"

    def signature(self, name):
        """Return (dtype, whether it is a pointer) for each parameter, as the compiler saw them."""
        codes = self._library.kernel_signature(name.encode()).decode()
        return [(np.dtype(codes[i]), codes[i + 1] == "*") for i in range(0, len(codes), 2)]

    def run(self, launch, reverse=False):
        """Run a launch in this process, with threads and blocks in rising or falling order."""
        held = [
            np.array(value)
            if isinstance(value, np.generic)
            else np.array(0 if value is None else value.ctypes.data, np.uintp)
            for value in launch.arguments
        ]
        pointers = (ctypes.c_void_p * len(held))(*(value.ctypes.data for value in held))
        shape = launch.n_blocks, launch.n_threads, launch.shared_bytes
        with self._lock:
            if not self._library.launch_kernel(launch.name.encode(), *shape, pointers, reverse):
                raise KernelError(f"The threads of {launch.name} did not reach the same barrier.")

    def sanitize(self, launches):
        """Repeat `launches` under the address, undefined-behaviour and thread sanitizers."""
        records = b"".join(launch.record() for launch in launches)
        for name in ("address", "thread"):
            done = _replay([self._build(name)], records)
            if done.returncode and not done.stdout:
                # Older sanitizers cannot start under the wide address randomisation of new kernels.
                done = _replay(["setarch", platform.machine(), "-R", self._build(name)], records)
            if done.returncode:
                raise KernelError(done.stderr.decode(errors="replace")[:4000])
            assert done.stdout.decode().split() == [launch.name for launch in launches]


def _replay(command, records):
    environment = os.environ | _SANITIZER_OPTIONS
    return subprocess.run(command, input=records, capture_output=True, env=environment, timeout=600)
