"""The level at which several intervals cover all at once."""

import numpy as np
from scipy import special

DRAWS, BATCHES = 200_000, 20
LEAST_EXCEEDANCES = 100  # with fewer, the simulated quantile is too rough


def simultaneous_tail(correlation: np.ndarray, alpha: float, sides: int) -> float:
    """The normal tail beyond the 1 - alpha quantile of the largest z statistic."""
    single = alpha / sides
    bonferroni = single / len(correlation)
    if alpha * DRAWS < LEAST_EXCEEDANCES:
        return bonferroni
    values, vectors = np.linalg.eigh(correlation)
    root, rng = vectors * np.sqrt(np.maximum(values, 0)), np.random.default_rng(0)
    largest = []
    for _ in range(BATCHES):
        draws = rng.standard_normal((DRAWS // BATCHES, len(root))) @ root.T
        largest.append((np.abs(draws) if sides == 2 else draws).max(axis=1))
    return float(np.clip(special.ndtr(-np.quantile(largest, 1 - alpha)), bonferroni, single))
