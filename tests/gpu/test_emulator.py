"""The checks of test_kernels.py can fail: each catches the bug that is planted for it."""

from dataclasses import replace

import numpy as np
import pytest

from tests.gpu.emulator import KernelError, Launch
from tests.gpu.emulator.planted import BUGS
from tests.naive.screening import ks_score


def sound_launch(kernel):
    """Return a launch on rows of 70 values, the array that it fills, and the right contents."""
    rows = np.random.default_rng(0).normal(size=(4, 70))
    shape = np.int64(4), np.int64(70)
    if kernel == "sort_rows":
        return Launch(kernel, 4, 64, 8 * 128, (rows, *shape, np.int32(128))), rows, np.sort(rows)
    scores = np.zeros(4)
    launch = Launch(kernel, 4, 64, 0, (np.sort(rows), *shape, np.int64(0), scores))
    return launch, scores, list(map(ks_score, rows))


def judge(emulator, launch, output, expected):
    emulator.sanitize([launch])  # First, so that a stray write never happens in this process.
    emulator.run(launch)
    np.testing.assert_allclose(output, expected)


@pytest.mark.parametrize("kernel", sorted({bug.kernel for bug in BUGS.values()}))
def test_the_kernel_passes_without_the_bug(emulator, kernel):
    judge(emulator, *sound_launch(kernel))


@pytest.mark.parametrize("name", BUGS)
def test_a_planted_bug_is_caught(emulator, name):
    launch, output, expected = sound_launch(BUGS[name].kernel)
    with pytest.raises(AssertionError, match=BUGS[name].report):
        judge(emulator, replace(launch, name=name), output, expected)


def test_a_missing_barrier_shows_as_a_dependence_on_thread_order(emulator):
    forward, backward = (
        replace(sound_launch("sort_rows")[0], name="missing_barrier") for _ in range(2)
    )
    emulator.run(forward)
    emulator.run(backward, reverse=True)
    assert forward.record() != backward.record()


@pytest.mark.parametrize("name", ["divergent_barrier", "lane_missing_from_mask"])
def test_the_emulator_raises_and_recovers(emulator, name):
    launch, output, expected = sound_launch(BUGS[name].kernel)
    with pytest.raises(KernelError, match=BUGS[name].report):
        emulator.run(replace(launch.copy(), name=name))
    judge(emulator, launch, output, expected)
