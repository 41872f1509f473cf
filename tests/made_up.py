"""Seeded data for the tests. Equal shapes let tests share compiled code."""

import numpy as np
import pandas as pd
from scipy.special import expit

PROXIES = {"z": "z_pred"}


def population(n=2000, seed=0):
    rng = np.random.default_rng(seed)
    x, z, noise, error = rng.normal(size=(4, n))
    eta = 0.3 + 0.5 * x - 0.7 * z
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "z_pred": z + 0.5 * error,
            "y": 1 + x + 2 * z + noise * (1 + 0.5 * np.abs(x)),
            "binary": 1.0 * (rng.random(n) < expit(eta)),
            "count": 1.0 * rng.poisson(np.exp(eta)),
            "g": rng.choice(["a", "b", "c"], n),
        }
    )


def labelled(table, gold=("z",), labels=200):
    """The table with gold values on its first rows only."""
    keep = np.arange(len(table)) < labels
    return table.assign(**{name: table[name].where(keep) for name in gold})


def squared_error(theta, row):
    return (row["y"] - theta["Intercept"] - theta["x"] * row["x"] - theta["z"] * row["z"]) ** 2


INIT = {"Intercept": 0.0, "x": 0.0, "z": 0.0}


def assert_covers(summary, level, replications):
    """Within four Monte Carlo standard errors of the nominal level."""
    tolerance = 4 * np.sqrt(level * (1 - level) / replications)
    assert (summary.failed == 0).all()
    assert (np.abs(summary.coverage - level) < tolerance).all(), summary.coverage
