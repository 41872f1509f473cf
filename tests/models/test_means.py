import numpy as np
import pytest
from made_up_evaluation import GRADES, encoded, ratings, with_labels
from numpy.testing import assert_allclose
from scipy import stats

import mwptd_jax as mw

TABLE = ratings()
SOME = with_labels(TABLE[["grade", "judge", "group"]], "grade")


def test_means_by_group_are_those_of_pandas():
    fit, groups = mw.fit(mw.mean("good", by="group"), TABLE), TABLE.groupby("group").good
    assert list(fit.params.index) == ["a", "b", "c"] and fit.model == "mean('good', by='group')"
    assert_allclose(fit.params, groups.mean())
    assert_allclose(fit.bse, groups.sem(ddof=0))


def test_a_group_whose_labels_agree_gets_wilsons_interval_and_a_warning():
    data = TABLE.assign(good=TABLE.good.where(TABLE.group != "c", 1.0))
    with pytest.warns(mw.MwptdWarning, match=r"labels behind c show no variation.*does not use it"):
        fit = mw.fit(mw.mean("good", by="group"), data)
    count = int((TABLE.group == "c").sum())
    wilson = stats.binomtest(count, count).proportion_ci(method="wilson")
    assert_allclose(fit.conf_int().loc["c"], wilson, atol=1e-3)


@pytest.mark.parametrize("tuning", ["diagonal", "full"])
def test_shares_add_up_to_one_and_can_be_tested_together(tuning):
    fit = mw.fit(mw.mean("grade"), SOME, {"grade": "judge"}, tuning=tuning)
    assert list(fit.params.index) == GRADES and not fit.diagnostics.influence_form
    assert_allclose(fit.params.sum(), 1, atol=1e-12)
    assert_allclose(fit.cov_params().sum(), 0, atol=1e-14)
    assert (fit.bse < 0.9 * fit.labels_only.bse).all()
    truth, ends = TABLE.grade.value_counts(normalize=True)[GRADES], fit.conf_int(simultaneous=True)
    assert truth.between(ends.lower, ends.upper).all()
    every, two = fit.wald_test(GRADES, 1 / 3), fit.wald_test(GRADES[1:], 1 / 3)
    assert every.df == 2
    assert_allclose(every.pvalue, two.pvalue, rtol=0.05)
    with pytest.raises(mw.InputError, match="fixed sum"):
        fit.wald_test(GRADES, 0.3)


def test_classes_within_gold_groups_are_named_by_both():
    result = encoded(mw.mean("group", by="grade"), SOME, {"grade": "judge"})[1]
    assert result.layout.names[:4] == ("low:a", "low:b", "low:c", "mid:a")
    assert result.objective.sums == ((0, 1, 2), (3, 4, 5), (6, 7, 8))


def test_a_declared_class_with_no_label_is_named():
    data = SOME.assign(grade=SOME.grade.cat.add_categories("top"))
    (doubt,) = encoded(mw.mean("grade"), data)[1].doubts
    assert "'top'" in doubt.message and "0.015" in doubt.message


def test_yes_and_no_stay_a_proportion_and_a_stray_word_makes_no_classes():
    assert encoded(mw.mean("v"), {"v": ["yes", "no", "yes"]})[1].layout.names == ("v",)
    with pytest.raises(mw.InputError, match="must be numeric"):
        mw.fit(mw.mean("v"), {"v": ["1", "2", "3", "oops"]})
    with pytest.raises(mw.FitError, match=r"'c' of .*group.* has no labels"):
        mw.fit(mw.mean("y", by="group"), TABLE.assign(y=np.where(TABLE.group == "c", np.nan, 1)))
