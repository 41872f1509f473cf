"""Every benchmark on made-up data, or the parts named: simulation, fit, growth, study."""

import resource
import runpy
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import plain_loop
from scipy.special import expit

import mwptd_jax as mw

N, BUDGET = 10_000, 1000


def timed(call: Callable[[], object], repeats: int = 5) -> tuple[float, float]:
    """Seconds for the first call, and the median for later ones."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return seconds[0], statistics.median(seconds[1:])


def table(rows: int, terms: int, logistic: bool) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"x{j}": rng.normal(size=rows) for j in range(terms)})
    eta = sum(data[name] for name in data) / np.sqrt(terms)
    data["y"] = 1.0 * (rng.random(rows) < expit(eta)) if logistic else eta + rng.normal(size=rows)
    return data


def formula(terms: int) -> str:
    return "y ~ " + " + ".join(f"x{j}" for j in range(terms))


def hand_written(logistic: bool, terms: int) -> mw.Model:
    def loss(theta, row):
        eta = theta["Intercept"] + sum(theta[f"x{j}"] * row[f"x{j}"] for j in range(terms))
        return jnp.logaddexp(0, eta) - row["y"] * eta if logistic else (row["y"] - eta) ** 2

    return mw.Model(loss, dict.fromkeys(["Intercept", *(f"x{j}" for j in range(terms))], 0.0))


def simulation() -> None:
    """A hand-written loss with four parameters, beside the plain loop."""
    cells = [(True, False, 6), *((False, False, waves) for waves in (2, 6, 26))]
    for logistic, knn, waves in (*cells, (False, True, 6), (False, True, 26)):
        data = table(50_000, 3, logistic)
        data["proxy"] = data.x2 + 0.5 * np.random.default_rng(1).normal(size=len(data))
        data["stratum"] = pd.qcut(data.proxy, 12, labels=False)
        design = mw.Design(BUDGET, waves, 0.25, "x2", mw.Knn() if knn else mw.Stratified("stratum"))
        count, model = 256 if knn else 1000, hand_written(logistic, 3)
        run = partial(
            mw.simulate,
            model,
            data,
            {"x2": "proxy"},
            design=design,
            n=N,
            replications=count,
            interval="wald",
        )
        first, later = timed(run, 1)
        x, x_proxy = (np.c_[np.ones(len(data)), data[["x0", "x1", z]]] for z in ("x2", "proxy"))
        arrays = (x, x_proxy, data.y.to_numpy(), data.stratum.to_numpy())
        one = (np.random.default_rng(0), logistic, *arrays, N, design.budgets, knn)
        loop = timed(partial(plain_loop.replicate, *one), 5 if knn else 100)[1]
        print(
            f"{'logistic' if logistic else 'linear'}, {'kNN' if knn else 'stratified'}, {waves} "
            f"waves: {1e3 * later / count:.2f} ms, loop {1e3 * loop:.1f} ms, "
            f"{loop * count / later:.1f}x; compiling {max(first - later, 0):.1f} s"
        )


def labelled_outcome(rows: int, terms: int, labels: int) -> pd.DataFrame:
    data = table(rows, terms, logistic=True)
    data["proxy"] = np.abs(data.y - (np.random.default_rng(1).random(rows) < 0.1))
    data.loc[labels:, "y"] = np.nan
    return data


def fit() -> None:
    """One logistic interval from 10,000 rows and 1,000 labels."""
    from delicatessen import MEstimator
    from ppi_py import ppi_logistic_ci

    data = labelled_outcome(N, 3, BUDGET)
    x, y, proxy = np.c_[np.ones(N), data.iloc[:, :3]], data.y.to_numpy(), data.proxy.to_numpy()
    weights = np.isfinite(y) * N / BUDGET

    def stacked(theta):
        """The three fits as one set of estimating equations, which is Ω = I."""
        parts = zip(
            np.reshape(theta, (3, 4)),
            (np.nan_to_num(y), proxy, proxy),
            (weights, weights, 1),
            strict=True,
        )
        return np.vstack([x.T * w * (outcome - expit(x @ beta)) for beta, outcome, w in parts])

    split = (x[:BUDGET], y[:BUDGET], proxy[:BUDGET], x[BUDGET:], proxy[BUDGET:])
    calls = {
        "mwptd, formula": partial(mw.fit, mw.logit(formula(3)), data, {"y": "proxy"}),
        "mwptd, hand-written": partial(mw.fit, hand_written(True, 3), data, {"y": "proxy"}),
        "ppi-python": partial(ppi_logistic_ci, *split, alpha=0.05),
        "delicatessen": lambda: MEstimator(stacked, init=[0.0] * 12).estimate(),
    }
    for name, call in calls.items():
        first, later = timed(call, 15)
        print(f"{name}: first call {first:.2f} s, later {1e3 * later:.1f} ms")


def growth() -> None:
    """A logistic fit with a tenth of the rows labelled."""
    for rows, size in ((10**5, 10), (10**6, 10), (10**5, 50), (10**5, 200), (10**7, 10)):
        data = labelled_outcome(rows, size - 1, rows // 10)
        first, later = timed(partial(mw.fit, mw.logit(formula(size - 1)), data, {"y": "proxy"}), 3)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            1e9 if sys.platform == "darwin" else 1e6
        )
        print(
            f"{rows:,} rows, {size} parameters: first call {first:.1f} s, later {later:.3f} s; "
            f"data {data.memory_usage().sum() / 1e9:.2f} GB, peak so far {peak:.2f} GB"
        )


def study() -> None:
    """Waves of a study with a million rows."""
    sys.argv = sys.argv[:1]
    runpy.run_path(str(Path(__file__).with_name("large_study.py")), run_name="__main__")


PARTS = {part.__name__: part for part in (simulation, fit, growth, study)}

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(PARTS)
    if not set(chosen) <= set(PARTS):
        sys.exit(__doc__)
    if len(chosen) == 1:
        print(f"\n{PARTS[chosen[0]].__doc__}", flush=True)
        PARTS[chosen[0]]()
    else:  # a process each, so that first calls and peak memory are each part's own
        for name in chosen:
            subprocess.run([sys.executable, __file__, name], check=True)
