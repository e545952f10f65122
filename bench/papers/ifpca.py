"""Tables 4, 5, 9 and 10 of Jin and Wang (2016), Annals of Statistics 44.

We read the simulations' design as follows:

- A feature is useful with the chance p^-sparsity; the printed p^(1 - sparsity) is their number.
- U(0.8, 1.2) is uniform between the two; the printed definition would give negative values.
- The factor on r for equal classes is 1/8, which gives both cases the same kappa.
- TN(1, 0.1, 0.7) is a normal of mean 1 and variance 0.1, cut to within 0.7 of its mean.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats
from sklearn.cluster import KMeans

import hdclust_gpu as hd
from bench.common import error_rate, microarray, print_table
from bench.papers.compare import beside, repetitions
from hdclust_gpu.backend import as_matrix, open_engine, stream
from hdclust_gpu.clustering.ifpca import IFPCAOptions, fit_ifpca
from hdclust_gpu.datasets.screening import RareWeakDesign
from hdclust_gpu.screening.ks import KSOptions, select_by_ks

#: Table 4: k-means, k-means++, complete linkage, PCA without selection, IF-PCA.
BASELINES = {
    "brain": (0.286, 0.427, 0.524, 0.143, 0.262),
    "colon": (0.443, 0.460, 0.387, 0.484, 0.403),
    "leukemia": (0.278, 0.257, 0.278, 0.292, 0.069),
    "lymphoma": (0.387, 0.317, 0.468, 0.226, 0.065),
    "srbct": (0.556, 0.524, 0.540, 0.508, 0.444),
}
#: Table 5: IF-PCA, and with the median, with k-means and with complete linkage.
VARIANTS = {
    "brain": (0.262, 0.333, 0.191, 0.476),
    "colon": (0.403, 0.436, 0.403, 0.371),
    "leukemia": (0.069, 0.014, 0.028, 0.250),
    "lymphoma": (0.065, 0.097, 0.032, 0.355),
    "srbct": (0.444, 0.206, 0.401, 0.603),
}
#: Table 9, by r: Higher Criticism and a fixed threshold, for equal and then unequal classes.
STRENGTHS = {
    0.2: (0.467, 0.481, 0.391, 0.443),
    0.35: (0.429, 0.480, 0.253, 0.341),
    0.5: (0.368, 0.466, 0.144, 0.225),
    0.65: (0.347, 0.459, 0.099, 0.098),
}
#: Table 10, by sparsity: Higher Criticism, and q = 0.03, 0.04, 0.05 and 0.06.
SPARSITIES = {
    0.68: (0.053, 0.038, 0.045, 0.068, 0.118),
    0.72: (0.157, 0.152, 0.122, 0.154, 0.237),
    0.76: (0.337, 0.345, 0.312, 0.303, 0.339),
    0.8: (0.433, 0.449, 0.427, 0.413, 0.423),
}
N_SAMPLES, N_FEATURES = 577, 40_000
UNEQUAL = 1 / 3, 2 / 3
#: At one r, kappa^2 is twice as large with equal classes, and it grows as the cube root of r.
SAME_KAPPA = 1 / 8


def real_data_table(header: list[str], published: dict, methods: list, count: int) -> None:
    """Each method makes an estimator from a number of clusters and a seed."""

    def row(name: str) -> list[str]:
        X, classes = microarray(name)
        X = stats.zscore(X)
        n_clusters, cells = len(set(classes)), [name]
        for method, figure in zip(methods, published[name], strict=True):
            errors = [
                error_rate(classes, method(n_clusters, random_state=seed).fit(X).labels_)
                for seed in range(count)
            ]
            spread = f" ({min(errors):.2f}-{max(errors):.2f})" if np.ptp(errors) else ""
            cells.append(f"{np.mean(errors):.3f}{spread} / {figure:.3f}")
        return cells

    print_table(["Data", *header], map(row, published))


def baselines_table(scale: float) -> None:
    count = repetitions(10, scale)
    print(f"### IF-PCA Table 4: error rates, mean (range) of {count} seeds\n")
    methods = [
        partial(KMeans, init="random", n_init=30),
        partial(KMeans, n_init=1),
        partial(hd.IFPCA, threshold=0, clusterer="hierarchical"),
        partial(hd.IFPCA, threshold=0),
        hd.IFPCA,
    ]
    header = ["k-means", "k-means++", "Complete linkage", "PCA", "IF-PCA"]
    real_data_table(header, BASELINES, methods, count)


def variants_table(scale: float) -> None:
    count = repetitions(10, scale)
    print(f"### IF-PCA Table 5: error rates, mean (range) of {count} seeds\n")
    methods = [
        hd.IFPCA,
        partial(hd.IFPCA, normalize="median"),
        partial(hd.IFPCA, clusterer="kmeans"),
        partial(hd.IFPCA, clusterer="hierarchical"),
    ]
    real_data_table(["Default", "Median", "k-means", "Complete linkage"], VARIANTS, methods, count)


def simulate(designs: Sequence[RareWeakDesign], levels: Sequence[float], seed: tuple) -> list:
    """Return the error rates, designs x (Higher Criticism, then each q), of one repetition.

    These are the steps of `IFPCA(normalize=None)` on the data of `make_rare_weak`. The designs
    share their noise and its scores, which no shift or scale of a feature changes.
    """
    rng, engine = stream(*seed), open_engine()
    noise = rng.standard_normal((N_FEATURES, N_SAMPLES))
    noise_scores = hd.ks_scores(noise.T)
    thresholds = ["hc", *np.sqrt(2 * np.array(levels) * np.log(N_FEATURES))]
    errors = []
    for design in designs:
        classes, contrasts, deviations = design.draw(rng)
        shifts = (contrasts / deviations).T
        useful = shifts.any(axis=1)
        scores = noise_scores.copy()
        scores[useful] = hd.ks_scores((noise[useful] + shifts[useful][:, classes]).T)
        for threshold in thresholds:
            selection = select_by_ks(scores, N_SAMPLES, KSOptions(threshold, None))
            kept = selection.support
            selected = as_matrix((noise[kept] + shifts[kept][:, classes]).T)
            all_kept = replace(selection, scores=scores[kept], support=kept[kept])
            found = fit_ifpca(selected, engine, IFPCAOptions(), 0, all_kept)
            errors.append(error_rate(classes, found.labels))
    return errors


def simulation_table(header: list[str], published: dict, errors: list) -> None:
    by_row = np.reshape(errors, (len(errors), len(published), -1)).transpose(1, 2, 0)
    print_table(
        header,
        (
            [key, *(beside(*cell, 100, 3) for cell in zip(ours, figures, strict=True))]
            for ours, (key, figures) in zip(by_row, published.items(), strict=True)
        ),
    )


def strength_table(scale: float) -> None:
    count = repetitions(30, scale)
    print(f"### IF-PCA Table 9: error rates in Experiment 1(b), {count} repetitions\n")
    laws = {"magnitudes": stats.uniform(0.8, 0.4), "deviations": stats.uniform(1, 0.2)}
    designs = [
        RareWeakDesign(N_SAMPLES, N_FEATURES, 0.7, factor * strength, shares, **laws)
        for strength in STRENGTHS
        for factor, shares in ((SAME_KAPPA, (0.5, 0.5)), (1, UNEQUAL))
    ]
    errors = [simulate(designs, [0.06], (9, run)) for run in range(count)]
    header = ["r", "Equal, HC", "Equal, fixed", "Unequal, HC", "Unequal, fixed"]
    simulation_table(header, STRENGTHS, errors)


def sparsity_table(scale: float) -> None:
    count, levels = repetitions(30, scale), [0.03, 0.04, 0.05, 0.06]
    print(f"### IF-PCA Table 10: error rates in Experiment 3, {count} repetitions\n")
    deviation = np.sqrt(0.1)
    magnitudes = stats.truncnorm(-0.7 / deviation, 0.7 / deviation, 1, deviation)
    designs = [
        RareWeakDesign(N_SAMPLES, N_FEATURES, sparsity, 0.3, UNEQUAL, magnitudes=magnitudes)
        for sparsity in SPARSITIES
    ]
    errors = [simulate(designs, levels, (10, run)) for run in range(count)]
    simulation_table(["Sparsity", "HC", *(f"q = {q}" for q in levels)], SPARSITIES, errors)
