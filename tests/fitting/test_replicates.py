"""Surveys that are known by their replicate weights."""

from dataclasses import replace

import numpy as np
import pytest
from internals import problem_of
from made_up_cohort import assert_equals_r, cohort, jackknifed
from numpy.testing import assert_allclose

import mwptd_jax as mw

TABLE, SURVEY = jackknifed(cohort())
REPLICATES = list(SURVEY.replicates)
SOME, MEAN, PROXIES = TABLE.assign(z=TABLE.z[::2]), mw.mean("z"), {"z": "z_pred"}


def test_a_fully_labelled_survey_equals_svrepdesign():
    fit = mw.fit(mw.logit("case ~ x + z"), TABLE, survey=SURVEY)
    assert_equals_r(fit, "replicates_logit")
    assert (fit.df == 8).all() and "12 sets of replicate weights" in fit.report()


def test_with_few_labels_a_jackknife_equals_the_design_that_it_was_made_from():
    found, expected = (
        mw.fit(MEAN, SOME, PROXIES, survey=survey)
        for survey in (SURVEY, mw.Survey("survey_weight", "centre", "psu"))
    )
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], 1e-10)
    assert_allclose(found.conf_int(), expected.conf_int(), atol=0.1 * expected.bse.item())


def test_rows_that_no_replicate_varies_keep_their_error_of_labelling():
    certain = SOME.assign(**{name: SOME.survey_weight for name in REPLICATES})
    certain.loc[[1, 3], REPLICATES[0]] *= np.array([1.01, 0.99])  # two rows with no label
    with pytest.warns(mw.MwptdWarning) as caught:
        found = mw.fit(MEAN, certain, PROXIES, survey=SURVEY)
    assert any("too narrow" in str(each.message) for each in caught)
    w, omega = SOME.survey_weight, found.omega.iloc[0, 0]
    errors = SOME.z - found.labels_only.params.item()
    errors -= omega * (SOME.z_pred - found.proxy_only.params.item())
    # Each label weighs 2, and the two fits' total weights differ a little.
    assert found.bse.item() == pytest.approx(np.sqrt(2 * ((w * errors) ** 2).sum()) / w.sum(), 0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: replace(SURVEY, scale=None), "need a scale"),
        (lambda: replace(SURVEY, scale=[1, 2]), "one for each of the 12"),
        (lambda: replace(SURVEY, replicates="r00"), "two or more"),
        (lambda: replace(SURVEY, psu="psu"), "one or the other"),
        (lambda: problem_of(MEAN, TABLE.drop(columns="r11"), survey=SURVEY), "r11"),
        (lambda: problem_of(MEAN, TABLE.assign(r11=TABLE.r11[1:]), survey=SURVEY), "'r11' is emp"),
        (lambda: problem_of(MEAN, TABLE.eval("survey_weight = 1"), survey=SURVEY), "are factors"),
        (lambda: problem_of(MEAN, TABLE, survey=SURVEY, cluster="time"), "within one primary"),
        (
            lambda: mw.simulate(MEAN, TABLE, PROXIES, design=mw.Design(99), survey=SURVEY),
            "cannot be simulated",
        ),
    ],
)
def test_bad_replicates_are_named(call, message):
    with pytest.raises(mw.InputError, match=message):
        call()


def test_a_survey_without_replicates_is_stored_as_before():
    assert mw.Survey("w", "s").spec() == {"weights": "w", "strata": "s", "psu": None}
    assert repr(mw.Survey("w", "s")) == "Survey(weights='w', strata='s', psu=None)"
    assert mw.Survey(**SURVEY.spec()) == SURVEY
