"""Whether the default method's answer comes back, and whether its `support` says so.

Run `python -m bench.reruns`; `--sets NAME,...` narrows it, and `--all` takes every labelled set.
Each set is run once whole, and three times on another shuffled 90% with another seed.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix

from bench.accuracy import discover
from bench.common import in_processes, print_table
from bench.labelled import catalogue, load

#: Eight sets on which reruns once disagreed most, and eight others.
RERUN_SETS = (
    *("lohoff", "starmap", "snare_rna", "digits", "worm_embryo", "bodenmiller", "tcga_mirna"),
    *("osmfish", "hgdp", "young_kidney", "zheng_sorted", "pbmc3k", "moncada", "pbmc4k"),
    *("baron_human", "synovium"),
)
N_RERUNS, SHARE, FOUND, SURE = 3, 0.9, 0.8, 0.9
_EDGES = [0, 0.3, 0.5, 0.7, SURE, 0.97, 1.01]


def f1_table(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """Return the F1 of each of the `count` groups of `first` with each group of `second`."""
    table = np.zeros((count, second.max() + 1))
    table[np.ix_(np.unique(first), np.unique(second))] = contingency_matrix(first, second)
    return 2 * table / np.maximum(table.sum(axis=1)[:, None] + table.sum(axis=0), 1)


def _measure(name: str) -> tuple[dict, pd.DataFrame]:
    warnings.simplefilter("ignore")
    data = load(name)
    n, whole = len(data.classes), discover(data.X, 0)
    draws = [
        np.random.default_rng([1, r]).permutation(n)[: int(SHARE * n)] for r in range(N_RERUNS)
    ]
    runs = [discover(data.X[rows], 1 + number) for number, rows in enumerate(draws)]
    row, outcomes = {"set": name, "aside": data.aside}, []
    for level, attribute in (("cluster", "labels"), ("subcluster", "subclusters")):
        found, agreements = [getattr(run, attribute) for run in runs], []
        for one, other in itertools.combinations(range(N_RERUNS), 2):
            _, here, there = np.intersect1d(draws[one], draws[other], return_indices=True)
            agreements.append(adjusted_rand_score(found[one][here], found[other][there]))
        row[f"{level}s agree"] = np.mean(agreements)
        row[f"{level}s"] = ", ".join(str(labels.max() + 1) for labels in found)
        own, table = getattr(whole, attribute), whole.cluster_table
        support = table["support"][table["level"] == level].to_numpy()
        for rows, labels in zip(draws, found, strict=True):
            scores = f1_table(own[rows], labels, own.max() + 1)
            if len(support):
                outcomes.append((level, support, scores.max(axis=1) >= FOUND))
            if level == "cluster":
                kept = scores.argmax(axis=1)[own[rows]] == labels
                outcomes.append(("sample", whole.samples["support"].to_numpy()[rows], kept))
    tables = (pd.DataFrame({"level": a, "support": b, "back": c}) for a, b, c in outcomes)
    return row, pd.concat(tables).assign(aside=data.aside)


def _calibration(outcomes: pd.DataFrame) -> None:
    def cell(own: pd.DataFrame, total: int) -> str:
        return f"{own['back'].mean():.2f} ({len(own) / total:.0%})" if len(own) else ""

    levels = dict(list(outcomes.groupby("level", sort=False)))
    bounds = [*itertools.pairwise(_EDGES), (SURE, _EDGES[-1])]
    print_table(
        ["Support", *levels],
        (
            [
                f"{low} to {min(high, 1)}",
                *(
                    cell(own[own["support"].between(low, high, "left")], len(own))
                    for own in levels.values()
                ),
            ]
            for low, high in bounds
        ),
    )


def main(names: list[str]) -> None:
    rows, outcomes = zip(*in_processes(_measure, names), strict=True)
    table, every = pd.DataFrame(rows).set_index("set"), pd.concat(outcomes)
    print(table.round(3).to_string(), end="\n\n")
    for part, aside in (("Design", [False]), ("Set aside", [True]), ("All", [False, True])):
        if len(own := table[table["aside"].isin(aside)]):
            means = own.filter(like="agree").mean().round(3).to_dict()
            print(f"{part}, {len(own)} sets: {means}")
            print("Share that came back (share of all with such support)\n")
            _calibration(every[every["aside"].isin(aside)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=lambda text: text.split(","), default=list(RERUN_SETS))
    parser.add_argument("--all", action="store_true")
    asked = parser.parse_args()
    main(list(catalogue().index) if asked.all else asked.sets)
