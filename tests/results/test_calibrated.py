"""Calibrated intervals, against the classical ones that they generalise, and against themselves."""

import pickle
from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from made_up import PROXIES, labelled, population
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.stats.proportion import proportion_confint

import mwptd_jax as mw

MEAN, ROWS = mw.mean("z"), 2000
quiet = pytest.mark.filterwarnings("ignore::mwptd_jax.MwptdWarning")


def judged(events, false_alarms=0, misses=0, labels=100):
    """Yes-or-no labels on the first rows, and a judge that errs so often among them."""
    z = np.random.default_rng(0).permutation(ROWS) < 0.3 * ROWS
    z[:labels] = np.arange(labels) < events
    judge = z.copy()
    judge[:misses], judge[events : events + false_alarms] = False, True
    return labelled(pd.DataFrame({"z": 1.0 * z, "z_pred": 1.0 * judge}), labels=labels)


@cache
def logit_fit():
    return mw.fit(mw.logit("binary ~ x + z"), labelled(population(), labels=100), PROXIES)


@quiet
@pytest.mark.parametrize("events", [0, 8, 50, 100])
def test_a_proportion_has_wilsons_interval(events):
    found = mw.fit(MEAN, judged(events), PROXIES).labels_only.conf_int().loc["z"]
    wilson = proportion_confint(events, 100, method="wilson")
    assert_allclose(found, wilson, atol=1e-8)


def test_a_judges_rare_errors_have_tangos_interval():
    def score(gap, misses, false_alarms, n=100):
        linear = -misses - false_alarms + (2 * n - misses + false_alarms) * gap
        root = np.sqrt(linear**2 + 8 * n * false_alarms * gap * (1 - gap))
        variance = n * (2 * (root - linear) / (4 * n) + gap * (1 - gap))
        return (misses - false_alarms - n * gap) / np.sqrt(variance)

    for errors in [(3, 1), (0, 4), (2, 2)]:
        data = judged(30, errors[1], errors[0])
        fit = mw.fit(MEAN, data, PROXIES, tuning="identity")
        tango = [
            optimize.brentq(lambda gap, z=z, errors=errors: score(gap, *errors) - z, -0.5, 0.5)
            for z in (1.96, -1.96)
        ]
        gap = (errors[0] - errors[1]) / 100
        ours, theirs = fit.conf_int().loc["z"] - fit.params["z"], np.array(tango) - gap
        # They differ at order 1 / n, and Tango's leaves out the noise of the judge's own mean.
        assert (np.abs(theirs) * 0.97 < np.abs(ours)).all()
        assert (np.abs(ours) < 1.1 * np.hypot(theirs, 1.96 * np.sqrt(0.21 / ROWS))).all()


def test_a_judge_that_matched_every_label_may_still_err():
    with pytest.warns(mw.MwptdWarning, match="which the interval allows for"):
        fit = mw.fit(MEAN, judged(30), PROXIES)
    reach = fit.conf_int().loc["z"] - fit.params["z"]
    assert_allclose(np.abs(reach), proportion_confint(0, 100, method="wilson")[1], rtol=0.05)


@quiet
def test_a_hand_written_proportion_stays_in_its_range():
    model = mw.Model(lambda theta, row: (row["z"] - theta) ** 2, 0.5)
    data = judged(1).assign(z_pred=lambda t: t.z_pred.where(t.index < 100, 0.0))
    data.loc[[1, 2, 150], "z_pred"] = 1.0
    fit = mw.fit(model, data, PROXIES, tuning="identity")
    assert fit.params.iloc[0] < 0 == fit.conf_int().lower.iloc[0] < fit.conf_int().upper.iloc[0]
    assert fit.test(-0.001).iloc[0] == 0


@quiet
def test_a_logit_of_a_rare_outcome_has_wilsons_interval_on_its_own_scale():
    data = judged(8)
    found = mw.fit(mw.logit("z ~ 1"), data[["z"]]).conf_int().iloc[0]
    assert_allclose(found, special.logit(proportion_confint(8, 100, method="wilson")), atol=0.06)


def test_a_fine_scale_gets_at_least_students_interval():
    data = labelled(population(), labels=40)
    found, z = mw.fit(MEAN, data, PROXIES).labels_only.conf_int().loc["z"], data.z.dropna()
    student = stats.t.interval(0.95, 39, z.mean(), stats.sem(z))
    assert found.lower < student[0] + 1e-12 and student[1] - 1e-12 < found.upper
    assert np.ptp(found) < 1.15 * np.ptp(student)


def test_they_become_the_papers_intervals():
    data = population()
    gaps = []
    for labels in (100, 2000):
        fit = mw.fit(mw.logit("binary ~ x + z"), labelled(data, labels=labels), PROXIES)
        gaps.append(np.abs(np.diff(fit.conf_int())[:, 0] / (2 * 1.959964 * fit.bse) - 1).max())
    assert gaps[1] < 0.01 < gaps[0]


@pytest.mark.parametrize("alpha", [0.001, 0.05, 0.6])
def test_tests_agree_with_intervals(alpha):
    for fit in (logit_fit(), mw.fit(MEAN, judged(30, 3, 1), PROXIES)):
        ends = fit.conf_int(alpha)
        assert_allclose([fit.test(ends.lower), fit.test(ends.upper)], alpha, rtol=1e-6)
        lower = fit.conf_int(alpha, alternative="larger").lower
        assert_allclose(fit.test(lower, "larger"), alpha, rtol=1e-6)
        assert_allclose(fit.test(lower, "smaller"), 1 - alpha, rtol=1e-6)
        assert_allclose(fit.wald_test("z", ends.lower["z"]).pvalue, alpha, rtol=1e-6)


def test_a_monotone_function_has_the_transformed_ends():
    fit, scale = logit_fit(), [1.0]
    odds = fit.transform(lambda p: {"up": jnp.exp(scale[0] * p["z"]), "down": jnp.exp(-p["z"])})
    scale[0] = 5.0  # a result does not change with its function
    odds, ends = pickle.loads(pickle.dumps(odds)), fit.conf_int().loc["z"].to_numpy()
    assert_allclose(odds.conf_int(), [np.exp(ends), np.exp(-ends[::-1])], rtol=1e-7)
    assert_allclose(odds.test(1.0), fit.pvalues["z"], rtol=1e-5)
    back = odds.transform(lambda p: jnp.log(p["up"]))
    assert_allclose(back.conf_int().iloc[0], ends, rtol=1e-6)
    assert_allclose(fit.contrast({"z": -2}).conf_int().iloc[0], -2 * ends[::-1], rtol=1e-9)


def test_a_function_that_turns_or_has_a_pole_within_the_interval():
    fit = logit_fit()
    inside = fit.params["x"] - fit.bse["x"]
    found = fit.transform(lambda p: {"a": (p["x"] - inside) ** 2, "b": 1 / (p["x"] - inside)})
    assert_allclose(found.conf_int().lower["a"], 0, atol=1e-4 * fit.bse["x"] ** 2)
    assert found.conf_int().upper["b"] == np.inf


def test_a_contrast_has_the_interval_of_the_model_that_makes_it_a_parameter():
    data = labelled(population(), labels=100)
    # Labels alone, as diagonal tuning would differ between the two forms.
    contrast = logit_fit().labels_only.contrast({"x": 1, "z": -1})
    direct = mw.fit(mw.logit("binary ~ x + z"), data.assign(z=data.z + data.x), expensive="z")
    assert_allclose(contrast.params.iloc[0], direct.params["x"])
    # A contrast's third derivative is inferred from the parameters', and not computed.
    assert_allclose(
        contrast.conf_int().iloc[0], direct.conf_int().loc["x"], atol=0.15 * direct.bse["x"]
    )


def test_a_warning_names_the_outlying_label():
    data = labelled(population().rename("id{}".format))
    data.loc["id17", "z"] = 500.0
    with pytest.warns(mw.MwptdWarning, match="labels of rows id17.$"):
        mw.fit(MEAN, data, PROXIES)


def coverage(table, labels, **options):
    design = mw.Design(labels, waves=1, rule=mw.Uniform())
    options = {"design": design, "n": 2000, "replications": 2000} | options
    summary = mw.simulate(MEAN, table, PROXIES, **options).summary().loc["z"]
    assert summary.failed == 0
    return summary.coverage


@pytest.mark.parametrize(("rate", "errors"), [(0.1, 0.1), (0.06, 0.008), (0.5, 0.03)])
def test_a_proportion_is_covered_from_thirty_labels(rate, errors):
    rng = np.random.default_rng(0)
    z = rng.random(50_000) < rate
    table = {"z": z, "z_pred": z ^ (rng.random(len(z)) < errors)}
    assert coverage(table, 30) > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 2000)


def test_few_clusters_with_rare_errors_that_come_together():
    rng = np.random.default_rng(0)
    cluster = np.arange(40_000) // 4
    z = rng.normal(size=10_000)[cluster] + rng.normal(size=40_000) > 1
    table = {"z": z, "z_pred": z ^ (rng.random(10_000) < 0.03)[cluster], "cluster": cluster}
    found = coverage(table, 40, n=500, cluster="cluster")
    assert found > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 2000)


def test_an_unknown_kind_of_interval_is_refused():
    with pytest.raises(mw.InputError, match="Did you mean 'wald'"):
        mw.fit(MEAN, judged(30), PROXIES, interval="Wald")
