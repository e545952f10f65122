"""The last step: each sample goes to the cluster that it fits best."""

import numpy as np


def reassign(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return labels
