"""Pairs, quantiles, ratios and surveys, against their classical intervals or the truth."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mwptd_jax as mw

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mwptd_jax.MwptdWarning")]
Z = stats.norm.isf(0.025)


def covers(hits, level=0.95):
    return np.mean(hits) > level - 3 * np.sqrt(level * (1 - level) / len(hits))


def holds(fit, name, truth):
    lower, upper = fit.conf_int().loc[name]
    return lower <= truth <= upper


def answers(gains, losses, n=100):
    old = 1.0 * (np.arange(n) < n // 2)
    new = old.copy()
    new[:losses], new[n - gains :] = 0, 1
    return old, new


def tango(gains, losses, n=100):
    def score(gap):
        linear = -gains - losses + (2 * n - gains + losses) * gap
        root = np.sqrt(linear**2 + 8 * n * losses * gap * (1 - gap))
        variance = n * ((root - linear) / (2 * n) + gap * (1 - gap))
        return (gains - losses - n * gap) / np.sqrt(variance)

    gap = (gains - losses) / n
    return [
        optimize.brentq(lambda g, s=s: score(g) + s * Z, gap + s * 1e-9, s * 0.9) for s in (-1, 1)
    ]


def as_regression(old, new):
    data = {"ok": np.append(old, new), "new": np.repeat([0, 1], 100)}
    return mw.fit(mw.ols("ok ~ new"), data, cluster=np.arange(200) % 100).contrast({"new": 1})


def as_groups(old, new):
    data = {"ok": np.append(old, new), "model": np.repeat(["old", "new"], 100)}
    fit = mw.fit(mw.mean("ok", by="model"), data, cluster=np.arange(200) % 100)
    return fit.contrast({"new": 1, "old": -1})


def as_columns(old, new):
    def loss(theta, row):
        return (row["old"] - theta["old"]) ** 2 + (row["new"] - theta["new"]) ** 2

    fit = mw.fit(mw.Model(loss, {"old": 0.0, "new": 0.0}), {"old": old, "new": new})
    return fit.contrast({"new": 1, "old": -1})


@pytest.mark.parametrize("difference", [as_regression, as_groups, as_columns])
@pytest.mark.parametrize("discordant", [(0, 0), (2, 0), (0, 3), (9, 8)])
def test_two_models_on_the_same_questions_have_tangos_interval(difference, discordant):
    found, expected = difference(*answers(*discordant)), tango(*discordant)
    assert_allclose(found.conf_int().iloc[0], expected, atol=0.03 * np.ptp(expected))
    assert found.pvalues.iloc[0] > (0.05 if any(discordant) else 0.99)


def test_a_column_of_differences_with_two_losses_is_not_significant():
    """No label shows that a gain is possible, so Student's t has to."""
    fit = mw.fit(mw.mean("change"), {"change": -1.0 * (np.arange(100) < 2)})
    assert fit.pvalues.iloc[0] > 0.1


def test_rounding_is_no_evidence_against_zero():
    x, z = np.random.default_rng(0).normal(size=(2, 200))
    with pytest.warns(mw.MwptdWarning, match="no variation"):
        fit = mw.fit(mw.ols("y ~ x + z"), {"x": x, "z": z, "y": 0.1 + 0.7 * x})
    assert fit.pvalues["z"] > 0.5


@pytest.mark.parametrize("rate", [0.0016, 0.005, 0.01])
def test_a_few_events_do_not_refute_a_rate_that_often_gives_them(rate):
    """Wilson's interval covers 0.85, 0.91 and 0.92 here."""
    fits = (mw.fit(mw.mean("y"), {"y": 1.0 * (np.arange(100) < k)}) for k in range(8))
    assert stats.binom.pmf(range(8), 100, rate) @ [holds(fit, "y", rate) for fit in fits] > 0.98


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_a_quantile_lies_between_the_order_statistics_of_the_sign_test(level):
    y = np.sort(np.random.default_rng(0).lognormal(size=300))
    ranks = np.searchsorted(y, mw.fit(mw.quantile("y", level), {"y": y}).conf_int().iloc[0])
    reach = Z * np.sqrt(300 * level * (1 - level))
    assert_allclose(ranks, 300 * level + np.array([-reach, reach]), atol=1.5)


def test_a_quantile_beyond_the_labels_has_no_bound():
    """All of 40 labels lie below the 95th percentile in one sample of eight."""
    y = np.random.default_rng(0).normal(size=40)
    with pytest.warns(mw.MwptdWarning, match="interval of y is unreliable"):
        assert mw.fit(mw.quantile("y", 0.95), {"y": y}).conf_int().upper.iloc[0] == np.inf


def test_a_quantiles_tests_and_transforms_agree_with_its_interval():
    fit = mw.fit(mw.quantile("y", 0.9), {"y": np.random.default_rng(0).lognormal(size=300)})
    lower, upper = fit.conf_int().iloc[0]
    assert min(fit.test(lower + 1e-6).item(), fit.test(upper - 1e-6).item()) > 0.05
    assert max(fit.test(lower - 1e-6).item(), fit.test(upper + 1e-6).item()) < 0.05
    logged = fit.transform(lambda p: jnp.log(p["y"])).conf_int().iloc[0]
    assert_allclose(logged, np.log([lower, upper]), atol=0.01)


def test_a_parameter_whose_truth_is_at_a_kink_is_covered_or_named():
    def lasso(theta, row):
        return (row["y"] - theta["a"]) ** 2 / 2 + 0.05 * jnp.abs(theta["a"])

    model, hits = mw.Model(lasso, {"a": 0.1}, smooth=False), []
    for seed in range(200):
        fit = mw.fit(model, {"y": np.random.default_rng(seed).normal(0.04, 1, 300)})
        hits.append(holds(fit, "a", 0.0) or any("estimate of a falls" in w for w in fit.warnings))
    assert covers(hits)


@pytest.mark.parametrize("omissions", [8, 15, 100])
def test_a_recall_covers_when_omissions_are_rare(omissions):
    model, coverage = mw.classification("crop", "mapped"), 0
    for met in range(9):
        crop = np.r_[np.arange(100) < 74, np.arange(100) < met, np.full(4800, np.nan)]
        data = {"crop": crop, "mapped": 1 * (np.arange(5000) < 100)}
        fit = mw.fit(model, data, strata="mapped", population="finite")
        chance = stats.hypergeom.pmf(met, 4900, omissions, 100)
        coverage += chance * holds(fit, "recall", 74 / (74 + omissions))
        assert fit.conf_int().lower["recall"] > 0.05  # an omission also enlarges the denominator
    assert coverage > 0.94


@pytest.mark.parametrize("denominator", [0.2, 0.05])
def test_a_ratio_has_fiellers_interval(denominator):
    y = np.random.default_rng(0).normal(size=(2, 400))
    y += np.array([[0.3], [denominator]]) - y.mean(axis=1, keepdims=True)
    fit = mw.fit(mw.mean("y", by="g"), {"y": y.ravel(), "g": np.repeat(["a", "b"], 400)})
    found = fit.transform(lambda p: p["a"] / p["b"]).conf_int().iloc[0]
    (a, b), (of_a, of_b) = fit.params, (stats.t.isf(0.025, 798) * stats.sem(y, axis=1)) ** 2
    fieller = np.sort(np.roots([b**2 - of_b, -2 * a * b, a**2 - of_a]))
    assert_allclose(found, fieller if b**2 > of_b else [-np.inf, np.inf], rtol=0.02)


def test_many_terms_do_not_hide_the_errors_of_a_yes_or_no_outcome():
    """Without leverage, these intervals cover 0.92."""
    model, hits = mw.ols("y ~ " + " + ".join(f"x{k}" for k in range(15))), []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        data = {f"x{k}": rng.choice([-1.0, 1.0], 50) for k in range(15)}
        lower, upper = mw.fit(model, data | {"y": rng.integers(0, 2, 50)}).conf_int().to_numpy().T
        hits.extend(((lower < 0) & (upper > 0))[1:])
    assert covers(hits)


def test_firths_interval_for_a_perfect_predictor_is_warned_of():
    x = np.random.default_rng(0).normal(size=200)
    with pytest.warns(mw.MwptdWarning, match="x are unreliable: the loss is far from quadratic"):
        mw.fit(mw.logit("y ~ x", firth=True), {"x": x, "y": 1.0 * (x > 0)})


@pytest.mark.parametrize("labels", [200, 2000])
def test_survey_weights_of_one_change_no_interval(labels):
    rng = np.random.default_rng(0)
    y = 1.0 * (rng.random(2000) < 0.03)
    data = {"y": np.where(np.arange(2000) < labels, y, np.nan), "w": np.ones(2000)}
    data["p"] = np.abs(y - (rng.random(2000) < 0.02))
    for proxies in (None, {"y": "p"}):
        plain = mw.fit(mw.mean("y"), data, proxies)
        survey = mw.fit(mw.mean("y"), data, proxies, survey=mw.Survey(weights="w"))
        assert_allclose(survey.conf_int(), plain.conf_int(), rtol=1e-9)


def villages(seed, group):
    """30 strata of two villages with 10 households each. Every group's true mean is 0."""
    rng, row = np.random.default_rng(seed), np.arange(600)
    y = rng.normal(size=60)[row // 10] + rng.normal(size=600)
    data = pd.DataFrame({"y": y, "stratum": row // 20, "village": row // 10})
    data["group"] = np.where(data.village.isin(group), "few", "others")
    return mw.fit(mw.mean("y", by="group"), data, survey=mw.Survey(None, "stratum", "village"))


@pytest.mark.parametrize("group", [[0, 1, 2, 3], [0, 2, 4, 6]], ids=["two strata", "four"])
def test_a_group_in_four_primary_units_has_its_own_degrees_of_freedom(group):
    fits = [villages(seed, group) for seed in range(300)]
    assert covers([holds(fit, "few", 0) for fit in fits])
    assert not any("primary units" in message for fit in fits for message in fit.warnings)


def test_a_group_in_one_primary_unit_is_named():
    with pytest.warns(mw.MwptdWarning, match="of few is unreliable: its rows lie in too few prim"):
        assert np.ptp(villages(0, [0]).conf_int().loc["few"]) > 1


def test_a_study_that_drew_few_labels_has_a_wider_interval():
    """The weights add up to less than the rows, and a learned control variate must follow."""
    y, noise = np.random.default_rng(0).normal(size=(2, 2000))
    data = {"y": np.where(np.arange(2000) < 170, y, np.nan), "p": noise}
    weights = 10.0 * (np.arange(2000) < 170)
    with warnings.catch_warnings(action="ignore"):
        fit = mw.fit(mw.mean("y"), data, {"y": "p"}, weights, control="learned")
    assert_allclose(fit.bse, stats.sem(y[:170]), rtol=0.03)
    assert_allclose(fit.labels_only.conf_int(), mw.fit(mw.mean("y"), data).conf_int(), rtol=1e-3)


def test_a_surveys_contrast_does_not_depend_on_the_origin_of_a_column():
    rng, row = np.random.default_rng(0), np.arange(600)
    x, y = rng.normal(size=(2, 60))[:, row // 10] + rng.normal(size=(2, 600))
    data, survey = {"y": y, "village": row // 10}, mw.Survey(psu="village")
    centred, far = (mw.fit(mw.ols("y ~ x"), data | {"x": x + k}, survey=survey) for k in (0, 20))
    at_zero = far.contrast({"Intercept": 1, "x": 20}).conf_int().iloc[0]
    assert_allclose(np.ptp(at_zero), np.ptp(centred.conf_int().iloc[0]), rtol=0.05)


def test_a_finite_populations_proportion_has_wilsons_interval_with_its_correction():
    data = {"y": np.append(np.arange(100) < 20, np.full(100, np.nan))}
    found = mw.fit(mw.mean("y"), data, population="finite").conf_int().iloc[0]
    spread = Z**2 * 0.5 / 100
    wilson = np.sort(np.roots([1 + spread, -0.4 - spread, 0.04]))
    # Half of the term that one more case would have.
    assert_allclose(found, wilson + np.array([-0.5, 0.5]) * (1 - 0.2) / 200, rtol=1e-7)


def test_every_one_of_many_classes_allows_for_errors_that_no_label_met():
    row = np.arange(4000)
    guess = pd.Series([f"c{k:02}" for k in row % 40])
    truth = guess.mask(row == 0, "c01").where(row < 400)
    ends = mw.fit(mw.mean("y"), {"y": truth, "p": guess}, {"y": "p"}).conf_int().iloc[2:]
    assert_allclose(ends.upper - 1 / 40, Z**2 / (400 + Z**2), rtol=0.15)  # Wilson's for no event


def test_a_simulation_gives_intervals_when_a_class_has_no_label():
    y = np.where(np.arange(2000) < 10, "rare", np.resize(["a", "b"], 2000))
    design = mw.Design(50, waves=1, rule=mw.Uniform())
    found = mw.simulate(mw.mean("y"), {"y": y}, expensive=["y"], design=design, replications=20)
    unmet = found.replications.query("parameter == 'rare' and estimate < 1e-9")
    assert len(unmet) > 10 and not found.summary().failed.any()
    assert_allclose(unmet.upper, Z**2 / (unmet.labels + Z**2), rtol=1e-6)


def test_labels_that_miss_the_largest_proxies_do_not_trust_their_tuning():
    """A refit with that Ω given has the same estimate, but takes Ω as known."""
    hits = []
    for seed in range(500):
        rng = np.random.default_rng(seed)
        p = rng.lognormal(size=1000)
        y = p * rng.lognormal(-0.045, 0.3, 1000)
        data = {"y": np.where(np.arange(1000) < 40, y, np.nan), "p": p}
        tuned = mw.fit(mw.mean("y"), data, {"y": "p"})
        given = mw.fit(mw.mean("y"), data, {"y": "p"}, tuning=tuned.omega.to_numpy())
        hits.append([holds(fit, "y", np.exp(0.5)) for fit in (tuned, given)])
    as_tuned, as_known = np.transpose(hits)
    assert covers(as_tuned, 0.93) and not covers(as_known, 0.93)


def test_two_primary_units_a_stratum_that_agree_by_chance_do_not_give_a_narrow_interval():
    """Here the design effect is 0.01, which four degrees of freedom are too few to believe."""
    row, y = np.arange(400), np.random.default_rng(0).normal(size=(8, 50))
    y += np.resize([0.013, -0.013], 8)[:, None] - y.mean(axis=1, keepdims=True)
    data = {"y": y.ravel(), "stratum": row // 100, "village": row // 50}
    fit = mw.fit(mw.mean("y"), data, survey=mw.Survey(None, "stratum", "village"))
    independent = stats.sem(data["y"])
    effect = (fit.bse.item() / independent) ** 2
    assert effect < 0.02
    reach = stats.t.isf(0.025, 4) * independent * np.sqrt(effect ** (4 / (4 + 8)))
    assert_allclose(fit.conf_int().iloc[0], [-reach, reach], rtol=0.02)
