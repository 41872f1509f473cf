"""Made-up ratings and battles. Run as a script, it writes the ratings for R."""

import sys

import jax
import numpy as np
import pandas as pd
from internals import encode, read

from mwptd_jax.tables import Roles

GRADES = ["low", "mid", "high"]
SCORES = pd.Series({"ant": 0.0, "bee": 0.9, "cat": -0.7, "dog": 0.1, "eel": 1.8})


def ratings(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    x, z, group = rng.normal(size=rows), rng.gamma(4, 0.5, rows), rng.integers(0, 3, rows)
    treated = rng.integers(0, 2, rows)
    signal = 0.8 * x - 0.5 * (z - 2) + 0.4 * group - 0.4 + 0.5 * treated * x
    latent = signal + rng.logistic(size=rows)

    def graded(noise):
        codes = np.digitize(latent + noise * rng.normal(size=rows), [-0.8, 0.9])
        return pd.Categorical.from_codes(codes, GRADES, ordered=True)

    table = {"x": x, "z": z, "z_pred": 1 + 0.7 * z + rng.uniform(-0.5, 0.5, rows)}
    table |= {"group": np.array(list("abc"))[group], "treated": treated, "y": latent}
    table |= {"grade": graded(0), "judge": graded(0.5), "answer": graded(1.3)}
    table |= {"good": 1.0 * (latent > 0), "guess": 1.0 * (latent + rng.normal(size=rows) > 0.3)}
    table["chance"] = 1 / (1 + np.exp(-2 * latent + rng.normal(size=rows)))
    return pd.DataFrame(table | {"count": rng.poisson(np.exp(signal / 2))})


def battles(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    a = rng.integers(0, len(SCORES), rows)
    b = (a + rng.integers(1, len(SCORES), rows)) % len(SCORES)
    lead = SCORES.to_numpy()[a] - SCORES.to_numpy()[b]
    votes = rng.random((2, rows)) < 1 / (1 + np.exp(-lead))  # two votes, which may tie
    judge = np.where(rng.random(rows) < 0.75, votes.mean(axis=0), 1.0)
    sides = {"a": SCORES.index[a], "b": SCORES.index[b]}
    return pd.DataFrame(sides | {"win": votes.mean(axis=0), "judge": judge})


def with_labels(table, *gold, labels=200):
    """The first rows are a uniform sample."""
    return table.assign(**{name: table[name].where(table.index < labels) for name in gold})


def encoded(model, data, proxies=None):
    """The views and the entries that a fit would use, with nothing compiled."""
    with jax.enable_x64(True):
        views = read(model, data, Roles.of(proxies), None)[0]
        return encode(model, views, views.labelled)


if __name__ == "__main__":
    ratings().to_csv(sys.stdout, index=False)
