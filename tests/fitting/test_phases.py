"""Strata of labels, surveys and finite populations."""

import numpy as np
import pandas as pd
import pytest
from made_up_cohort import assert_equals_r, cohort

import mwptd_jax as mw

TABLE = cohort()
SOME = TABLE.assign(z=TABLE.z.where(TABLE.chosen))
LINE, PROXIES = mw.ols("y ~ x + z"), {"z": "z_pred"}
WHOLE = mw.Survey(weights="survey_weight", strata="centre", psu="psu")


@pytest.mark.parametrize(
    ("name", "model", "survey"),
    [
        ("survey_logit", mw.logit("case ~ x + z"), WHOLE),
        ("survey_cox", mw.cox("x + z + group", "time", "event"), WHOLE),
        ("survey_weights", LINE, mw.Survey(weights="survey_weight")),
        ("survey_strata", LINE, mw.Survey(strata="centre")),
        ("survey_psu", LINE, mw.Survey(psu="conversation")),
    ],
)
def test_a_fully_labelled_survey_equals_r(name, model, survey):
    fit = mw.fit(model, TABLE.eval("conversation = 3 * centre + psu"), survey=survey)
    assert_equals_r(fit, name)
    if survey is WHOLE:  # 12 primary units in 4 strata
        assert (fit.df == 8).all()
        assert (fit.conf_int().upper - fit.params > 2.306 * fit.bse).all()


def test_strata_may_be_the_combinations_of_several_columns():
    table, crossed = (t.eval("east = centre % 2\nurban = centre // 2") for t in (TABLE, SOME))
    fit = mw.fit(LINE, table, survey=mw.Survey(strata=["east", "urban"]))
    assert_equals_r(fit, "survey_strata")
    assert_equals_r(mw.fit(LINE, crossed, strata=["east", "urban"]), "twophase")


def test_strata_agree_with_twophase():
    assert_equals_r(mw.fit(LINE, SOME, strata="centre"), "twophase")
    assert_equals_r(mw.fit(mw.mean("z"), SOME, strata="centre"), "twophase_mean")


def test_a_finite_population_equals_a_stratified_sample_with_its_correction():
    assert_equals_r(mw.fit(LINE, SOME, strata="centre", population="finite"), "finite")


def test_a_census_has_no_uncertainty():
    fit = mw.fit(
        mw.mean("case"), TABLE.assign(guess=TABLE.x > 0), {"case": "guess"}, population="finite"
    )
    assert fit.bse.item() == 0 and fit.pvalues.item() == 0
    np.testing.assert_allclose(fit.conf_int().iloc[0], TABLE.case.mean(), 1e-12)


def test_a_proxy_that_is_the_stratum_adds_nothing():
    table = SOME.assign(guess=1.0 * SOME.centre)
    fit = mw.fit(mw.mean("z"), table, {"z": "guess"}, strata="centre")
    assert_equals_r(fit, "twophase_mean")


def test_a_proxy_within_strata_is_the_combined_regression_estimator():
    fit = mw.fit(mw.mean("z"), SOME, PROXIES, strata="centre", population="finite")
    groups = SOME[SOME.chosen].groupby("centre")[["z", "z_pred"]]
    sizes, counts = SOME.groupby("centre").size(), groups.size()
    share = sizes / len(SOME)
    moments = groups.cov().mul(share**2 * (1 / counts - 1 / sizes), axis=0, level=0)
    (own, cross), (_, spread) = moments.groupby(level=1).sum().to_numpy()
    z, proxy = share @ groups.mean()
    assert fit.params.item() == pytest.approx(z + cross / spread * (SOME.z_pred.mean() - proxy))
    assert fit.bse.item() == pytest.approx(np.sqrt(own - cross**2 / spread))


def test_a_survey_with_a_proxy_has_the_variance_of_its_primary_units_totals():
    weights = SOME.chosen / np.array([0.15, 0.3, 0.5, 0.8])[SOME.centre]
    fit = mw.fit(mw.mean("z"), SOME, PROXIES, weights, survey=WHOLE, interval="wald")
    design, omega = SOME.survey_weight, fit.omega.iloc[0, 0]
    gold = (weights * design * (SOME.z - fit.labels_only.params.item())).fillna(0) / (
        weights @ design
    )
    proxy = design * (SOME.z_pred - np.average(SOME.z_pred, weights=design)) / design.sum()
    totals = (gold + omega * (1 - weights) * proxy).groupby([SOME.centre, SOME.psu]).sum()
    assert fit.bse.item() == pytest.approx(np.sqrt(3 * totals.groupby("centre").var().sum()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": "id"}, "has no label"),
        ({"strata": "z"}, "known for every row"),
        ({"strata": "centre", "weights": SOME.chosen * 2.5}, "Give one or the other"),
        ({"survey": {"weights": "survey_weight"}}, "must be a mw.Survey"),
        ({"survey": mw.Survey(weights="x")}, "negative in rows"),
        ({"survey": mw.Survey(strata="centre", psu="centre")}, "no stratum has two"),
        ({"survey": mw.Survey(psu="village")}, "village"),
        ({"population": "finit"}, "finite"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(mw.InputError, match=message):
        mw.fit(LINE, SOME.assign(id=SOME.index), PROXIES, **options)


def test_a_stratum_with_one_primary_unit_or_one_label_is_warned_of():
    lonely = TABLE.assign(psu=TABLE.psu * (TABLE.centre > 0))
    with pytest.warns(mw.MwptdWarning, match="one primary unit"):
        mw.fit(mw.logit("case ~ x + z"), lonely, survey=WHOLE)
    first, spare = SOME.chosen.idxmax(), (~SOME.chosen).idxmax()
    strata = pd.Series(np.where(SOME.index.isin([first, spare]), 9, SOME.centre))
    with pytest.warns(mw.MwptdWarning, match=f"Rows {first} are each the only label"):
        mw.fit(LINE, SOME, strata=strata)
