"""Four studies whose numbers come from the authors' R implementation."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from internals import wave_after
from numpy.testing import assert_allclose

import mwptd_jax as mw

FOLDER = Path(__file__).parents[1] / "reference"
STUDIES = ["ols_knn", "ols_stratified", "logit_knn", "logit_stratified"]


def slow(case):
    return pytest.param(case, marks=pytest.mark.slow)


def squared(theta, row):
    return (row["y"] - theta["Intercept"] - theta["x"] * row["x"] - theta["z"] * row["z"]) ** 2


def logistic(theta, row):
    eta = theta["Intercept"] + theta["x"] * row["x"] + theta["z"] * row["z"]
    return jnp.log1p(jnp.exp(eta)) - row["y"] * eta


def load(name, written):
    spec = json.loads((FOLDER / f"{name}.json").read_text())
    model = getattr(mw, spec["model"])(spec["formula"])
    if written == "by hand":
        loss = squared if spec["model"] == "ols" else logistic
        model = mw.Model(loss, {"Intercept": 0.0, "x": 0.0, "z": 0.0})
    return spec, pd.read_csv(FOLDER / f"{name}.csv"), model


@pytest.mark.parametrize("name", STUDIES)
def test_weights(name):
    spec, data, _ = load(name, "as a formula")
    weights = mw.multiwave_weights(data[["p1", "p2", "p3"]], data.wave, spec["wave_budgets"])
    assert_allclose(weights, data.weight, rtol=1e-9)


@pytest.mark.parametrize("written", ["as a formula", "by hand"])
@pytest.mark.parametrize("name", STUDIES)
def test_estimates_errors_and_tuning(name, written):
    spec, data, model = load(name, written)
    for tuning, expected in spec["expected"].items():
        result = mw.fit(model, data, spec["proxies"], "weight", tuning)
        assert list(result.params.index) == ["Intercept", "x", "z"]
        assert_allclose(result.params, expected["params"], rtol=1e-6)
        assert_allclose(result.bse, expected["bse"], rtol=1e-6)
        assert_allclose(result.omega, np.diag(expected["omega"]), rtol=1e-6)


@pytest.mark.parametrize("written", ["as a formula", slow("by hand")])
@pytest.mark.parametrize("name", [STUDIES[0], *map(slow, STUDIES[1:])])
def test_each_waves_probabilities(name, written):
    spec, data, model = load(name, written)
    rule = mw.Knn(20) if spec["rule"] == "knn" else mw.Stratified("stratum")
    design = mw.Design(wave_budgets=spec["wave_budgets"], target=spec["target"], rule=rule)
    recorded = data[["p1", "p2", "p3"]].to_numpy()
    for done in range(3):
        wave = data.wave.where(data.wave <= done, 0)
        known = data.assign(y=data.y.where(wave > 0), z=data.z.where(wave > 0))
        drawn = wave_after(model, known, spec["proxies"], design, recorded[:, :done], wave.values)
        assert_allclose(drawn.probabilities, recorded[:, done], rtol=1e-6)
