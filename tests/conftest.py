import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


if not os.environ.get("HDCLUST_TEST_GPU"):
    # So that "auto" means the CPU on a workstation too. The GPU proofs bring their own stand-in.
    os.environ["CUDA_VISIBLE_DEVICES"] = ""


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference outputs."""
    if not os.environ.get("HDCLUST_SHARED"):
        pytest.skip("HDCLUST_SHARED does not name the folder of real data")
    return Path(os.environ["HDCLUST_SHARED"]).resolve()


@pytest.fixture(scope="session")
def microarray(shared):
    """A function from a data set's name to its samples x features and its classes."""

    def load(name):
        folder = shared / "data" / "microarray"
        X = np.loadtxt(folder / f"{name}_x.txt.gz").T
        return X, np.loadtxt(folder / f"{name}_y.txt", dtype=int)

    return load
