"""SPC and ISSPC's steps, straight from their formulas."""

import numpy as np
from scipy import stats
from scipy.spatial.distance import pdist, squareform


def assign(data, rows, means, weights, offsets):
    labels = []
    for y in data[rows]:
        scores = offsets - (weights * (y - means) ** 2).sum(axis=1)
        accepted = np.logaddexp.reduce(scores[:-1]) >= scores[-1]
        labels.append(scores[:-1].argmax() if accepted else -1)
    return np.array(labels)


def sums(data, rows, labels, origins, chunk_rows=4096):
    out = np.zeros((-(-len(rows) // chunk_rows), 2, *origins.shape))
    for place in np.flatnonzero(labels >= 0):
        difference = data[rows[place]] - origins[labels[place]]
        out[place // chunk_rows, :, labels[place]] += difference, difference**2
    return out


def objective(rows, centres, penalty, concavity):
    """Equations 1 and 2, with a centre for every row."""
    distances = np.minimum(pdist(centres), penalty * concavity)
    concave = distances - distances**2 / (2 * penalty * concavity)
    return ((rows - centres) ** 2).sum() + penalty * concave.sum()


def _settle(rows, members, centres, penalty, reach, tolerance):
    for _ in range(50):
        changed = False
        for k in list(members):
            if k not in members:
                continue
            others = [other for other in members if other != k]
            distances = np.linalg.norm(centres[others] - centres[k], axis=1)
            weights = np.array([len(members[other]) for other in others], dtype=float)
            weights *= np.maximum(0, 1 - distances / reach)
            weights *= penalty / (2 * np.maximum(distances, 1e-3 * tolerance))
            new = (rows[members[k]].mean(axis=0) + weights @ centres[others]) / (1 + weights.sum())
            changed |= np.linalg.norm(new - centres[k]) >= tolerance
            centres[k] = new
            for other in others:
                if np.linalg.norm(centres[other] - new) < tolerance:
                    sizes = [len(members[k]), len(members[other])]
                    centres[k] = np.average(centres[[k, other]], axis=0, weights=sizes)
                    members[k] += members.pop(other)
                    changed = True
        if not changed:
            return


def _biased(rows, members, centres, tolerance):
    for k, own in members.items():
        mean = rows[own].mean(axis=0)
        bias = np.linalg.norm(centres[k] - mean)
        if len(own) > 1:
            spread = np.sqrt(rows[own].var(axis=0, ddof=1).sum())
        else:
            spread = min(np.linalg.norm(centres[m] - mean) for m in members if m != k) / 2
        if bias > max(spread, tolerance):
            return True
    return False


def path(rows, omega):
    """Return (labels, lambda, delta) of each solution, for distinct rows visited in order."""
    members, centres = {k: [k] for k in range(len(rows))}, rows.copy()
    tolerance = 1e-4 * rows.std(axis=0, ddof=1).sum() / np.sqrt(rows.shape[1])
    nearest = np.sort(squareform(pdist(rows)), axis=1)[:, 1]
    low, high = np.quantile(nearest, [0.9 * omega, omega])
    high = max(high, 1.001 * low)
    first = 2 * high * low / (high - low)
    concavity, solutions = high / first, []
    while True:
        for penalty in np.geomspace(first, (1 + 1 / concavity) * pdist(rows).max(), 20):
            before = len(members)
            _settle(rows, members, centres, penalty, penalty * concavity, tolerance)
            if len(members) < before or not solutions:
                labels = np.empty(len(rows), dtype=int)
                for number, own in enumerate(members.values()):
                    labels[own] = number
                solutions.append((labels, penalty, concavity))
            if len(members) == 1:
                return solutions
            if _biased(rows, members, centres, tolerance):
                break
        first, concavity = penalty / np.sqrt(0.9), 0.9 * concavity


def tight_features(cluster, data, fdr):
    """Equations 8 and 9."""
    freedom = len(cluster) - 1
    statistics = freedom * cluster.var(axis=0, ddof=1) / data.var(axis=0, ddof=1)
    return (stats.false_discovery_control(stats.chi2.cdf(statistics, freedom)) <= fdr).sum()


def log_density(points, sample):
    deviation = sample.std(axis=0, ddof=1)
    standard = (points - sample.mean(axis=0)) / deviation
    return (-0.5 * standard**2 - np.log(deviation * np.sqrt(2 * np.pi))).sum(axis=-1)


def score(data, clusters):
    """The penalised classification likelihood of clusters and noise."""
    n, p = data.shape
    noise = np.setdiff1d(np.arange(n), [row for rows in clusters for row in rows])
    total = (np.log(len(noise) / n) + log_density(data[noise], data)).sum()
    for rows in clusters:
        total += (np.log(len(rows) / n) + log_density(data[rows], data[rows])).sum()
    return total - len(clusters) * (2 * p + 1) / 2 * np.log(n)


def sequential(data, cores, rows, threshold=1.0, trim=0.0):
    """Equations 6 and 7, with every estimate made afresh for each row."""
    members, labels = [list(core) for core in cores], []
    for row in rows:
        scores = []
        for own in members:
            cut = int(len(own) * trim / 2) if len(own) > 30 else 0
            sample = np.sort(data[own], axis=0)[cut : len(own) - cut]
            share = len(own) / sum(map(len, members))
            scores.append(np.log(share) + log_density(data[row], sample))
        if np.logaddexp.reduce(scores) >= np.log(threshold) + log_density(data[row], data):
            labels.append(np.argmax(scores))
            members[labels[-1]].append(row)
        else:
            labels.append(-1)
    return np.array(labels)
