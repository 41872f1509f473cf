"""One small population for all study and command tests, so that compiled code is shared."""

import numpy as np
import pandas as pd

import mwptd_jax as mw

ROWS = 2000
MODEL = mw.ols("y ~ x + z")
PROXIES = {"z": "z_pred"}
DESIGN = mw.Design(240, waves=3, pilot=1 / 3, target="z", rule=mw.Stratified({"z_pred": 3}))


def population():
    random = np.random.default_rng(0)
    x, z, noise, error = random.normal(size=(4, ROWS))
    columns = {"y": 1 + x + 2 * z + noise, "x": x, "z": z, "z_pred": z + 0.4 * error}
    return pd.DataFrame(columns, index=pd.Index([f"u{n:04}" for n in range(ROWS)], name="id"))


FULL = population()
CHEAP = FULL.drop(columns="z")


def measure(rows):
    return FULL.loc[rows.index, ["z"]]


def new_study(data=CHEAP, model=MODEL, proxies=PROXIES, design=DESIGN, **options):
    return mw.Study(model, data, proxies, design=design, **options)


def squared_error(theta, row):
    return (row["y"] - theta["a"] - theta["b"] * row["x"] - theta["z"] * row["z"]) ** 2


def custom_model(loss=squared_error):
    return mw.Model(loss, {"a": 0.0, "b": 0.0, "z": 0.0})
