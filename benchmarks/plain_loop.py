"""The same replications written as a careful loop in NumPy and SciPy, to time against."""

import numpy as np
from scipy import spatial, special


def newton(logistic: bool, x: np.ndarray, y: np.ndarray, weights: np.ndarray, n: int):
    """The last coefficient, and a function that gives rows' influences on it."""
    link = special.expit if logistic else np.asarray
    theta = np.zeros(x.shape[1])
    while True:
        fitted = link(x @ theta)
        bend = weights * fitted * (1 - fitted) if logistic else weights
        inverse, gradient = np.linalg.inv((x.T * bend) @ x), (weights * (fitted - y)) @ x
        if gradient @ inverse @ gradient < 1e-9 * n:
            return theta[-1], n * (fitted - y) * (x @ inverse[-1])
        theta -= inverse @ gradient


def probabilities(score: np.ndarray, left: np.ndarray, budget: float) -> np.ndarray:
    rate = budget / left.sum()
    clipped = np.clip(score * rate / score[left].mean(), rate / 100, 1 - rate / 100)
    edge = rate / 100 if clipped[left].mean() > rate else 1 - rate / 100
    return edge + (clipped - edge) * (rate - edge) / (clipped[left].mean() - edge)


def replicate(rng, logistic, x, x_proxy, y, strata, n, budgets, knn):
    """One Phase I draw; the estimate and standard error of the design and of its baseline."""
    rows = rng.integers(len(y), size=n)
    x, x_proxy, y, strata = x[rows], x_proxy[rows], y[rows], strata[rows]
    gamma, b = newton(logistic, x_proxy, y, np.ones(n), n)
    points = np.c_[y, x_proxy[:, 1:]]
    points = points / points.std(axis=0) if knn else None
    results = []
    for waves in (np.array(budgets), np.array([sum(budgets)])):
        raw, survival, chance = np.zeros(n), np.ones(n), np.full(n, waves[0] / n)
        for k, budget in enumerate(waves):
            new = (raw == 0) & (rng.random(n) < chance)
            raw[new] = budget / (chance[new] * survival[new])
            survival *= 1 - chance
            known = np.flatnonzero(raw)
            weights = raw[known] / waves[: k + 1].sum()
            theta, a = newton(logistic, x[known], y[known], weights, n)
            if k + 1 < len(waves):
                errors = (a - b[known]) ** 2
                if knn:
                    rho = errors[spatial.KDTree(points[known]).query(points, 20)[1]].mean(axis=1)
                else:
                    sizes = np.bincount(strata)
                    rho = (np.bincount(strata[known], weights * errors, len(sizes)) / sizes)[strata]
                chance = probabilities(np.sqrt(rho / survival), raw == 0, waves[k + 1])
        shared = np.sum(weights * (weights - 1) * a * b[known])
        omega = shared / (np.sum((weights * b[known]) ** 2) - b @ b)
        on_labels = newton(logistic, x_proxy[known], y[known], weights, n)[0]
        results += [theta + omega * (gamma - on_labels)]
        results += [np.sqrt(np.sum((weights * a) ** 2) - omega * shared) / n]
    return results
