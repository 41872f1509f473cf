"""Every benchmark on made-up data, or the parts named.

The parts: simulation, fit, waiting, models, replications, growth, study.
"""

import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import pandas as pd
import plain_loop
import study_commands
from scipy.special import expit

import mwptd_jax as mw
from mwptd_jax.kernels.compiling import forget_programs
from mwptd_jax.preparation.options import Options
from mwptd_jax.simulation.jobs import Setting
from mwptd_jax.simulation.running import Runner

N, BUDGET = 10_000, 1000
RULES = {
    "stratified": {"rule": mw.Stratified("stratum")},
    "knn": {"rule": mw.Knn()},
    "efficient": {"method": "efficient"},
}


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
        return mw.softplus(eta) - row["y"] * eta if logistic else (row["y"] - eta) ** 2

    return mw.Model(loss, dict.fromkeys(["Intercept", *(f"x{j}" for j in range(terms))], 0.0))


def simulation() -> None:
    """Simulated studies with a hand-written loss of four parameters."""
    devices = jax.local_devices()
    on_cpu = devices[0].platform == "cpu"
    print(f"JAX {jax.__version__} on {len(devices)} × {devices[0].device_kind}\n")
    headings = "Loss | Rule | Waves | Threads, ms | Batched, ms | NumPy loop, ms | Whole wait, s"
    print(f"| {headings} | Operations, millions | Bytes, millions |", "|---" * 9 + "|", sep="\n")
    cells = [(True, "stratified", 6), *((False, "stratified", waves) for waves in (2, 6, 26))]
    cells += [(False, "knn", 6), (False, "knn", 26), (False, "efficient", 6)]
    for logistic, rule, waves in cells:
        data, model = table(50_000, 3, logistic), hand_written(logistic, 3)
        data["proxy"] = data.x2 + 0.5 * np.random.default_rng(1).normal(size=len(data))
        data["stratum"] = pd.qcut(data.proxy, 12, labels=False)
        design = mw.Design(BUDGET, waves, 0.25, "x2", **RULES[rule])
        run = partial(mw.simulate, model, data, {"x2": "proxy"}, design=design, n=N)
        count, batch = (1024, 16) if rule == "stratified" else (128, 8)
        count, batch = (count, batch) if on_cpu else (1024, None)
        forget_programs()
        first, later = timed(partial(run, replications=count), 1)
        threads, wait = later / count if on_cpu else np.nan, first + later * (1000 / count - 1)
        count = count // 8 if on_cpu else count
        batched = timed(partial(run, replications=count, vectorize=True, chunk_size=batch), 1)[1]
        loop = np.nan if rule == "efficient" else loop_seconds(data, logistic, design)
        figures = [1e3 * threads, 1e3 * batched / count, 1e3 * loop, wait]
        figures += [cost / 1e6 for cost in costs(model, data, design, batch or 32)]
        shown = ["" if np.isnan(x) else f"{float(f'{x:.2g}'):,g}" for x in figures]
        row = ["logistic" if logistic else "linear", rule, str(waves), *shown]
        print(f"| {' | '.join(row)} |", flush=True)


def costs(model: mw.Model, data: pd.DataFrame, design: mw.Design, batch: int) -> list[float]:
    """XLA's count of a batched replication's operations and bytes, with each loop run once."""
    with jax.enable_x64(True):
        job = Setting.of(model, data, Options(proxies={"x2": "proxy"})).job(design, N)[0]
    runner = Runner(job, vectorize=True, chunk_size=batch)
    found = runner.program(runner.job, np.arange(runner.width))[0].compiled.cost_analysis()
    each = runner.width // jax.local_device_count()
    return [found["flops"] / each, found["bytes accessed"] / each]


def loop_seconds(data: pd.DataFrame, logistic: bool, design: mw.Design) -> float:
    x, x_proxy = (np.c_[np.ones(len(data)), data[["x0", "x1", z]]] for z in ("x2", "proxy"))
    arrays, knn = (x, x_proxy, data.y.to_numpy(), data.stratum.to_numpy()), design.rule == mw.Knn()
    one = (np.random.default_rng(0), logistic, *arrays, N, design.budgets, knn)
    return timed(partial(plain_loop.replicate, *one), 5 if knn else 100)[1]


def peak_gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 if sys.platform == "darwin" else peak * 1024 / 1e9


def models() -> None:
    """Peak memory while one process fits and simulates 50 different losses."""
    data, design = labelled_outcome(2000, 1, 2000), mw.Design(200, 2, rule=mw.Stratified("proxy"))
    for count in range(1, 51):

        def loss(theta, row, power=2 + count / 100):
            return (1 + (row["y"] - theta["a"] - theta["b"] * row["x0"]) ** 2) ** (power / 2)

        model = mw.Model(loss, {"a": 0.0, "b": 0.0})
        mw.fit(model, data.assign(y=data.y[:200]), {"y": "proxy"})
        mw.simulate(model, data, {"y": "proxy"}, design=design, replications=16)
        if count % 10 == 0:
            print(f"{count} models: {peak_gigabytes():.2f} GB", flush=True)


def replications() -> None:
    """Peak memory over up to a million replications of a small study with four parameters."""
    data, design = table(5000, 3, False), mw.Design(100, 2, rule=mw.Stratified({"proxy": 3}))
    data["proxy"] = data.y + np.random.default_rng(1).normal(size=len(data))
    run = partial(mw.simulate, mw.ols(formula(3)), data, {"y": "proxy"}, design=design, n=400)
    for count in (10**3, 10**5, 10**6):
        start = time.perf_counter()
        run(replications=count).summary()
        print(
            f"{count:,}: {time.perf_counter() - start:.0f} s, {peak_gigabytes():.2f} GB", flush=True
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
        print(
            f"{rows:,} rows, {size} parameters: first call {first:.1f} s, later {later:.3f} s; "
            f"data {data.memory_usage().sum() / 1e9:.2f} GB, peak so far {peak_gigabytes():.2f} GB"
        )


def waiting() -> None:
    """The commands of a small study, with an empty cache and then with a filled one."""
    study_commands.main(rows=5000, labels=600, repeats=2)


def study() -> None:
    """The commands of a study with a million rows."""
    study_commands.main(rows=1_000_000, labels=10_000, repeats=1)


PARTS = {
    part.__name__: part for part in (simulation, fit, waiting, models, replications, growth, study)
}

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
