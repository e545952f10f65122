"""The eigenvalues of SigClust's Gaussian null (Huang, Liu, Yuan and Marron 2015)."""

from dataclasses import dataclass

import numpy as np

from hdclust_gpu.backend import Array, Backend

ESTIMATES = ("soft", "hard", "sample")
_NORMAL_MAD = 0.6744897501960817
_SHIFT_STEPS = 100
_FLOOR_STEPS = 0.95 ** np.arange(1, 90)
_SHORTFALL = 0.75  # Standard errors; the spread of the replicates makes up for so much.


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Falling eigenvalues, one per feature; the noise variance; and the estimate that was used."""

    eigenvalues: np.ndarray
    noise_variance: float
    covariance: str


def noise_variance(values: np.ndarray) -> float:
    """Return the squared, normal-scaled median absolute deviation of all entries (equation 3)."""
    deviations = values.flatten()
    deviations -= _median(deviations)
    return float(_median(np.abs(deviations, out=deviations)) / _NORMAL_MAD) ** 2


def _median(values: np.ndarray) -> float:
    """Like `np.median`, but in place and with one partition, which NumPy vectorises."""
    half = len(values) // 2
    values.partition(half)
    return values[half] if len(values) % 2 else (values[half] + values[:half].max()) / 2


def sample_eigenvalues(backend: Backend, centred: Array) -> np.ndarray:
    """Return the falling eigenvalues of the sample covariance (divisor n - 1), one per feature."""
    n_samples, n_features = centred.shape
    gram = centred @ centred.T if n_samples <= n_features else centred.T @ centred
    found = backend.to_host(backend.xp.linalg.eigvalsh(gram))[::-1][: n_samples - 1]
    found = np.where(found > 1e-13 * found[0], found, 0.0) / (n_samples - 1)
    return np.pad(found, (0, n_features - len(found)))


def soft_threshold(sample: np.ndarray, noise: float) -> np.ndarray | None:
    """Return the eigenvalues of equation 12 at the most conservative shift.

    None if equation 19 has no root, because the noise alone exceeds the total variance.
    """
    signal = sample.sum() - len(sample) * noise
    if signal <= 0:
        return None
    excess = sample[sample > noise] - noise
    # The root makes the excesses, each less the root and at least 0, add up to the signal.
    root = max(0.0, ((np.cumsum(excess) - signal) / np.arange(1, len(excess) + 1)).max())
    shifts = root * np.arange(_SHIFT_STEPS) / _SHIFT_STEPS
    kept = np.maximum(excess - shifts[:, None], 0)
    first_share = (kept[:, 0] + noise) / (kept.sum(axis=1) + len(sample) * noise)
    return np.maximum(sample - shifts[first_share.argmax()], noise)


def _guarded(soft: np.ndarray, sample: np.ndarray, noise: float, n_samples: int) -> Spectrum:
    """Lower the floor if it leaves the first eigenvalue too small a share of the variance.

    The MAD also counts variance that features share. The published floor is then too high and
    the null too round, so that one long Gaussian is rejected.
    """
    # The sample's share less its bias, which is the mean of the other n - 2 eigenvalues.
    share = sample[0] / sample.sum()
    share -= (1 - share) / (n_samples - 2)
    standard_error = share * (1 - share) * np.sqrt(2 / n_samples)
    if soft[0] / soft.sum() >= share - _SHORTFALL * standard_error:
        return Spectrum(soft, noise, "soft")
    for floor in noise * _FLOOR_STEPS:
        lowered = soft_threshold(sample, floor)
        if lowered is not None and lowered[0] / lowered.sum() >= share:
            return Spectrum(lowered, float(floor), "soft")
    return Spectrum(sample, noise, "sample")


def estimate_spectrum(
    sample: np.ndarray, noise: float, covariance: str, n_samples: int, *, guard: bool
) -> Spectrum:
    """Threshold the `sample` eigenvalues; "soft" falls back on "sample" where it has no root."""
    if covariance == "hard":
        return Spectrum(np.maximum(sample, noise), noise, "hard")
    soft = soft_threshold(sample, noise) if covariance == "soft" else None
    if soft is None:
        return Spectrum(sample, noise, "sample")
    return _guarded(soft, sample, noise, n_samples) if guard else Spectrum(soft, noise, "soft")
