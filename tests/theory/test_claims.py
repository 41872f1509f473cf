"""The paper's claims as properties. Each test's name states its claim."""

import itertools
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from internals import wave_after
from made_up import PROXIES, assert_covers, labelled, population
from numpy.testing import assert_allclose

import mwptd_jax as mw
from mwptd_jax import core, sampling, testing

# Generated samples can be weak in ways that a fit rightly warns of.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mwptd_jax.MwptdWarning")]

POPULATIONS = testing.populations()
SEEDS = st.integers(0, 2**32)
OLS = mw.ols("y ~ x + z")


def numbers(shape, low, high):
    return arrays(
        float, shape, elements=st.floats(low, high, allow_subnormal=False), fill=st.nothing()
    )


def jitted(function):
    compiled = jax.jit(function)

    def call(*args):
        with jax.enable_x64(True):
            return jax.device_get(compiled(*args))

    return call


@jitted
def every_outcome(values, tilts, shares):
    """The chance and the weights of all outcomes of three adaptive waves on three rows."""

    def outcome(wave):
        record, chance = sampling.empty_record(3, 3), 1.0
        for k in range(3):
            seen = jnp.sum(jnp.where(record.unlabelled, 0, values))  # earlier labels steer p
            p = 0.05 + 0.9 * jax.nn.sigmoid(tilts[k] + seen * jnp.array([1, -1, 0.5]))
            drawn = wave == k + 1
            chance *= jnp.prod(jnp.where(drawn, p, jnp.where(record.unlabelled, 1 - p, 1)))
            record = sampling.add_wave(record, drawn, p, shares[k])
        return chance, jnp.zeros(3).at[record.slots].add(record.wave_weights())

    return jax.vmap(outcome)(jnp.array(list(itertools.product(range(4), repeat=3))))


TINY_DESIGNS = numbers(3, -2, 2), numbers((3, 3), -2, 2), numbers(3, 0.1, 1)


@given(*TINY_DESIGNS)
def test_weighted_values_are_unbiased(values, tilts, shares):
    chance, weights = every_outcome(values, tilts, shares)
    assert_allclose(chance.sum(), 1)
    assert_allclose(chance @ (weights * values), values, atol=1e-12)


@given(*TINY_DESIGNS)
def test_weighted_values_of_different_rows_are_uncorrelated(values, tilts, shares):
    chance, weights = every_outcome(values, tilts, shares)
    centred = weights * values - chance @ (weights * values)
    assert_allclose(np.triu((centred.T * chance) @ centred, 1), 0, atol=1e-10)


RECORDS = (
    numbers((6, 4), 0.05, 0.95),
    arrays(int, 6, elements=st.integers(0, 4)),
    numbers(4, 0.1, 1),
)


@given(*RECORDS)
def test_squared_weight_is_the_sum_of_squared_wave_weights(p, wave, shares):
    drawn = wave[:, None] == np.arange(1, 5)
    passed = np.cumprod(np.c_[np.ones(6), (1 - drawn) / (1 - p)][:, :4], axis=1)
    by_wave = passed * drawn / p
    expected = by_wave**2 @ (shares / shares.sum()) ** 2
    assert_allclose(mw.multiwave_weights(p, wave, shares) ** 2, expected)


@given(*RECORDS)
def test_weights_are_bounded_by_the_overlap(p, wave, shares):
    weights, overlap = mw.multiwave_weights(p, wave, shares), min(p.min(), 1 - p.max())
    assert (weights >= 0).all() and (weights <= overlap**-4).all()


@pytest.mark.parametrize("rule", [mw.Knn(5), mw.Stratified({"x": 3, "z_pred": 2})], ids=repr)
@pytest.mark.parametrize("discrete", [False, True])
@given(SEEDS)
def test_rules_do_not_depend_on_row_order(rule, discrete, seed):
    data = labelled(population(120, seed), labels=40)
    if discrete:  # on a lattice, distinct points tie in distance too
        data[["x", "y", "z_pred"]] = data[["x", "y", "z_pred"]].round()
        data["x"] = np.tile([-1.0, 0, 1], 40)
        data["z_pred"] = np.tile([0.0, 1], 60)
    design = mw.Design(60, waves=2, pilot=2 / 3, target="z", rule=rule)

    def probabilities(table):
        record = np.full((120, 1), 1 / 3), 1 * table.z.notna().to_numpy()
        found = wave_after(OLS, table, PROXIES, design, *record).probabilities
        return pd.Series(found, table.index).sort_index()

    plain = probabilities(data)
    assert np.ptp(plain) > 0
    assert_allclose(probabilities(data.sample(frac=1, random_state=seed % 1000)), plain, rtol=1e-8)


within_budget = jitted(sampling.within_budget)


@given(numbers(12, 0, 1e6), st.integers(2, 12), st.floats(0.01, 0.98))
def test_budget_and_overlap_bounds_hold(scores, left, rate):
    unlabelled = np.arange(12) < left
    p = within_budget(scores, unlabelled, rate * left)
    assert_allclose(p[unlabelled].sum(), rate * left)
    assert (np.abs(p - 0.5) <= 0.5 - rate / 100 + 1e-12).all()


@given(numbers(8, 0.1, 10), numbers(8, 0.01, 1))
def test_square_root_rule_beats_any_other_of_equal_budget(rho, other):
    ours = within_budget(np.sqrt(rho), np.ones(8, bool), 0.5)
    assert np.sum(rho / ours) <= np.sum(rho / (0.5 * other / other.sum())) * (1 + 1e-12)


@given(POPULATIONS, numbers(3, -1, 2))
def test_diagonal_tuning_is_no_worse_than_any_diagonal(data, diagonal):
    data = labelled(data)[["y", "x", "z", "z_pred"]]
    tuned, other = (mw.fit(OLS, data, PROXIES, tuning=t) for t in ("diagonal", np.diag(diagonal)))
    if not (tuned.diagnostics.influence_form or other.diagnostics.influence_form):
        assert (tuned.bse <= other.bse * (1 + 1e-12)).all()


@given(POPULATIONS, numbers(9, -0.05, 0.05))
def test_full_tuning_is_no_worse_than_any_matrix_near_it(data, change):
    data = labelled(data)[["y", "x", "z", "z_pred"]]
    tuned = mw.fit(OLS, data, PROXIES, tuning="full")
    for sign in (-1, 1):
        omega = np.asarray(tuned.omega) + sign * np.reshape(change, (3, 3))
        other = mw.fit(OLS, data, PROXIES, tuning=omega)
        if not (tuned.diagnostics.influence_form or other.diagnostics.influence_form):
            assert (tuned.bse <= other.bse * (1 + 1e-9)).all()


@given(POPULATIONS, numbers(3, -3, 3), st.floats(0.1, 10))
def test_full_tuning_is_affine_equivariant(data, shift, scale):
    data = labelled(data)[["y", "x", "z", "z_pred"]]
    # The new z is scale × z + shift[0] × x + shift[1], and y gains shift[2] × x.
    moved = data.assign(
        y=data.y + shift[2] * data.x,
        **{name: scale * data[name] + shift[0] * data.x + shift[1] for name in ("z", "z_pred")},
    )
    back = np.array([[1, 0, shift[1]], [0, 1, shift[0]], [0, 0, scale]])
    plain, other = (mw.fit(OLS, table, PROXIES, tuning="full") for table in (data, moved))
    assert_allclose(back @ other.params - [0, shift[2], 0], plain.params, rtol=1e-6)
    assert_allclose(back @ other.cov_params().to_numpy() @ back.T, plain.cov_params(), atol=1e-8)


@given(POPULATIONS, SEEDS)
def test_zero_tuning_is_the_weighted_estimator(data, seed):
    data = labelled(data)[["y", "x", "z", "z_pred"]]
    weights = (
        np.random.default_rng(seed).uniform(0.5, 1.5, len(data)) * len(data) / 200 * data.z.notna()
    )
    root, rows = np.sqrt(weights[:200].to_numpy()), data[:200]
    expected = np.linalg.lstsq(np.c_[root, root * rows.x, root * rows.z], root * rows.y)[0]
    assert_allclose(mw.fit(OLS, data, PROXIES, weights, "zero").params, expected)


def two_strata(key, n):
    """The proxy's error has standard deviation 0.3 in one half and 1.5 in the other."""
    proxy, error, coin = jax.random.normal(key, (3, n))
    return {"z": proxy + error * jnp.where(coin > 0, 1.5, 0.3), "z_pred": proxy, "half": coin > 0}


REPLICATIONS = 2000


@cache
def simulated(n):
    design = mw.Design(n // 10, waves=2, pilot=0.5, rule=mw.Stratified("half"))
    options = {"design": design, "n": n, "replications": REPLICATIONS, "truth": 0, "alpha": 0.1}
    return mw.simulate(mw.mean("z"), two_strata, PROXIES, **options)


def test_error_shrinks_as_root_n():
    small, large = (simulated(n).summary().loc["z"] for n in (2000, 32_000))
    noise = np.hypot(small.rmse_se / small.rmse, large.rmse_se / large.rmse)
    assert abs(np.log(small.rmse / large.rmse / 4)) < 4 * noise


def test_variance_estimate_approaches_the_closed_form():
    sd, first = np.array([0.3, 1.5]), 0.05
    second = 0.05 * sd / sd.mean() / (1 - first)
    squared_weight = 0.25 / first + 0.25 / (second * (1 - first))
    closed_form = 1 + np.mean(squared_weight * sd**2)
    small, large = (n * simulated(n).replications.se ** 2 / closed_form - 1 for n in (2000, 32_000))
    # Mean squared distance falls as 1 / N, so by 16 here.
    assert np.mean(large**2) < np.mean(small**2) / 8


def test_intervals_cover():
    assert_covers(simulated(32_000).summary(), 0.9, REPLICATIONS)


def exponential_loss(theta, row):
    return jnp.exp(theta[0]) - row["y"] * theta[0]


def log_mean(gold, proxy, weights):
    objective, start = core.Objective(exponential_loss, 1), jnp.zeros(1)
    rows = core.Rows({"y": gold}), core.Rows({"y": proxy})
    proxy_fit = core.fit_proxy(objective, rows[1], start)
    chosen = core.Labelled(*rows, weights)
    return core.estimate(objective, chosen, proxy_fit, len(gold), start, "identity")


def log_mean_data(n, key):
    keys = jax.random.split(key, 3)
    gold = jax.random.exponential(keys[0], (n,))
    proxy = gold + jax.random.exponential(keys[1], (n,))
    return gold, proxy, 5.0 * jax.random.bernoulli(keys[2], 0.2, (n,))


def test_remainder_of_the_linear_expansion_shrinks(x64):
    def scaled_remainder(n, key):
        gold, proxy, weights = log_mean_data(n, key)
        linear = jnp.mean(weights * (gold - 1) + (1 - weights) * (proxy - 2) / 2)
        return jnp.sqrt(n) * (log_mean(gold, proxy, weights).params[0] - linear)

    keys = jax.random.split(jax.random.key(0), 300)
    small, large = (jax.jit(jax.vmap(partial(scaled_remainder, n)))(keys) for n in (250, 4000))
    assert np.mean(large**2) < np.mean(small**2) / 6  # 16 in theory


def test_the_estimator_has_the_right_gradient(x64):
    gold, proxy, weights = log_mean_data(200, jax.random.key(1))

    def ours(*data):
        result = log_mean(*data)
        return result.params[0] + result.gold_covariance[0, 0]

    def closed_form(gold, proxy, weights):
        theta, gamma = (jnp.average(values, weights=weights) for values in (gold, proxy))
        variance = jnp.sum((weights * (gold - theta)) ** 2) / (weights @ gold) ** 2
        return jnp.log(theta * proxy.mean() / gamma) + variance

    found, expected = (
        jax.jit(jax.grad(f, (0, 1, 2)))(gold, proxy, weights) for f in (ours, closed_form)
    )
    assert_allclose(found, expected, rtol=1e-6, atol=1e-10)
