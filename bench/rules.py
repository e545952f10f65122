"""Switch off each special rule of the default method in turn: `python -m bench.rules`.

The sets are those that were set aside, unless `--sets NAME,...` names others.
"""

import argparse
import importlib
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

from bench.accuracy import discover
from bench.common import in_processes, print_table
from bench.labelled import catalogue, load

#: The constant or function of `clustering.hierarchy` that each rule hangs on, and its value if off.
RULES = {
    "None": ("divide", "CLOSE_CALL", None),
    "Communities replace straight cuts": ("divide", "_FEW_SAMPLES", np.inf),
    "A valley within a community must be deep": ("trial", "DEEP", 0.0),
    "A close call blocks no subclusters": ("divide", "CLOSE_CALL", np.inf),
    "Stretches of a path are joined": ("contact", "_THIN", np.inf),
    "Near groups need a stronger valley": ("boundaries", "_NEAR", 0.0),
    "Slices of a cloud are no subclusters": ("contact", "_SEPARATED", 0.0),
    "Noisy graphs get higher resolutions": ("graph", "_BY_MIXING", 0.0),
    "Graphs of few features get lower ones": ("graph", "_COARSEST_OF_FEW_FEATURES", 0.25),
    "Misplaced samples are gathered": ("parts", "_PLAINLY", np.inf),
}


def _scores(rule: str, name: str) -> list[float]:
    warnings.simplefilter("ignore")
    (home, attribute, value), data = RULES[rule], load(name)
    module = importlib.import_module(f"hdclust_gpu.clustering.hierarchy.{home}")
    with mock.patch.object(
        module, attribute, getattr(module, attribute) if value is None else value
    ):
        found = discover(data.X, 0)
    return [data.score(found.labels), data.score(found.subclusters)]


def main(names: list[str]) -> None:
    scores = {rule: np.array(list(in_processes(partial(_scores, rule), names))) for rule in RULES}

    def row(rule: str) -> list[str]:
        change = pd.DataFrame(scores[rule] - scores["None"], names)
        moved = change[change.abs().max(axis=1) > 0.02]
        listed = (f"{name} {one:+.2f} / {other:+.2f}" for name, (one, other) in moved.iterrows())
        return [rule, "{:.3f} / {:.3f}".format(*scores[rule].mean(axis=0)), "; ".join(listed)]

    print_table(["Switched off", "Mean ARI, clusters / subclusters", "Changes"], map(row, RULES))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=lambda text: text.split(","))
    main(parser.parse_args().sets or list(catalogue().query("aside").index))
