"""How often `discover` raises a false alarm, and how well it finds planted groups.

Run `python -m bench.level [wide|narrow|large|continua|below|batches|pairs|valley|tail|planted]`;
with no part, all of them. `--sets N` changes the number of data sets in each cell.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from sklearn.metrics import adjusted_rand_score

import hdclust_gpu as hd
from bench.accuracy import discover
from bench.common import in_processes, print_table
from hdclust_gpu.backend import as_matrix, open_engine
from hdclust_gpu.clustering.hierarchy import find_hierarchy
from hdclust_gpu.clustering.hierarchy.search import N_CRITERIA, cut_prices, judge
from hdclust_gpu.clustering.hierarchy.trial import LEAST_PVALUE
from hdclust_gpu.clustering.hierarchy.valley import valley_pvalue
from hdclust_gpu.datasets.noise import CONTINUA, NOISE_KINDS, make_continuum, make_noise
from hdclust_gpu.datasets.planted import make_batched, make_planted

_LEVELS = 0.05, 0.005, LEAST_PVALUE
#: Sizes, features, markers per group, shift, noise.
DESIGNS = (
    ((50, 50), 2000, 5, 5.0, "gaussian"),
    ((50, 50), 2000, 20, 3.0, "gaussian"),
    ((50, 50), 2000, 100, 1.5, "gaussian"),
    ((50, 50), 20000, 5, 5.0, "gaussian"),
    ((50, 50), 20000, 20, 3.0, "gaussian"),
    ((50, 50), 20000, 100, 1.5, "gaussian"),
    ((85, 15), 2000, 20, 3.0, "gaussian"),
    ((85, 15), 2000, 20, 2.0, "gaussian"),
    ((85, 15), 2000, 20, 1.5, "gaussian"),
    ((96, 4), 2000, 30, 4.0, "gaussian"),
    ((288, 12), 2000, 20, 3.0, "gaussian"),
    ((2970, 30), 1000, 20, 2.5, "gaussian"),
    ((10, 10), 2000, 50, 2.0, "gaussian"),
    ((15, 15), 2000, 20, 3.0, "gaussian"),
    ((50, 50), 2000, 2000, 0.2, "gaussian"),
    ((50, 50), 2000, 2000, 0.15, "gaussian"),
    ((30, 20, 12), 2000, 100, 2.0, "factors"),
    ((60, 40), 2000, 30, 2.5, "t3"),
    ((15,) * 12, 500, 30, 3.0, "gaussian"),
)


def _found(make: Callable[..., object], keys: tuple, number: int) -> tuple[bool, bool]:
    run = discover(make(random_state=np.random.default_rng([*keys, number])), number)
    return run.n_clusters > 1, run.n_subclusters > 1


def _alarms(make: Callable[..., object], n_sets: int, *keys: int) -> str:
    counts = np.sum(list(in_processes(partial(_found, make, keys), range(n_sets))), axis=0)
    return f"{counts[0]} ({counts[1]})"


def noise(shapes: Sequence[tuple[int, int]], n_sets: int = 100) -> None:
    print(f"Of {n_sets} data sets without clusters: with clusters (with subclusters)\n")
    print_table(
        ["Noise", *(f"{n} x {d}" for n, d in shapes)],
        (
            [kind, *(_alarms(partial(make_noise, kind, *s), n_sets, place, *s) for s in shapes)]
            for place, kind in enumerate(NOISE_KINDS)
        ),
    )


def continua(n_sets: int = 30) -> None:
    print(f"Of {n_sets} continua of 500 features: with clusters (with subclusters)\n")
    cells = [(n, counts) for n in (200, 1000) for counts in (False, True)]
    print_table(
        ["Shape", *(f"{n} samples{', counts' * counts}" for n, counts in cells)],
        (
            [
                kind,
                *(
                    _alarms(partial(make_continuum, kind, n, 500, counts=c), n_sets, n)
                    for n, c in cells
                ),
            ]
            for kind in CONTINUA
        ),
    )


def _false_below(kind: str, size: int, number: int) -> tuple[bool, bool]:
    X = make_planted((size,) * 3, 300, 30, 3.0, noise=kind, random_state=number)[0]
    run = discover(X, number)
    return run.n_clusters > 3, run.n_subclusters > 3


def below(n_sets: int = 40) -> None:
    print(f"Of {n_sets} sets of three groups in 300 features: with more clusters (subclusters)\n")

    def cell(kind: str, size: int) -> str:
        found = list(in_processes(partial(_false_below, kind, size), range(n_sets)))
        return "{} ({})".format(*np.sum(found, axis=0))

    kinds, sizes = ("gaussian", "factors", "t3", "gradient", "skewed factors"), (50, 400)
    header = ["Noise", *(f"3 x {size} samples" for size in sizes)]
    print_table(header, ([kind, *(cell(kind, size) for size in sizes)] for kind in kinds))


def _patients(kind: str, size: int, shift: float, number: int) -> tuple[bool, bool, float]:
    rng, patients, tumour = np.random.default_rng(number), np.arange(48) // size, np.arange(48) % 2
    X = make_noise(kind, 48, 500, random_state=rng) + rng.normal(0, 2, (48, 500))[patients]
    X[:, :50] += shift * tumour[:, None]
    run = discover(X, number, adjust_for=patients)
    return run.n_clusters > 1, run.n_subclusters > 1, adjusted_rand_score(tumour, run.labels)


def pairs(n_sets: int = 100) -> None:
    print(f"48 samples in small batches. Of {n_sets} sets: with clusters (with subclusters)\n")

    def row(size: int) -> Iterator[object]:
        yield size
        for kind in ("gaussian", "factors", "gradient"):
            found = list(in_processes(partial(_patients, kind, size, 0.0), range(n_sets)))
            yield "{:.0f} ({:.0f})".format(*np.sum(found, axis=0))
        found = list(in_processes(partial(_patients, "gaussian", size, 1.5), range(n_sets // 5)))
        yield f"{np.mean(found, axis=0)[2]:.2f}"

    header = ["Batch size", "Gaussian", "Factors", "Gradient", "ARI, 50 features shifted by 1.5"]
    print_table(header, (list(row(size)) for size in (2, 4, 8)))


def batches(n_sets: int = 60) -> None:
    designs = {
        "One type in three batches": [[150], [150], [150]],
        "Four types, very unequal": [[240, 30, 30, 0], [20, 250, 30, 0], [20, 20, 160, 100]],
        "Types are batches": np.diag([150, 150, 150]),
    }

    def row(name: str) -> list[object]:
        found = []
        for seed in range(n_sets):
            X, types, batch = make_batched(designs[name], random_state=seed)
            run = discover(X, seed, adjust_for=batch)
            told = any(
                "told apart" in caution or "told from" in caution for caution in run.cautions
            )
            marked = (run.splits["verdict"] == "confounded").any()
            found.append(
                [run.n_subclusters > 1, adjusted_rand_score(types, run.labels), marked, told]
            )
        return [name, *np.mean(found, axis=0).round(3)]

    print_table([f"Of {n_sets}", "Split", "ARI", "Confounded", "Caution"], map(row, designs))


def _valley_rows(n_sets: int) -> Iterator[list[object]]:
    rng = np.random.default_rng(0)
    for n_samples in (10, 20, 40, 100, 300):
        shape = (n_sets, n_samples)
        flat = rng.random(shape)
        on_shelf = rng.random(shape) < min(0.5, 20 / n_samples)
        row: list[object] = [n_samples]
        for scores in (flat, np.where(on_shelf, 20 * flat, rng.standard_normal(shape))):
            evidence = judge(scores.repeat(N_CRITERIA, axis=0), cut_prices(n_samples))[0]
            pvalues = valley_pvalue(evidence.reshape(-1, N_CRITERIA).max(axis=1))
            row += [f"{(pvalues <= level).mean():.2g}" for level in _LEVELS]
        yield row


def valley(n_sets: int = 100_000) -> None:
    print(f"Share of {n_sets:,} vectors with one mode whose valley p-value is at most the level\n")
    header = [f"{name}, {level}" for name in ("Flat", "Peak and shelf") for level in _LEVELS]
    print_table(["Samples", *header], _valley_rows(n_sets))


def _least_pvalues(kind: str, shape: tuple[int, int], numbers: range) -> list[float]:
    """Return the least p-value that each run would print for a boundary, or for its best cut."""
    engine, found = open_engine("cpu", 1, False), []
    for number in numbers:
        X = as_matrix(make_noise(kind, *shape, random_state=number))
        splits = find_hierarchy(X, engine, alpha=0.05, seed=number, subclusters=False).splits
        found.append(np.nan_to_num(splits[0].pvalue, nan=1.0))
    return found


def tail(n_sets: int = 10_000) -> None:
    print(f"Of {n_sets:,} whole runs without clusters, those whose first p-value is at most\n")
    levels, blocks = (0.05, 0.01, 0.001, LEAST_PVALUE), [range(n, n_sets, 8) for n in range(8)]

    def row(kind: str, shape: tuple[int, int]) -> list[object]:
        found = np.concatenate(list(in_processes(partial(_least_pvalues, kind, shape), blocks)))
        return [kind, "{} x {}".format(*shape), *((found <= level).sum() for level in levels)]

    cases = (
        ("uniform", (100, 1)),
        ("uniform", (60, 3)),
        ("factors", (40, 20)),
        ("gradient", (40, 20)),
    )
    header = ["Noise", "Shape", *(f"{level} (at most {level * n_sets:g})" for level in levels)]
    print_table(header, (row(*case) for case in cases))


def _planted_rows(most: int) -> Iterator[list[object]]:
    for sizes, n_features, n_markers, shift, noise in DESIGNS:
        n_sets, scores, right = min(most, 4 if n_features > 2000 else 10), [], 0
        for number in range(n_sets):
            X, classes = make_planted(
                sizes, n_features, n_markers, shift, noise=noise, random_state=1000 + number
            )
            found = discover(X / X.std(axis=0) if number % 2 else X, number)
            scores.append(adjusted_rand_score(classes, found.labels))
            right += found.n_clusters == len(sizes)
        groups = " + ".join(map(str, sizes)) if len(sizes) < 5 else f"{len(sizes)} x {sizes[0]}"
        means = [f"{np.mean(scores[start::2]):.2f}" for start in (0, 1)]
        yield [groups, n_features, f"{n_markers} by {shift:g}", noise, *means, f"{right}/{n_sets}"]


def planted(n_sets: int = 10) -> None:
    header = ["Groups", "Features", "Markers", "Noise", "ARI", "ARI, unit variances", "Right K"]
    print_table(header, _planted_rows(n_sets))


PARTS = {
    "wide": partial(noise, ((30, 1000), (100, 500), (100, 2000))),
    "narrow": partial(noise, ((30, 2), (100, 1), (100, 20), (300, 5))),
    "large": lambda n_sets=40: noise(((1000, 300),), n_sets),
    "continua": continua,
    "below": below,
    "batches": batches,
    "pairs": pairs,
    "valley": valley,
    "tail": tail,
    "planted": planted,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--sets", type=int, nargs=1, default=[])
    asked = parser.parse_args()
    warnings.simplefilter("ignore", hd.HdclustWarning)
    for part in asked.parts:
        PARTS[part](*asked.sets)
