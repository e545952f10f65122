"""The marker test, one sample and one feature at a time, with explicit least squares."""

import numpy as np
from scipy import stats
from scipy.special import digamma, polygamma, softmax


def memberships(points, groups):
    """Linear discriminant analysis, fitted again without each sample."""
    sizes, found = np.bincount(groups), []
    for i, point in enumerate(points):
        others, labels = np.delete(points, i, axis=0), np.delete(groups, i)
        centres = np.array([others[labels == group].mean(axis=0) for group in range(len(sizes))])
        residuals = others - centres[labels]
        precision = np.linalg.inv(residuals.T @ residuals / (len(points) - len(sizes)))
        distances = [(point - centre) @ precision @ (point - centre) for centre in centres]
        found.append(softmax(np.log(sizes) - np.array(distances) / 2))
    return np.array(found)


def _sides(x, weights, groups, batches, inside):
    """Return each side's usual variance, third moment, ratio of spread and degrees of freedom."""
    design = np.hstack([np.eye(codes.max() + 1)[codes] for codes in (groups, batches)])
    residual_maker = np.eye(len(x)) - design @ np.linalg.pinv(design)
    noise, free = residual_maker @ x, residual_maker.diagonal()
    variance = np.array(
        [(noise[batches == b] ** 2).sum() / free[batches == b].sum() for b in batches]
    )
    third = np.array([(noise[batches == b] ** 3).mean() for b in batches])
    ratio = np.array(
        [(noise[groups == g] ** 2).sum() / (free * variance)[groups == g].sum() for g in groups]
    )
    squares = weights**2
    of_cell = np.array(
        [
            squares[(groups == g) & (batches == b)].mean()
            for g, b in zip(groups, batches, strict=True)
        ]
    )
    return np.array(
        [
            [
                squares[side] @ variance[side],
                weights[side] ** 3 @ third[side],
                np.average(ratio[side], weights=squares[side]),
                squares[side].sum() ** 2 / (of_cell[side] ** 2).sum() * free[side].mean(),
            ]
            for side in (inside[groups], ~inside[groups])
        ]
    ).T


def deviates(X, weights, added, groups, batches, inside):
    """Return each feature's normal deviate, by the exact law of Student's t."""
    features = []
    for x in X.T:
        usual, thirds, ratios, degrees = _sides(x, weights, groups, batches, inside)
        for side in (0, 1):
            rise = thirds[side] / usual[side] * (weights @ x) / usual.sum()
            ratios[side] = ratios[side] / (1 + rise) if rise > 0 else ratios[side] - rise
        features.append((weights @ x, usual, thirds, ratios))

    logs = np.array([np.log(ratios[0] / ratios[1]) for *_, ratios in features])
    half, other = degrees / 2
    typical = np.exp(logs.mean() - digamma(half) + np.log(half) + digamma(other) - np.log(other))
    variation = max(logs.var(ddof=3) - polygamma(1, half) - polygamma(1, other), 0)
    # The two log variances, given their errors and what is known of their difference.
    sampling, difference = np.diag(2 / degrees), np.array([1, -1])
    gain = sampling @ difference / (difference @ sampling @ difference + variation)
    posterior = sampling - np.outer(gain, difference @ sampling)

    found = []
    for (total, usual, thirds, (own, rest)), extra in zip(features, added, strict=True):
        ratios = own + gain[0] * (typical * rest - own), rest - gain[1] * (own / typical - rest)
        variance = usual @ ratios + extra
        shares = usual * ratios / variance
        tail = stats.t.sf(abs(total) / variance**0.5, 2 / (shares @ posterior @ shares))
        z, skew = stats.norm.isf(tail), np.sign(total) * thirds.sum() / (usual.sum() + extra) ** 1.5
        if skew > 0:
            shape = 4 / skew**2
            z = min(z, stats.norm.isf(stats.gamma.sf(shape + z * shape**0.5, shape)))
        found.append(np.sign(total) * z)
    return np.array(found)
