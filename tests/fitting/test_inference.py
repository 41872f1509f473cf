"""What follows a fit: the delta method, tests and intervals; and targets beyond a coefficient."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.formula.api as smf
from internals import wave_after
from made_up import PROXIES, labelled, population
from numpy.testing import assert_allclose
from scipy import stats

import mwptd_jax as mw

DATA = population()


@cache
def fits():
    theirs = smf.logit("binary ~ x + z", DATA).fit(cov_type="HC0", disp=0)
    return mw.fit(mw.logit("binary ~ x + z"), DATA, PROXIES, interval="wald"), theirs


def test_delta_method_matches_closed_forms():
    ours, theirs = fits()
    found = ours.transform(lambda p: {"odds": jnp.exp(p["z"]), "ratio": p["x"] / p["z"]})
    _, x, z = theirs.params
    slope = np.array([0, 1 / z, -x / z**2])
    assert_allclose(found.params, [np.exp(z), x / z])
    assert_allclose(found.bse["odds"], np.exp(z) * theirs.bse["z"], rtol=1e-6)
    assert_allclose(found.bse["ratio"] ** 2, slope @ theirs.cov_params() @ slope, rtol=1e-6)
    assert_allclose(ours.contrast({"x": 1, "z": -1}).bse, theirs.t_test("x - z").sd[0], rtol=1e-6)
    unsorted = ours.transform(lambda p: {"plus": p["z"], "minus": -p["z"]})
    assert_allclose(unsorted.params[["plus", "minus"]], [z, -z])
    with pytest.raises(ValueError, match="Did you mean 'Intercept'"):
        ours.transform(lambda p: p["intercept"])


@pytest.mark.parametrize(
    "hypothesis", [["x", "z"], np.eye(3)[1:], [{"x": 1}, "z"], lambda p: [p["x"], p["z"]]]
)
def test_wald_test_matches_statsmodels(hypothesis):
    ours, theirs = fits()
    expected = theirs.wald_test("x = 0.5, z = -0.6", scalar=True)
    assert_allclose(
        ours.wald_test(hypothesis, [0.5, -0.6]), [expected.statistic, 2, expected.pvalue], rtol=1e-6
    )


def test_one_sided_intervals_and_tests():
    ours, theirs = fits()
    lower = ours.conf_int(0.05, alternative="larger")
    assert_allclose(lower.lower, theirs.conf_int(0.1)[0], rtol=1e-6)
    assert np.isposinf(lower.upper).all()
    assert_allclose(ours.test(lower.lower, "larger"), 0.05)
    assert_allclose(ours.test(lower.lower, "smaller"), 0.95)


def test_simultaneous_intervals_hold_jointly():
    ours, theirs = fits()
    reach = (ours.conf_int(0.1, simultaneous=True).upper - ours.params).to_numpy()
    joint = stats.multivariate_normal(cov=theirs.cov_params(), seed=0).cdf(
        reach, lower_limit=-reach
    )
    assert abs(joint - 0.9) < 4 * np.sqrt(0.09 / 200_000)


def test_an_unstable_variance_falls_back_to_the_influence_form():
    # Nearly every row is labelled, and the rest hold the extreme proxies, so B < 0.
    table = DATA.loc[DATA.z_pred.abs().sort_values().index].reset_index(drop=True)
    with pytest.warns(mw.MwptdWarning, match="do not look like a random sample"):
        result = mw.fit(mw.mean("z"), labelled(table, labels=1800), PROXIES)
    weights = (table.index < 1800) / 0.9
    a, b = table.z - table.z[:1800].mean(), table.z_pred - table.z_pred.mean()
    omega = np.sum((weights**2 - weights) * a * b) / np.sum((weights - 1) ** 2 * b**2)
    assert result.diagnostics.influence_form and "influence form" in result.summary()
    assert_allclose(result.bse["z"], np.linalg.norm(weights * a + (1 - weights) * omega * b) / 2000)


def test_the_summary_sets_the_three_estimates_side_by_side():
    result = mw.fit(mw.ols("y ~ x + z"), labelled(DATA, labels=100), PROXIES)
    text = result.summary()
    gained = 100 * ((result.labels_only.bse["z"] / result.bse["z"]) ** 2 - 1)
    naive = smf.ols("y ~ x + z_pred", DATA).fit().params["z_pred"]
    for part in ("labels-only", f"{naive:.4g}", f"{gained:.0f} for z", "one uniform sample"):
        assert part in text
    assert "calibrated intervals" in text and "consider" not in text
    papers = mw.fit(mw.ols("y ~ x + z"), labelled(DATA, labels=100), PROXIES, interval="wald")
    assert 'consider interval="calibrated"' in papers.summary()
    assert papers.params.equals(result.params) and papers.bse.equals(result.bse)
    theta, everywhere, on_labels = result.components.to_numpy().T
    assert_allclose(result.params, theta + result.omega.to_numpy() @ (everywhere - on_labels))


def test_small_sample_intervals_cover_a_rare_proportion():
    rng = np.random.default_rng(0)
    z = rng.random(100_000) < 0.1
    table = {"z": z, "z_pred": z ^ (rng.random(len(z)) < 0.1)}
    options = {
        "design": mw.Design(100, waves=1, rule=mw.Uniform()),
        "n": 2000,
        "replications": 4000,
        "interval": "wald",
    }
    plain, corrected = (
        mw.simulate(mw.mean("z"), table, PROXIES, small_sample=on, **options)._table().loc["z"]
        for on in (False, True)
    )
    assert corrected.coverage > max(plain.coverage, 0.935 - 3 * corrected.coverage_se)


def test_targets():
    data = labelled(DATA)

    def probabilities(target, **options):
        design = mw.Design(400, 2, 0.5, target, mw.Stratified({"x": 3, "z_pred": 3}), **options)
        record = np.full((len(data), 1), 0.1), 1 * data.z.notna().to_numpy()
        model = mw.ols("y ~ x + z")
        return wave_after(model, data, PROXIES, design, *record).probabilities

    contrast = probabilities({"x": 1, "z": -1})
    assert_allclose(probabilities(lambda p: jnp.exp(p["x"] - p["z"])), contrast)
    x, z, both = probabilities("x"), probabilities("z"), probabilities(None)
    assert not np.allclose(x, z, rtol=0.1)
    # Squared scores add, each relative to its own variance, so units do not matter.
    shares = np.linalg.lstsq(np.c_[x**2, z**2], both**2)[0]
    assert_allclose(np.c_[x**2, z**2] @ shares, both**2)
    assert (shares > 0.1).all()
    assert_allclose(probabilities([{"x": 1e6}, "z"]), both)
    assert_allclose(probabilities(["x", "z"], target_weights=[1e-12, 1]), z)
