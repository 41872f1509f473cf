"""False alarms and power of the check that compares the weighted labels with all units."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy.special import expit
from setups import SEED, arguments, save

import mwptd_jax as mw
from mwptd_jax.diagnosis.balance import sampling_warnings
from mwptd_jax.preparation.sampling_frame import Units
from mwptd_jax.tables import Roles, Table, Views

ROWS = 20_000
STUDIES = 25  # replications for each one of a real study
Data = dict[str, np.ndarray | pd.Categorical]
Draw = Callable[[np.random.Generator, Data, int], np.ndarray]


def population(rng: np.random.Generator, kind: str, rows: int) -> Data:
    x = rng.normal(size=rows)
    data = {"x": x, "score": expit(x + rng.normal(size=rows)), "group": rng.integers(5, size=rows)}
    data["group"] = pd.Categorical(data["group"])
    if kind == "awkward":
        data |= {
            "heavy": rng.standard_cauchy(rows) * np.exp(x),
            "rare": 1.0 * (rng.random(rows) < 0.005),
            "gaps": np.where(rng.random(rows) < 0.2, np.nan, rng.poisson(1, rows)),
            "site": pd.Categorical(rng.integers(300, size=rows)),
            "weekday": np.arange(rows) % 7,
            "vector": rng.normal(size=(rows, 12)) + x[:, None],
        }
    if kind == "wide":
        data |= {f"c{j}": rng.normal(size=rows) for j in range(40)}
    return data


def poisson(rng: np.random.Generator, score: np.ndarray, labels: float) -> np.ndarray:
    chances = np.minimum(score * labels / score.sum(), 0.99)
    return (rng.random(len(score)) < chances) / np.maximum(chances, 1e-300)


def uniform(rng: np.random.Generator, data: Data, labels: int) -> np.ndarray:
    weights = np.zeros(len(data["x"]))
    weights[rng.choice(len(weights), labels, replace=False)] = len(weights) / labels
    return weights


def stratified(rng: np.random.Generator, data: Data, labels: int) -> np.ndarray:
    weights, strata = np.zeros(len(data["x"])), np.digitize(data["x"], [0.5, 1.3])
    for rows in (np.flatnonzero(strata == stratum) for stratum in range(3)):
        count = min(labels // 3, len(rows))
        weights[rng.choice(rows, count, replace=False)] = len(rows) / count
    return weights


def multiwave(rng: np.random.Generator, data: Data, labels: int) -> np.ndarray:
    """After a uniform pilot, three waves give a third of the rows a hundredth of the chance."""
    score = np.where(data["x"] < -0.43, 0.01, 1.5)
    weights, survival = np.zeros(len(score)), np.ones(len(score))
    for aim in (np.ones(len(score)), score, score, score):
        chances = np.minimum(aim * labels / 4 / aim[weights == 0].sum(), 0.99)
        drawn = (weights == 0) & (rng.random(len(score)) < chances)
        weights[drawn] = 0.25 / (chances * survival)[drawn]
        survival *= 1 - chances
    return weights


def by(score: Callable[[Data], np.ndarray], given: Callable[..., np.ndarray] | None = None) -> Draw:
    """Labels drawn in proportion to `score`, with `given(true weights)` in place of the truth."""

    def draw(rng: np.random.Generator, data: Data, labels: int) -> np.ndarray:
        weights = poisson(rng, 1.0 * score(data), labels)
        if given is not None:
            weights[weights > 0] = given(weights[weights > 0])
        return weights

    return draw


def rescaled(draw: Draw) -> Draw:
    return lambda *arguments: (weights := draw(*arguments)) / weights.mean()


def judged(data: Data) -> np.ndarray:
    return np.where(data["score"] > 0.75, 10.0, 1.0)


def shuffled(weights: np.ndarray) -> np.ndarray:
    return np.random.default_rng(SEED).permutation(weights)


FAIR = {
    "uniform": uniform,
    "stratified": stratified,
    "Poisson, 10 to 1": by(judged),
    "Poisson, exp(x)": by(lambda d: np.exp(d["x"])),
    "Poisson, exp(2x)": by(lambda d: np.exp(2 * d["x"]) + 0.07),
    "Poisson, exp(x), rescaled": rescaled(by(lambda d: np.exp(d["x"]))),
    "multiwave, a region at 1/100": multiwave,
}
UNFAIR = {
    "by the judge's score": by(judged, np.ones_like),
    "where the judge is unsure": by(lambda d: d["score"] * (1 - d["score"]) > 0.2, np.ones_like),
    "both tails": by(lambda d: np.abs(d["x"]) > 0.7, np.ones_like),
    "shifted by half a deviation": by(lambda d: np.exp(d["x"] / 2), np.ones_like),
    "one group in five left out": by(lambda d: d["group"] != 2, np.ones_like),
    "the middle fifth left out": by(lambda d: np.abs(d["x"]) > 0.25, np.ones_like),
    "a third of 300 sites": by(lambda d: d["site"].codes % 3 == 0, np.ones_like),
    "weights upside down": rescaled(by(judged, np.reciprocal)),
    "weights shuffled": by(judged, shuffled),
    "uneven weights, one group left out": by(lambda d: (d["group"] != 2) * (1 + d["score"])),
}


def alarms(data: Data, weights: np.ndarray, cluster: np.ndarray | None = None) -> bool:
    table = Table(data)
    cheap = {name: table[name] for name in table.names}
    views = Views(table, cheap, {}, weights > 0, {}, Roles.of())
    return bool(sampling_warnings(views, Units.of(table, cluster), weights))


def rate(draw: Draw, kind: str, labels: int, replications: int, rows: int = ROWS) -> float:
    rng, count = np.random.default_rng(SEED), 0
    for replication in range(replications):
        if replication % 50 == 0:
            data = population(rng, kind, rows)
        count += alarms(data, draw(rng, data, labels))
    return count / replications


def cluster_rate(labels: int, replications: int) -> float:
    rng = np.random.default_rng(SEED)
    cluster = np.repeat(np.arange(2000), rng.geometric(0.3, 2000))
    data = population(rng, "plain", len(cluster))
    data["x"] += 2 * rng.normal(size=2000)[cluster]
    draws = (poisson(rng, np.ones(2000), labels) for _ in range(replications))
    return float(np.mean([alarms(data, weights, cluster) for weights in draws]))


def study_rate(method: str, labels: int, replications: int) -> float:
    """Real studies of a judge that errs only where it is unsure, checked as exported."""
    rng, count = np.random.default_rng(SEED), 0
    for seed in range(replications):
        data = pd.DataFrame(population(rng, "plain", 3000))
        data["score"] = expit(4 * data["x"] - 3)
        gold = pd.DataFrame({"y": 1.0 * (rng.random(3000) < data["score"])})
        design = mw.Design(labels, method=method)
        study = mw.Study(mw.mean("y"), data, {"y": "score"}, design=design, seed=seed)
        record = study.run(lambda rows, gold=gold: gold.loc[rows.index]).export()
        table, weights = Table(record), record["weight"].to_numpy()
        views = Views(table, {}, {}, weights > 0, {}, Roles.of({"y": "score"}))
        count += bool(sampling_warnings(views, Units(table), weights))
    return count / replications


def cells(runs: int) -> Iterator[tuple[bool, str, str, int, int, float]]:
    for name, draw in FAIR.items():
        for kind, budgets in (("plain", (30, 100, 1000)), ("awkward", (100, 300, 10_000))):
            for labels in budgets:
                yield True, name, kind, labels, runs, rate(draw, kind, labels, runs)
    yield True, "uniform", "wide", 100, runs, rate(uniform, "wide", 100, runs)
    for labels in (900, 990):
        share = rate(uniform, "awkward", labels, runs, rows=1000)
        yield True, "uniform, of 1,000 rows", "awkward", labels, runs, share
    yield True, "clusters", "plain", 100, runs, cluster_rate(100, runs)
    for name, draw in UNFAIR.items():
        kind = "awkward" if "sites" in name else "plain"
        for labels in (100, 300):
            yield False, name, kind, labels, runs // 4, rate(draw, kind, labels, runs // 4)
    for method in ("paper", "efficient") if runs >= STUDIES else ():
        share = study_rate(method, 200, runs // STUDIES)
        yield True, f"Study, {method}", "plain", 200, runs // STUDIES, share


def main() -> None:
    options = arguments(__doc__, 1000, needs_data=None)
    warnings.simplefilter("ignore", mw.MwptdWarning)
    names = ("fair", "sample", "columns", "labels", "replications", "warned")
    rows = [dict(zip(names, cell, strict=True)) for cell in cells(options.replications)]
    save(rows, options.out / "balance.csv")


if __name__ == "__main__":
    main()
