import numpy as np
import pytest

from hdclust_gpu.datasets import make_noise, make_planted
from hdclust_gpu.datasets.noise import NOISE_KINDS
from hdclust_gpu.errors import InputError


@pytest.mark.parametrize("kind", NOISE_KINDS)
def test_noise_is_seeded_and_has_the_dependence_of_its_kind(kind):
    X = make_noise(kind, 400, 100, random_state=0)
    assert X.shape == (400, 100)
    assert np.array_equal(X, make_noise(kind, 400, 100, random_state=0))
    leading = np.linalg.eigvalsh(np.corrcoef(X.T))[-1]
    assert (leading > 4) == ("factors" in kind or kind in ("gradient", "counts"))


def test_each_group_but_the_first_has_its_own_markers():
    X, labels = make_planted((300, 200, 100), 7, 2, 5.0, random_state=0)
    assert np.bincount(labels).tolist() == [300, 200, 100]
    means = np.array([X[labels == group].mean(axis=0) for group in range(3)]).round()
    assert means.tolist() == [[0] * 7, [5, 5, 0, 0, 0, 0, 0], [0, 0, 5, 5, 0, 0, 0]]


def test_bad_designs_are_refused():
    with pytest.raises(InputError, match="need 40 markers"):
        make_planted((5, 5, 5), 30, 20)
    with pytest.raises(InputError, match="kind must be one of"):
        make_noise("pink")
