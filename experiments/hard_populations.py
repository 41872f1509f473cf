"""Made-up populations that are meant to hurt an adaptive method."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit
from setups import Setup

import mwptd_jax as mw

SIZE = 200_000
Rng = np.random.Generator


def useless_proxy(rng: Rng) -> Setup:
    x, noise, proxy = rng.normal(size=(3, SIZE))
    table = pd.DataFrame({"y": 0.2 * x + noise, "y_pred": proxy, "x": x})
    return Setup(table, mw.ols("y ~ x"), ("y",), "x")


def wrong_imputation_model(rng: Rng) -> Setup:
    """The proxy's error oscillates in x, in mean and in scale, and has two modes."""
    x, proxy, noise = rng.normal(size=(3, SIZE))
    modes = rng.choice([-1, 1], SIZE) * (np.sin(5 * x) > 0)
    z = proxy + 0.5 * np.sin(7 * x) + modes + 0.1 * noise
    y = x + z + np.cos(3 * z) + rng.normal(size=SIZE)
    table = pd.DataFrame({"y": y, "x": x, "z": z, "z_pred": proxy})
    return Setup(table, mw.ols("y ~ x + z"), ("z",), "z")


def heavy_tails(rng: Rng) -> Setup:
    x = rng.lognormal(0, 0.7, SIZE)
    y = x + rng.standard_t(3, SIZE)
    table = pd.DataFrame({"y": y, "y_pred": y + rng.standard_t(3, SIZE), "x": x})
    return Setup(table, mw.ols("y ~ x"), ("y",), "x")


def _rare(rng: Rng) -> pd.DataFrame:
    x = rng.normal(size=SIZE)
    y = rng.random(SIZE) < expit(-4.2 + 0.8 * x)
    return pd.DataFrame({"y": y, "y_pred": rng.random(SIZE) < np.where(y, 0.7, 0.02), "x": x})


def rare_outcome_logit(rng: Rng) -> Setup:
    return Setup(_rare(rng), mw.logit("y ~ x"), ("y",), "x")


def rare_outcome_mean(rng: Rng) -> Setup:
    return Setup(_rare(rng), mw.mean("y"), ("y",), "y")


def thirty_cheap_columns(rng: Rng) -> Setup:
    table = pd.DataFrame(rng.normal(size=(SIZE, 30))).add_prefix("x")
    terms = " + ".join(table.columns)
    y = table.to_numpy() @ rng.normal(0, 0.3, 30) + rng.normal(size=SIZE)
    table = table.assign(y=y, y_pred=y + 0.7 * rng.normal(size=SIZE))
    return Setup(table, mw.ols(f"y ~ {terms}"), ("y",), "x0")


def few_labels_regression(rng: Rng) -> Setup:
    x, z, noise, error = rng.normal(size=(4, SIZE))
    table = pd.DataFrame({"y": x + z + noise, "x": x, "z": z, "z_pred": z + 0.5 * error})
    return Setup(table, mw.ols("y ~ x + z"), ("z",), "z", n=5000, budget=200)


def few_labels_nothing_to_learn(rng: Rng) -> Setup:
    """Uniform labelling with the plain proxy is already the best that can be done."""
    proxy, error = rng.normal(size=(2, SIZE))
    table = pd.DataFrame({"y": proxy + 0.5 * error, "y_pred": proxy})
    return Setup(table, mw.mean("y"), ("y",), "y", n=5000, budget=200)


def few_labels_logit(rng: Rng) -> Setup:
    x, w = rng.normal(size=(2, SIZE))
    y = rng.random(SIZE) < expit(x - 0.5 * w - 1)
    table = pd.DataFrame({"y": y, "y_pred": y ^ (rng.random(SIZE) < 0.1), "x": x, "w": w})
    return Setup(table, mw.logit("y ~ x + w"), ("y",), "x", n=5000, budget=200)


def rare_gross_errors(rng: Rng) -> Setup:
    """The proxy is exact on 97% of rows, and nothing shows which."""
    x, noise, error = rng.normal(size=(3, SIZE))
    proxy = x + noise
    table = pd.DataFrame({"y": proxy + 3 * error * (rng.random(SIZE) < 0.03), "y_pred": proxy})
    return Setup(table.assign(x=x), mw.ols("y ~ x"), ("y",), "x")


def nonlinear_custom_loss(rng: Rng) -> Setup:
    """The loss takes the log of a very skewed column, which is imputed on its own scale."""
    log_z, error, noise = 1.5 * rng.normal(size=SIZE), *rng.normal(size=(2, SIZE))
    table = pd.DataFrame(
        {"y": log_z + noise, "z": np.exp(log_z), "z_pred": np.exp(log_z + 0.3 * error)}
    )
    model = mw.Model(
        lambda t, row: (row["y"] - t["a"] - t["b"] * jnp.log(row["z"])) ** 2, {"a": 0, "b": 0}
    )
    return Setup(table, model, ("z",), "b")


def rare_contrary_rows(rng: Rng) -> Setup:
    """A strong predictor whose proxy, made from the outcome, misses the few exceptions."""
    z, x = rng.integers(0, 7, SIZE), rng.normal(size=SIZE)
    y = rng.random(SIZE) < expit(1.2 * (z - 3.5) + 0.2 * x)
    table = pd.DataFrame(
        {"y": y, "x": x, "z": z, "z_pred": 1.7 + 3 * y + 0.1 * z + rng.normal(0, 0.4, SIZE)}
    )
    return Setup(table, mw.logit("y ~ x + z"), ("z",), "z", n=5000, budget=400)


def text_categories(rng: Rng) -> Setup:
    levels, x = np.array(["a", "b", "c"]), rng.normal(size=SIZE)
    group = rng.choice(3, SIZE, p=[0.6, 0.3, 0.1])
    guess = np.where(rng.random(SIZE) < 0.8, group, rng.integers(0, 3, SIZE))
    y = rng.poisson(np.exp(0.3 * x + 0.4 * group))
    table = pd.DataFrame({"y": y, "x": x, "g": levels[group], "g_pred": levels[guess]})
    return Setup(table, mw.poisson("y ~ x + g"), ("g",), "g[T.c]")


POPULATIONS: tuple[Callable[[Rng], Setup], ...] = (
    useless_proxy,
    wrong_imputation_model,
    heavy_tails,
    rare_outcome_logit,
    rare_outcome_mean,
    thirty_cheap_columns,
    few_labels_regression,
    few_labels_nothing_to_learn,
    few_labels_logit,
    rare_gross_errors,
    nonlinear_custom_loss,
    rare_contrary_rows,
    text_categories,
)
