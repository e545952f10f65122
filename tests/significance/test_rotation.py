import numpy as np
import pytest

from hdclust_gpu.significance.rotation import (
    random_frame,
    simulate_until_decided,
    tail_pvalues,
)


def test_frames_are_centred_orthonormal_and_have_no_favourite_direction():
    rng = np.random.default_rng(0)
    frames = np.array([random_frame(6, 5, rng) for _ in range(1000)])
    assert frames[0] @ frames[0].T == pytest.approx(np.eye(5))
    assert np.abs(frames.sum(axis=2)).max() < 1e-9
    assert np.abs(frames.mean(axis=0)).max() < 0.05


def test_pvalues_count_replicates_where_there_are_enough():
    null = np.arange(19.0)
    assert tail_pvalues(np.array([-1.0, 9.0, 14.0]), null) == pytest.approx([1.0, 0.55, 0.3])
    assert (np.diff(tail_pvalues(np.linspace(0, 200, 999), null)) <= 0).all()
    assert 0 < tail_pvalues(np.array([200.0]), null)[0] < 1e-6


@pytest.mark.parametrize("law", ["exponential", "gumbel", "normal"])
def test_fitted_tails_hold_their_level(law):
    draw = getattr(np.random.default_rng(0), law)
    pvalues = np.array([tail_pvalues(draw(size=200), draw(size=19)) for _ in range(1500)])
    for level in (0.03, 0.005, 0.001):
        assert (pvalues <= level).mean() <= 1.15 * level


@pytest.mark.parametrize(("pvalue", "count"), [(1e-6, 19), (0.6, 19), (0.015, 79), (0.05, 319)])
def test_only_a_close_call_takes_many_replicates(pvalue, count):
    replicates = simulate_until_decided(np.array, lambda _: (pvalue, 0.05))
    assert replicates.tolist() == list(range(count))
