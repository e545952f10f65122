import numpy as np


def cluster_index(points, sides, weight=0.0):
    """Equation 1 of Huang et al., with the weights of Keefe and Marron."""
    within = total = 0.0
    for side in set(sides.tolist()):
        members = points[sides == side]
        within += len(members) ** -weight * ((members - members.mean(axis=0)) ** 2).sum()
        total += len(members) ** -weight * ((members - points.mean(axis=0)) ** 2).sum()
    return within / total


def least_index(points):
    """Try every split."""
    bits = np.arange(len(points))
    splits = (np.arange(1, 2 ** (len(points) - 1))[:, None] >> bits) & 1
    return min(cluster_index(points, sides) for sides in splits)


def least_swept_index(points, weight):
    """Try every cut of the first three principal components."""
    scores = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0]
    return min(
        cluster_index(points, component > cut, weight)
        for component in scores.T[: min(3, len(points) - 1)]
        for cut in np.sort(component)[:-1]
    )
