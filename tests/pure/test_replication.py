"""`replication` is a whole study, inside a user's jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import hasty_jit
from numpy.testing import assert_allclose

import mwptd_jax as mw

PROXIES, KEY = {"y": "guess"}, jax.random.key(3)
MEAN = mw.Model(lambda mean, row: (row["y"] - mean) ** 2, 0.0)
BY_SPREAD = mw.Design(100, waves=3, rule=mw.Stratified({"spread": 3}))


def draw(key, n, noise):
    y, error, spread = jax.random.normal(key, (3, n))
    return {"y": y, "guess": y + noise * jnp.exp(spread / 2) * error, "spread": spread}


def test_its_record_gives_its_weights_and_its_fit():
    out = mw.replication(MEAN, draw, PROXIES, design=BY_SPREAD, n=600)(KEY, noise=0.7)
    out = jax.device_get(out)
    with jax.enable_x64(True):
        assert_allclose(out.columns["guess"], draw(KEY, 600, 0.7)["guess"])
    assert out.probabilities.shape == (3, 600) and out.labels == (out.wave > 0).sum()
    for number, budget in enumerate(BY_SPREAD.budgets):
        is_open = (out.wave == 0) | (out.wave > number)
        assert_allclose(out.probabilities[number, is_open].sum(), budget)
    weights = mw.multiwave_weights(out.probabilities.T, out.wave, BY_SPREAD.budgets)
    assert_allclose(out.weights, weights)
    fit = mw.fit(
        MEAN, out.columns | {"y": np.where(weights, out.columns["y"], np.nan)}, PROXIES, weights
    )
    assert_allclose(np.r_[out.estimate, out.se], np.r_[fit.params, fit.bse])
    assert_allclose(np.c_[out.lower, out.upper], fit.conf_int(), 1e-6)


def test_a_batch_over_keys_and_scenarios_equals_single_calls():
    one = mw.replication(MEAN, draw, PROXIES, design=BY_SPREAD, n=600)
    keys, noises = jax.random.split(KEY, 3), np.array([0.25, 1.0])
    by_key = jax.vmap(lambda key, noise: one(key, noise=noise), (0, None))
    batch = jax.vmap(by_key, (None, 0))(keys, noises)
    assert batch.estimate.shape == (2, 3, 1) and not batch.status.any()
    single = one(keys[2], noise=1.0)
    for found, expected in zip(*map(jax.tree.leaves, (batch, single)), strict=True):
        assert_allclose(found[1, 2], expected, 1e-5, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("choice", ["knn", "function"])
def test_derivatives_are_those_of_differences(choice, x64):
    def numbers(point):
        noise, penalty, power = point
        options = {
            "knn": {"rule": mw.Knn(5)},
            "function": {
                "rule": lambda wave: jnp.exp(power * wave.columns["spread"] + wave.params)
            },
        }
        model = mw.Model(lambda mean, row: (row["y"] + 1 - mean) ** 2 + penalty * mean**2, 0.0)
        design = mw.Design(60, waves=2, pilot=0.5, **options[choice])
        out = mw.replication(model, draw, PROXIES, design=design, n=300, interval="wald")(
            KEY, noise=noise
        )
        return out.estimate[0] + out.se[0]

    point, both = np.array([0.7, 0.3, 0.4]), hasty_jit(jax.value_and_grad(numbers))
    differences = [(both(point + h)[0] - both(point - h)[0]) / 2e-7 for h in 1e-7 * np.eye(3)]
    assert_allclose(both(point)[1], differences, 1e-4, 1e-6)


def test_a_changed_global_is_noticed():
    centre = [0.0]
    model = mw.Model(lambda mean, row: (row["y"] + centre[0] - mean) ** 2, 0.0)
    one = mw.replication(
        model, draw, PROXIES, design=mw.Design(50, 1, rule=mw.Uniform()), n=200, interval="wald"
    )
    before, centre[0] = one(KEY, noise=1.0).estimate, 2.0
    assert_allclose(one(KEY, noise=1.0).estimate, np.asarray(before) + 2)


def test_bad_input_is_refused_by_name():
    one = mw.replication(MEAN, draw, PROXIES, design=BY_SPREAD, n=600)
    for call, cause in (
        (lambda: one(KEY, nois=1.0), "nois"),
        (lambda: one(KEY), "noise"),
        (lambda: one(jax.random.split(KEY), noise=1.0), "one key"),
        (lambda: mw.replication(mw.mean("y"), draw, design=BY_SPREAD, n=600), "takes a mw.Model"),
        (lambda: mw.replication(MEAN, draw, PROXIES, design=BY_SPREAD, n=60), "cannot be drawn"),
    ):
        with pytest.raises(mw.InputError, match=cause):
            call()
