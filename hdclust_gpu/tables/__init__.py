"""Simulated null distributions. The seeded scripts in tools/ make them."""

from importlib.resources import files

import numpy as np


def read_table(name: str) -> dict[str, np.ndarray]:
    with (files(__name__) / f"{name}.npz").open("rb") as file, np.load(file) as arrays:
        return dict(arrays)
