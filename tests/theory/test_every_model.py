"""Claims that hold for every built-in model, rule and method, on the public strategies."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mwptd_jax as mw
from mwptd_jax import testing

# Generated samples can be weak in ways that a fit rightly warns of.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mwptd_jax.MwptdWarning")]

Z, EVENT = {"z": "z_pred"}, {"event": "event_pred"}
MODELS = {
    "mean": (mw.mean("z"), Z),
    "ols": (mw.ols("y ~ x + z"), Z),
    "logit": (mw.logit("event ~ z"), Z),
    "poisson": (mw.poisson("count ~ z"), Z),
    "huber": (mw.huber("y ~ z"), Z),
    "quantile": (mw.quantile("z", 0.7), Z),
    "quantreg": (mw.quantreg("y ~ z"), Z),
    "cox": (mw.cox("z", "time", "event"), Z),
    "mnlogit": (mw.mnlogit("grade ~ z"), Z),
    "ologit": (mw.ologit("grade ~ z"), Z),
    "bradley_terry": (mw.bradley_terry("event", "group", "other"), EVENT),
    "classification": (mw.classification("event", "guess"), EVENT),
}
SEEDS = st.integers(0, 2**32)


def sampled(data, gold, seed):
    """About 190 labels, drawn with unequal probabilities; and their weights."""
    chances = 190 * (1 + (data.x > 0)) / (1 + (data.x > 0)).sum()
    is_drawn = np.random.default_rng(seed).random(len(data)) < chances
    data = data.assign(guess=1.0 * (data.x + data.event > 0.5))
    return data.assign(**{name: data[name].where(is_drawn) for name in gold}), is_drawn / chances


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=6)
@given(testing.populations(), SEEDS)
def test_rows_have_no_order_and_a_proxy_never_costs_precision(name, data, seed):
    model, proxies = MODELS[name]
    data, weights = sampled(data, proxies, seed)
    fit, shuffled = (
        mw.fit(model, rows, proxies, weights)
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    # Rounding picks the slope of the rows that a quantile regression's fit leaves on its kink.
    within = 0.2 if name == "quantreg" else 1e-4
    scale = fit.bse.to_numpy()[:, None]
    assert_allclose(
        *(each.tidy().iloc[:, [0, 1, 4, 5]] / scale for each in (fit, shuffled)), 0, within
    )
    if name != "classification":  # whose shares are tuned together, as they keep their sum
        assert (fit.bse <= fit.labels_only.bse * (1 + 0.05 * name.startswith("quant") + 1e-9)).all()


@given(testing.populations(), SEEDS)
def test_the_estimate_and_its_variance_are_the_papers_formulas(data, seed):
    data, weights = sampled(data, Z, seed)
    fit, w, y = mw.fit(MODELS["ols"][0], data, Z, weights), weights.to_numpy(), data.y.to_numpy()

    def least_squares(z, w):
        x = np.c_[np.ones(len(y)), data.x, z.fillna(0)]
        inverse = np.linalg.inv((x.T * w) @ x / len(y))
        theta = inverse @ (x.T * w) @ y / len(y)
        return theta, x @ inverse * (x @ theta - y)[:, None]

    (theta, a), (gamma, b) = least_squares(data.z, w), least_squares(data.z_pred, 1 + 0 * w)
    own, cross = w**2 @ a**2, (w**2 - w) @ (a * b)
    spread = ((w - 1) ** 2 if fit.diagnostics.influence_form else w**2 - 1) @ b**2
    omega = cross / spread
    assert_allclose(np.diag(fit.omega), omega, 1e-6)
    assert_allclose(fit.params, theta + omega * (gamma - least_squares(data.z_pred, w)[0]), 1e-6)
    assert_allclose(fit.bse, np.sqrt(own - omega * cross) / len(y), 1e-6)


REPLICATIONS = 500
CHOICES = {
    "uniform": {"rule": mw.Uniform(), "exact": True},
    "stratified": {"rule": mw.Stratified({"x": 3})},
    "knn": {"rule": mw.Knn(columns=["x"])},
    "function": {"rule": lambda wave: 1 + abs(wave.columns["x"])},
    "automatic": {},
    "efficient": {"method": "efficient"},
}


@pytest.mark.usefixtures("as_library")
@pytest.mark.parametrize("choice", CHOICES)
def test_any_design_is_unbiased_with_the_variance_that_it_reports(choice):
    @settings(max_examples=3)
    @given(testing.designs(**CHOICES[choice]), testing.populations())
    def claim(design, data):
        result = mw.simulate(mw.mean("z"), data, Z, design=design, n=600, replications=REPLICATIONS)
        row, errors = result.summary().loc["z"], result.replications.se
        assert row.failed == 0 and abs(row.bias) < 4 * row.bias_se
        assert abs(np.sqrt(np.mean(errors**2)) - row.rmse) < 4 * row.rmse_se
        assert row.coverage > 0.95 - 4 * np.sqrt(0.95 * 0.05 / REPLICATIONS)

    claim()


def test_the_strategies_examples_share_compiled_code(compilations):
    counts, model = [], MODELS["mean"][0]

    @settings(max_examples=8)
    @given(testing.designs(), testing.populations(), SEEDS)
    def run(design, data, seed):
        mw.simulate(model, data, Z, design=design, n=min(len(data) // 2, 650), replications=2)
        table, weights = sampled(data, Z, seed)
        mw.fit(model, table, Z, weights)
        counts.append(len(compilations))

    run()
    assert len(counts) >= 8 and counts[-1] == counts[0]
