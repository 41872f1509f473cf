"""The audit's questions: made-up populations, and cells that cover every pair of choices."""

from collections.abc import Callable, Iterator
from itertools import combinations, product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special, stats

import mwptd_jax as mw
from mwptd_jax.models import BaseModel

ROWS, POPULATION = 4000, 40_000  # of a study, and of the table that it is drawn from
SIMULATED_CELLS, CANDIDATES = 100, 20_000
Quantiles = Callable[[np.ndarray], np.ndarray]


def _levels(*shares: float) -> Quantiles:
    return lambda u: 1.0 * np.searchsorted(np.cumsum(shares)[:-1], u)


def _lognormal(u: np.ndarray) -> np.ndarray:
    return np.exp(special.ndtri(u))


# For each type of outcome, its quantile function under each choice of `outcome`.
OUTCOMES = ("normal", "skewed", "rare", "tied", "paired")
_RARE, _FIVE, _PASS = _levels(0.96, 0.04), _levels(0.05, 0.1, 0.2, 0.35, 0.3), _levels(0.4, 0.6)
TYPES: dict[str, tuple[Quantiles, ...]] = {
    "number": (lambda u: 3 + special.ndtri(u), _lognormal, _RARE, _FIVE, _PASS),
    "scale": (
        lambda u: 3 + special.ndtri(u),
        _lognormal,
        lambda u: u + 20 * (u > 0.96),
        lambda u: np.round(3 + special.ndtri(u), 1),
        lambda u: 3 + special.ndtri(u),
    ),
    "count": (stats.poisson(8).ppf, lambda u: np.floor(2 * _lognormal(u)), _RARE, _FIVE, _PASS),
    "binary": (_levels(0.5, 0.5), _levels(0.85, 0.15), _RARE, _levels(0.3, 0.7), _PASS),
    "class": (
        _levels(0.3, 0.4, 0.3),
        _levels(0.65, 0.25, 0.1),
        _levels(0.48, 0.48, 0.04),
        _levels(0.1, 0.8, 0.1),
        _levels(0.4, 0.2, 0.4),
    ),
}


def _expectile(theta: dict, row: dict) -> jnp.ndarray:
    error = row["y"] - theta["Intercept"] - theta["x"] * row["x"] - theta["arm"] * row["arm"]
    return jnp.where(error > 0, 0.7, 0.3) * error**2


def _instrumented(theta: dict, row: dict) -> jnp.ndarray:
    error = row["y"] - theta["Intercept"] - theta["x"] * row["x"] - theta["arm"] * row["arm"]
    return error * jnp.array([1.0, row["instrument"], row["arm"]])


def _overidentified(theta: dict, row: dict) -> jnp.ndarray:
    error = row["y"] - theta["Intercept"] - theta["x"] * row["x"] - theta["arm"] * row["arm"]
    return error * jnp.array([1.0, row["instrument"], row["second"], row["third"], row["arm"]])


class Family(NamedTuple):
    model: Callable[[], BaseModel]
    outcome: str  # its type
    pair: tuple[int, int] | None = None  # the parameters of a contrast, and of a ratio
    has_covariate: bool = False  # x, which may be the gold column


FORMULA, START = "y ~ x + arm", {"Intercept": 0.0, "x": 0.0, "arm": 0.0}
MODELS = {
    "mean": Family(lambda: mw.mean("y"), "number"),
    "groups": Family(lambda: mw.mean("y", by="group"), "number", (2, 0)),
    "shares": Family(lambda: mw.mean("y"), "class", (2, 1)),
    "median": Family(lambda: mw.quantile("y"), "scale"),
    "tail": Family(lambda: mw.quantile("y", 0.9), "scale"),
    "ols": Family(lambda: mw.ols(FORMULA), "number", (2, 1), True),
    "huber": Family(lambda: mw.huber(FORMULA), "scale", (2, 1), True),
    "quantreg": Family(lambda: mw.quantreg(FORMULA), "scale", (2, 1), True),
    "logit": Family(lambda: mw.logit(FORMULA), "binary", (2, 1), True),
    "firth": Family(lambda: mw.logit(FORMULA, firth=True), "binary", (2, 1), True),
    "poisson": Family(lambda: mw.poisson(FORMULA), "count", (2, 1), True),
    "mnlogit": Family(lambda: mw.mnlogit("y ~ x"), "class", (1, 3), True),
    "ologit": Family(lambda: mw.ologit(FORMULA), "class", (1, 0), True),
    "cox": Family(lambda: mw.cox("x + arm", "time", "y"), "binary", (1, 0), True),
    "metrics": Family(lambda: mw.classification("y", "answer"), "binary", (1, 2)),
    "battles": Family(lambda: mw.bradley_terry("y", "a", "b"), "binary", (1, 0)),
    "custom": Family(lambda: mw.Model(_expectile, START), "number", (2, 1), True),
    "equations": Family(
        lambda: mw.Model.from_equations(_instrumented, START), "number", (2, 1), True
    ),
}
CORRELATIONS = {"none": None, "good": 0.95, "useless": 0.0, "contrary": -0.7}
CHOICES = {
    "model": tuple(MODELS),
    "quantity": ("parameters", "contrast", "ratio"),
    "outcome": OUTCOMES,
    "gold": ("y", "x"),
    "proxy": tuple(CORRELATIONS),
    "frame": ("rows", "finite", "clusters", "survey"),
    "draw": ("uniform", "waves", "exact"),
    "method": ("paper", "efficient"),
    "life": ("plain", "earlier", "stopped"),
    "labels": (50, 100, 300, 1000),
}
# Each of these meets every other choice, but not every pair of them.
VARIANTS = {
    "auc": Family(lambda: mw.auc("y", "score"), "binary"),
    "kappa": Family(lambda: mw.classification("y", "answer", kappa="quadratic"), "class", (5, 0)),
    "quantiles": Family(lambda: mw.quantile("y", 0.75, by="group"), "scale", (2, 0)),
    "styled": Family(
        lambda: mw.bradley_terry("y", "a", "b", controls="x + arm"), "binary", (1, 3), True
    ),
    "entry": Family(lambda: mw.cox("x + arm", "exit", "y", entry="entry"), "binary", (1, 0), True),
    "periods": Family(
        lambda: mw.cox("x + arm", "stop", "y", entry="start"), "binary", (1, 0), True
    ),
    "gmm": Family(lambda: mw.Model.from_equations(_overidentified, START), "number", (2, 1), True),
}
MODELS |= VARIANTS
SURVEYS = {
    "survey": mw.Survey("weight", "stratum", "psu"),
    "crossed": mw.Survey("weight", ["stratum", "urban"], "psu"),
    "replicates": mw.Survey("weight", "stratum", "psu"),  # of which each study gets a jackknife
}
EARLIER_ROWS = 500


class Cell(NamedTuple):
    model: str
    quantity: str
    outcome: str
    gold: str
    proxy: str
    frame: str
    draw: str
    method: str
    life: str
    labels: int

    @property
    def name(self) -> str:
        return " ".join(map(str, self))

    @property
    def is_possible(self) -> bool:
        family = MODELS[self.model]
        return (
            (family.pair is not None or self.quantity == "parameters")
            and (family.has_covariate or self.gold == "y")
            and (self.draw, self.life) != ("uniform", "stopped")  # one wave has no earlier look
        )

    def options(self) -> dict[str, object]:
        """Those of `mw.simulate`. Pairs are clusters in every frame."""
        has_proxy, is_clustered = self.proxy != "none", self.cluster_size > 1
        return {
            "proxies": {self.gold: f"{self.gold}_pred"} if has_proxy else None,
            "expensive": None if has_proxy else [self.gold],
            "cluster": "cluster" if is_clustered else None,
            "survey": SURVEYS.get(self.frame),
            "population": "finite" if self.frame == "finite" else None,
            "learn_from": self.earlier_table(),
        }

    @property
    def cluster_size(self) -> int:
        if self.outcome == "paired":
            return 2
        return 3 if self.frame == "clusters" or self.model == "periods" else 1

    def earlier_table(self) -> pd.DataFrame | None:
        """Other rows to learn from. In misleading ones, the proxy points the wrong way."""
        if self.life not in ("taught", "misled"):
            return None
        source = self._replace(proxy="contrary") if self.life == "misled" else self
        return source.table(seed=1).head(EARLIER_ROWS)

    def design(self, target: object) -> mw.Design:
        return mw.Design(
            self.labels,
            waves=1 if self.draw == "uniform" else 4,
            target=target,
            rule=mw.Uniform() if self.draw == "uniform" and self.method == "paper" else None,
            method=self.method,
            exact=self.draw == "exact",
            cost="minutes" if self.life == "costed" else None,
            auxiliary=["hint"] if self.proxy == "none" and self.method == "efficient" else (),
        )

    def table(self, seed: int = 0) -> pd.DataFrame:
        """Every outcome is a quantile of one latent score, and its proxy that of a noisy copy."""
        rng, paired, size = np.random.default_rng(seed), self.outcome == "paired", self.cluster_size
        row = np.arange(size * (ROWS if self.frame == "finite" else POPULATION))
        cluster = row // size
        psu = cluster // 200

        def noise(within_cluster: float, within_psu: float = 0.0) -> np.ndarray:
            shared = within_psu * (self.frame in SURVEYS)
            parts = (rng.normal(size=len(row))[index] for index in (row, cluster, psu))
            variances = np.array([1 - within_cluster, within_cluster, 0]) * (1 - shared)
            return np.sqrt(variances + np.array([0, 0, shared])) @ np.stack(list(parts))

        def copy(score: np.ndarray) -> np.ndarray:
            correlation = CORRELATIONS[self.proxy] or 0.0
            return correlation * score + np.sqrt(1 - correlation**2) * noise(0.3)

        x, arm = noise(1.0 if paired else 0.2), row % 2
        # The two rows of a pair seldom differ, as with two models on one question.
        score = 0.6 * x + (0.0 if paired else 0.4) * arm + noise(0.995 if paired else 0.3, 0.05)
        first = rng.integers(0, 4, len(row))[cluster]
        second = (first + rng.integers(1, 4, len(row))[cluster]) % 4
        if self.model in ("battles", "styled"):
            score += 0.3 * (second - first)
        score = (score - score.mean()) / score.std()
        family = MODELS[self.model]
        quantiles = TYPES[family.outcome][OUTCOMES.index(self.outcome)]
        y, y_pred = (quantiles(special.ndtr(each)) for each in (score, copy(score)))
        if self.model == "shares":
            y, y_pred = (np.array(["a", "b", "c"])[each.astype(int)] for each in (y, y_pred))
        group = np.where(rng.random(len(row))[cluster] < 0.15, 1, 2 * arm)
        time = rng.exponential(np.exp(-0.3 * x))
        columns = {"y": y, "y_pred": y_pred, "x": x, "x_pred": copy(x), "arm": arm}
        columns |= {"group": np.array(["old", "small", "new"])[group], "cluster": cluster}
        columns |= {"a": np.array(list("pqrs"))[first], "b": np.array(list("pqrs"))[second]}
        columns |= {"instrument": x + noise(0.0), "hint": score + 2 * noise(0.0)}
        columns |= {"time": np.ceil(4 * time) if self.outcome == "tied" else time}
        columns |= {"psu": psu, "stratum": psu % 5}
        columns |= {"weight": rng.lognormal(0, 0.4, len(row))[cluster]}
        if self.model in ("metrics", "kappa"):
            columns["answer"] = quantiles(special.ndtr(0.9 * score + 0.436 * noise(0.3)))
        columns |= {"score": np.round(score + noise(0.3), 1), "urban": psu // 5 % 2}
        columns |= {"second": x + noise(0.0), "third": x + 2 * noise(0.0)}
        entry, lasts = rng.integers(0, 8, len(row)) / 4, columns["time"]
        stop = lasts.reshape(-1, size).cumsum(axis=1).ravel()
        columns |= {"entry": entry, "exit": entry + lasts, "start": stop - lasts, "stop": stop}
        minutes = np.exp(0.5 * x + 0.5 * noise(0.3))  # a budget buys about as many labels
        return pd.DataFrame(columns | {"minutes": minutes / minutes.mean() / size})


# Pairs of choices do not bring these together: a skewed outcome, a small group and a stop.
HARD_CELLS = [
    Cell("groups", "parameters", "skewed", "y", proxy, "rows", draw, method, life, labels)
    for proxy, draw, method, life, labels in (
        ("none", "uniform", "paper", "plain", 100),
        ("good", "waves", "efficient", "plain", 300),
        ("none", "waves", "paper", "stopped", 300),
        ("good", "waves", "paper", "stopped", 300),
        ("useless", "exact", "efficient", "stopped", 1000),
    )
]


# Costs, and a helpful and a misleading earlier table, under each method.
GUIDED_CELLS = [
    Cell(model, "parameters", outcome, gold, "good", frame, draw, method, life, labels)
    for life in ("costed", "taught", "misled")
    for model, outcome, gold, frame, draw, method, labels in (
        ("mean", "tied", "y", "clusters", "waves", "paper", 100),
        ("logit", "skewed", "y", "rows", "waves", "paper", 300),
        ("mean", "skewed", "y", "rows", "waves", "efficient", 100),
        ("ols", "normal", "x", "rows", "waves", "efficient", 300),
    )
]


def meeting_each_choice(**fixed: tuple) -> list[Cell]:
    """As few cells as hold every value of the choices, of which some are `fixed` to others."""
    choices, random = CHOICES | fixed, np.random.default_rng(list(repr(fixed).encode()))
    families = [MODELS[model] for model in choices["model"]]
    choices |= {} if any(family.pair for family in families) else {"quantity": ("parameters",)}
    choices |= {} if any(family.has_covariate for family in families) else {"gold": ("y",)}
    count = max(map(len, choices.values()))
    while True:
        columns = ([v[k % len(v)] for k in random.permutation(count)] for v in choices.values())
        cells = list(map(Cell, *columns))
        if all(cell.is_possible for cell in cells):
            return cells


def further_cells() -> Iterator[Cell]:
    for model in VARIANTS:
        yield from meeting_each_choice(model=(model,))
    models = ("mean", "groups", "median", "ols", "logit")
    yield from meeting_each_choice(model=models, frame=("replicates",))
    yield Cell(
        "ols", "parameters", "normal", "y", "good", "crossed", "waves", "paper", "plain", 300
    )
    yield from GUIDED_CELLS


def pairs_in(cell: Cell) -> set[tuple]:
    return set(combinations(enumerate(cell), 2))


def simulated_cells() -> list[Cell]:
    """Each in turn is the one whose pairs of choices have been met least; then the others."""
    cells = [cell for each in product(*CHOICES.values()) if (cell := Cell(*each)).is_possible]
    cells = [cells[k] for k in np.random.default_rng(0).permutation(len(cells))[:CANDIDATES]]
    numbers: dict[tuple, int] = {}
    pairs = np.array([[numbers.setdefault(p, len(numbers)) for p in pairs_in(c)] for c in cells])
    worth, chosen = np.full(len(numbers), 100**4), []
    while len(chosen) < SIMULATED_CELLS:
        chosen.append(worth[pairs].sum(axis=1).argmax())
        worth[pairs[chosen[-1]]] //= 100
    return [*(cells[k] for k in chosen), *HARD_CELLS, *further_cells()]
