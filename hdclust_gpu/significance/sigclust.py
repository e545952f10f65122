"""SigClust: is a split into two clusters stronger than one Gaussian would give?

Section 2 of Huang, Liu, Yuan and Marron (2015): the eigenvalues of the null, then the five steps
of the test. The cluster index of equation 1 is in splitters.py. Ours are the guard and the
shortcuts of gaussian_null.py.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hdclust_gpu.backend import (
    Array,
    Backend,
    Engine,
    Matrix,
    Seed,
    as_matrix,
    open_engine,
    resolve_seed,
)
from hdclust_gpu.backend.parallel.threads import single_threaded_libraries
from hdclust_gpu.backend.resources import require_memory
from hdclust_gpu.errors import (
    InputError,
    check_choice,
    check_flag,
    check_integer,
    check_magnitude,
    check_number,
)
from hdclust_gpu.labels import encode_labels, number_by_size, per_sample
from hdclust_gpu.significance import splitters
from hdclust_gpu.significance.gaussian_null import (
    GaussianNull,
    empirical_pvalue,
    guarded_floor,
    normal_pvalue,
    simulation_seconds,
)

ESTIMATES = ("soft", "hard", "sample")
_NORMAL_MAD = 0.6744897501960817
_SHIFT_STEPS = 100  # The shifts that the authors' package tries.


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Falling eigenvalues, one per feature; the noise variance; and the estimate that was used."""

    eigenvalues: np.ndarray
    noise_variance: float
    covariance: str


def noise_variance(backend: Backend, values: Array) -> float:
    """Return the squared, normal-scaled median absolute deviation of all entries (equation 3)."""
    deviations = values - _median(backend, values)
    return float(_median(backend, backend.xp.abs(deviations, out=deviations)) / _NORMAL_MAD) ** 2


def _median(backend: Backend, values: Array) -> Array:
    """Like `np.median`, but with one partition, which NumPy vectorises."""
    half = values.size // 2
    parted = backend.xp.partition(values.ravel(), half)
    return parted[half] if values.size % 2 else (parted[half] + parted[:half].max()) / 2


def sample_eigenvalues(backend: Backend, centred: Array) -> np.ndarray:
    """Return the falling eigenvalues of the sample covariance (divisor n - 1), one per feature."""
    n_samples, n_features = centred.shape
    gram = centred @ centred.T if n_samples <= n_features else centred.T @ centred
    found = backend.to_host(backend.eigenvalues(gram))[::-1][: n_samples - 1]
    found = np.where(found > 1e-13 * found[0], found, 0.0) / (n_samples - 1)
    return np.pad(found, (0, n_features - len(found)))


def soft_threshold(sample: np.ndarray, noise: float) -> np.ndarray | None:
    """Return the eigenvalues of equation 12 at the most conservative shift (section 2.4).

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


def estimate_spectrum(
    sample: np.ndarray, noise: float, covariance: str, n_samples: int, *, guard: bool
) -> Spectrum:
    """Threshold the `sample` eigenvalues; "soft" falls back on "sample" where it has no root."""
    if covariance == "hard":
        return Spectrum(np.maximum(sample, noise), noise, "hard")  # Equation 4.
    if covariance == "soft":
        floor = guarded_floor(soft_threshold, sample, noise, n_samples) if guard else noise
        if floor is not None and (soft := soft_threshold(sample, floor)) is not None:
            return Spectrum(soft, floor, "soft")
    return Spectrum(sample, noise, "sample")


@dataclass(frozen=True, eq=False)
class SigClustResult:
    """Outcome of `sigclust`.

    Attributes
    ----------
    statistic : float
        Cluster index of the tested split. Smaller means better separated.
    pvalue : float
        Monte Carlo p-value, at least ``1 / (n_sim + 1)``.
    pvalue_normal : float
        From a normal fitted to the replicates. It ranks strong splits, but is too bold in the tail.
    null_distribution : ndarray of shape (n_sim,)
        Cluster indices of the Gaussian replicates.
    eigenvalues : ndarray of shape (n_features,)
        Variances of the null, falling.
    noise_variance : float
        From the MAD of all values; lower where "soft" had to lower its floor.
    labels : ndarray of shape (n_samples,)
        The split that was tested: 0 for the larger side, 1 for the other.
    covariance : str
        The estimate that was used: "known", or the one asked for, except that "soft" becomes
        "sample" when the noise level alone exceeds the total variance.
    """

    statistic: float
    pvalue: float
    pvalue_normal: float
    null_distribution: np.ndarray = field(repr=False)
    eigenvalues: np.ndarray = field(repr=False)
    noise_variance: float
    labels: np.ndarray = field(repr=False)
    covariance: str


def centre_and_estimate(
    matrix: Matrix,
    covariance: str | np.ndarray,
    engine: Engine,
    *,
    center: bool,
    guard: bool,
    published: bool,
) -> tuple[Backend, Array, Spectrum]:
    """Return a backend, the samples on it, centred and scaled near 1, and their null's spectrum."""
    n_samples, n_features = matrix.shape
    size, square = 8 * n_samples * n_features, 8 * min(matrix.shape) ** 2
    what = f"SigClust on {n_samples:,} samples x {n_features:,} features"
    require_memory(3 * size + 2 * square, what, "Test a random subset of the samples.")
    engine = engine.with_room(6 * size + 5 * square)  # The splitter's copies included.
    backend, values = engine.backend, engine.rows(matrix, np.float64)
    ranges = backend.to_host(values.max(axis=0) / 2 - values.min(axis=0) / 2)
    if not ranges.any():
        return backend, values * 0, Spectrum(np.zeros(n_features), 0.0, "sample")
    check_magnitude(ranges.max())
    # Constant features are no noise: counted, they would pull the level down towards 0.
    if not (published or ranges.all()):
        values = backend.xp.take(values, backend.asarray(np.flatnonzero(ranges), np.int64), axis=1)
    noise = noise_variance(backend, values) if published or not center else None
    values -= values[0].copy()  # First, so that a large shift costs no precision.
    values -= values.mean(axis=0)
    noise = noise_variance(backend, values) if noise is None else noise
    if isinstance(covariance, str):
        with single_threaded_libraries():
            sample = sample_eigenvalues(backend, values)
        found = estimate_spectrum(
            sample, noise, covariance, n_samples, guard=guard and not published
        )
        found = replace(found, eigenvalues=np.pad(found.eigenvalues, (0, n_features - len(sample))))
    else:
        found = Spectrum(covariance, noise, "known")
    values /= float(ranges.max())
    return backend, values, found


def _checked_covariance(covariance: Any, n_features: int) -> str | np.ndarray:
    if isinstance(covariance, str) or covariance is None:
        check_choice("covariance, unless it holds eigenvalues,", covariance, ESTIMATES)
        return str(covariance)
    known = np.asarray(covariance)
    if known.dtype.kind not in "iuf":
        raise InputError(f"Known eigenvalues must be numbers, but their type is {known.dtype}.")
    if known.shape != (n_features,):
        raise InputError(
            f"Known eigenvalues must be a vector with one per feature, {n_features:,}, but "
            f"covariance has shape {known.shape}. For a matrix, pass np.linalg.eigvalsh of it."
        )
    if not (np.isfinite(known).all() and known.min() >= -1e-10 * known.max() and known.max() > 0):
        raise InputError("Known eigenvalues must be finite, none negative and not all 0.")
    return np.sort(np.maximum(known, 0.0))[::-1]


def _two_groups(labels: Any, X: Any, matrix: Matrix) -> np.ndarray:
    sides, names = encode_labels(
        per_sample("labels", labels, X, matrix.sample_names, matrix.shape[0])
    )
    if len(names) != 2:
        raise InputError(
            f"sigclust compares exactly 2 groups, but labels has {len(names)}. "
            "Pass the rows of two groups, or use audit_clusters to test them all."
        )
    return sides


def _splitter(optimizer: str, weight: float) -> splitters.Splitter:
    check_choice("optimizer", optimizer, ("batched", "kmeans"))
    check_number("weight", weight, 0, 0.5, closed=True)
    if weight and optimizer == "kmeans":
        raise InputError("k-means cannot minimise a weighted index. Drop optimizer or weight.")
    if weight:
        return splitters.BySweep(weight)
    return splitters.by_kmeans if optimizer == "kmeans" else splitters.by_two_means


def sigclust(
    X: Any,
    labels: Any = None,
    *,
    covariance: Any = "soft",
    n_sim: int = 1000,
    center: bool = True,
    weight: float = 0,
    optimizer: str = "batched",
    guard: bool | None = None,
    published: bool = False,
    backend: str = "auto",
    n_jobs: int | None = -1,
    random_state: Seed = None,
    progress: bool | str = "auto",
) -> SigClustResult:
    """Test a split into two clusters against one Gaussian (Huang, Liu, Yuan and Marron 2015).

    Pass all features. The p-value is wrong if they were picked for looking clustered in these
    same samples; `discover` has a test that allows for the picking.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        Dense or sparse data, a DataFrame, an AnnData, or a CuPy or Dask array.
    labels : sequence of two distinct values, optional
        The split to test: also a Series, matched by name, or a column of an AnnData's `obs`.
        By default it is found with the optimiser that splits the replicates.
    covariance : {"soft", "hard", "sample"} or array of shape (n_features,), default="soft"
        How the null's eigenvalues are estimated, or the eigenvalues themselves. "hard" rejects
        too often when one direction dominates; "sample" is the most conservative.
    n_sim : int, default=1000
        Gaussian replicates.
    center : bool, default=True
        Centre each feature before estimating the noise level. Without it, differences between
        feature means count as noise and single Gaussians are rejected.
    weight : float from 0 to 0.5, default=0
        Divides each side's sums of squares by this power of its size, which gives a rare
        cluster a say (Keefe and Marron 2025). At 0.5, heavy tails pass for a rare cluster.
    optimizer : {"batched", "kmeans"}, default="batched"
        The package's own 2-means kernel, or one k-means fit per replicate by scikit-learn or,
        on a GPU, cuML. The latter is far slower.
    guard : bool, optional
        Lower the floor of "soft" where it leaves the first eigenvalue too small a share of the
        variance, which would reject one long Gaussian. By default it follows `center`.
    published : bool, default=False
        Estimate the null as the paper does: no centring and no guard, whatever those two say, and
        with constant features counted. The p-value still counts the data among the replicates.
    backend : {"auto", "cpu", "gpu"}, default="auto"
        Where to compute. "auto" takes a GPU for data that is on one, or for work that gains.
    n_jobs : int, default=-1
        Threads; -1 is every core. The result does not depend on it.
    random_state : int, generator or None, default=None
        Seeds the replicates.
    progress : bool or "auto", default="auto"
        Whether long work shows a bar; "auto" does so in a terminal or notebook.

    Returns
    -------
    SigClustResult

    See Also
    --------
    SHC : Tests every split of a hierarchical tree.
    audit_clusters : Tests clusters that were made elsewhere.
    discover : Finds clusters and their number, with a test that allows for choosing features.

    References
    ----------
    .. [1] H. Huang, Y. Liu, M. Yuan and J. S. Marron (2015). Statistical significance of clustering
       using soft thresholding. Journal of Computational and Graphical Statistics 24, 975-993.
    .. [2] T. H. Keefe and J. S. Marron (2025). Powerful significance testing for unbalanced
       clusters. arXiv:2308.13079.

    Examples
    --------
    >>> import numpy as np
    >>> import hdclust_gpu as hd
    >>> X = np.random.default_rng(0).normal(size=(60, 300))
    >>> X[:20, :30] += 5
    >>> hd.sigclust(X, n_sim=99, random_state=0).pvalue
    0.01
    >>> hd.sigclust(X[20:], n_sim=99, random_state=0).pvalue > 0.05
    True
    """
    matrix = as_matrix(X)
    n_samples, n_features = matrix.shape
    check_integer("n_sim", n_sim, 1)
    flags = {"center": center, "guard": center if guard is None else guard, "published": published}
    for name, flag in flags.items():
        check_flag(name, flag)
    splitter = _splitter(optimizer, weight)
    covariance = _checked_covariance(covariance, n_features)
    if n_samples < 3:
        raise InputError(f"sigclust needs at least 3 samples, but X has {n_samples}.")
    sides = None if labels is None else _two_groups(labels, X, matrix)
    seed = resolve_seed(random_state)
    engine = open_engine(backend, n_jobs, progress)
    engine = engine.for_job(matrix, simulation_seconds(n_samples, n_features, n_sim))

    place, centred, spectrum = centre_and_estimate(matrix, covariance, engine, **flags)
    if not spectrum.eigenvalues.any():
        raise InputError("All samples of X are equal, so there is no split to test.")
    with single_threaded_libraries():
        if sides is None:
            sides = place.to_host(splitter(place, centred.T[None])[1])[0]
        statistic = splitters.cluster_index(centred, sides, weight)
    del centred  # The replicates may need its room.
    null = GaussianNull.of(spectrum.eigenvalues, n_samples, splitter, seed)
    indices = null.simulate(range(n_sim), engine)
    return SigClustResult(
        statistic=statistic,
        pvalue=empirical_pvalue(statistic, indices),
        pvalue_normal=normal_pvalue(statistic, indices),
        null_distribution=indices,
        eigenvalues=spectrum.eigenvalues,
        noise_variance=spectrum.noise_variance,
        labels=number_by_size(sides.astype(np.int64)),
        covariance=spectrum.covariance,
    )
