"""The simulation design of the IF-PCA paper (Jin and Wang 2016, section 3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdclust_gpu.backend import Seed, resolve_seed, stream
from hdclust_gpu.errors import InputError, check_integer, check_number


def _check_shares(name: str, given: Sequence[float]) -> np.ndarray:
    shares = np.asarray(given, dtype=float)
    if shares.ndim != 1 or not (shares >= 0).all() or abs(shares.sum() - 1) > 1e-6:
        raise InputError(f"{name} must be probabilities that add up to 1, but it is {given!r}.")
    return shares / shares.sum()


def _draw_positive(name: str, law: Any, size: tuple, rng: np.random.Generator) -> np.ndarray:
    if not hasattr(law, "rvs"):
        check_number(f"{name}, unless it is a SciPy distribution,", law, 0, np.inf)
        return np.full(size, float(law))
    if law.support()[0] < 0:
        raise InputError(f"{name} must be a distribution of positive numbers. Truncate it at 0.")
    return law.rvs(size=size, random_state=rng)


@dataclass(frozen=True)
class RareWeakDesign:
    """The parameters of `make_rare_weak`, and the draw of all but the noise."""

    n_samples: int
    n_features: int
    sparsity: float
    strength: float
    class_shares: Sequence[float]
    sign_shares: Sequence[float] = (0.5, 0, 0.5)
    magnitudes: Any = 1.0
    deviations: Any = 1.0

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the labels, the classes' contrasts (K x p) and the deviations of the noise."""
        check_number("sparsity", self.sparsity, 0, 1, closed=True)
        check_number("strength", self.strength, 0, np.inf)
        shares = _check_shares("class_shares", self.class_shares)
        if len(shares) < 2 or not shares.all():
            raise InputError("class_shares must give at least 2 classes, each a share above 0.")
        if len(sign_shares := _check_shares("sign_shares", self.sign_shares)) != 3:
            raise InputError("sign_shares must give three probabilities: of -1, of 0 and of 1.")

        labels = rng.choice(len(shares), self.n_samples, p=shares)
        useful = rng.random(self.n_features) < self.n_features**-self.sparsity
        size = len(shares) - 1, int(useful.sum())
        powers = 72 * np.pi * 2 * self.strength * np.log(self.n_features) / self.n_samples
        powers *= _draw_positive("magnitudes", self.magnitudes, size, rng)
        contrasts = np.zeros((len(shares), self.n_features))
        contrasts[:-1, useful] = powers ** (1 / 6) * rng.choice([-1, 0, 1], size, p=sign_shares)
        contrasts[-1] = -(shares[:-1] @ contrasts[:-1]) / shares[-1]
        deviations = _draw_positive("deviations", self.deviations, (self.n_features,), rng)
        return labels, contrasts, deviations


def make_rare_weak(
    n_samples: int = 577,
    n_features: int = 40_000,
    sparsity: float = 0.7,
    strength: float = 0.65,
    *,
    class_shares: Sequence[float] = (1 / 3, 2 / 3),
    sign_shares: Sequence[float] = (0.5, 0, 0.5),
    magnitudes: Any = 1.0,
    deviations: Any = 1.0,
    random_state: Seed = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Generate Gaussian classes that differ weakly in rare features, as in the IF-PCA paper.

    Parameters
    ----------
    n_samples, n_features : int
        The paper's n and p.
    sparsity : float
        From 0 to 1. A feature is useful with probability ``p ** -sparsity``.
    strength : float
        The paper's r. In a useful feature, each class but the last is moved by a sign times
        ``(144 pi r h log(p) / n) ** (1 / 6)``; the last class balances the others.
    class_shares : sequence of float
        The probability of each class.
    sign_shares : sequence of 3 floats
        The probabilities of the signs -1, 0 and 1.
    magnitudes, deviations : float or frozen SciPy distribution
        The law of h, and of each feature's standard deviation within a class.
    random_state : int, Generator or None

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
    labels : ndarray of shape (n_samples,)
    informative : ndarray of bool, shape (n_features,)
    """
    check_integer("n_samples", n_samples, 1)
    check_integer("n_features", n_features, 2)
    rng = stream(resolve_seed(random_state))
    labels, contrasts, scales = RareWeakDesign(
        n_samples, n_features, sparsity, strength, class_shares, sign_shares, magnitudes, deviations
    ).draw(rng)
    informative = np.count_nonzero(contrasts, axis=0) > 0
    X = rng.standard_normal((n_samples, n_features))
    X *= scales
    X += rng.standard_normal(n_features)
    X[:, informative] += contrasts[:, informative][labels]
    return X, labels, informative
