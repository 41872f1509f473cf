import numpy as np
import pandas as pd
import pytest
from internals import OUTCOME, target_of
from made_up_evaluation import GRADES, encoded, ratings, with_labels
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

import mwptd_jax as mw

TABLE = ratings()
MODEL = mw.ologit("grade ~ x + z + group")
# python tests/made_up_evaluation.py > d.csv; then in R, with grade as an ordered factor:
# MASS::polr(grade ~ x + z + group, d, control = list(reltol = 1e-15))
POLR = [1.11490436, -0.57239741, 0.33341542, 0.75423526, -1.54051830, 0.14826579]


def test_equals_polr_and_statsmodels():
    fit = mw.fit(MODEL, TABLE)
    assert list(fit.params.index) == ["x", "z", "group[T.b]", "group[T.c]", "low/mid", "mid/high"]
    assert_allclose(fit.params, POLR, atol=1e-6)
    terms = pd.get_dummies(TABLE[["x", "z", "group"]], drop_first=True, dtype=float)
    theirs = OrderedModel(TABLE.grade, terms, distr="logit").fit(method="newton", disp=False)
    scores, outer = theirs.model.score_obs(theirs.params), theirs.cov_params().to_numpy()
    errors = np.sqrt(np.diag(outer @ scores.T @ scores @ outer))
    # Its last parameter is the log of the thresholds' distance.
    assert_allclose(fit.params[:5], theirs.params[:5], atol=1e-6)
    assert_allclose(fit.bse[:5], errors[:5], rtol=1e-4)
    assert len(target_of(None, fit.layout)) == 4


@pytest.mark.parametrize(
    ("outcome", "values", "thresholds"),
    [
        ("grade", [2, 10, 30], ["2/10", "10/30"]),
        ("grade", ["2", "10", "30"], ["2/10", "10/30"]),
        (f"C(grade, levels={GRADES})", GRADES, ["low/mid", "mid/high"]),
    ],
)
def test_levels_keep_their_order(outcome, values, thresholds):
    data = TABLE.assign(grade=np.array(values)[TABLE.grade.cat.codes])
    result = encoded(mw.ologit(f"{outcome} ~ x"), data)[1]
    assert list(result.layout.names) == ["x", *thresholds]
    assert_allclose(result.cheap[OUTCOME].argmax(axis=1), TABLE.grade.cat.codes)


def test_the_alphabet_is_no_order():
    words = TABLE.grade.astype(str)
    with pytest.raises(mw.InputError, match=r"no order.*C\(grade, levels="):
        mw.fit(MODEL, TABLE.assign(grade=words))
    (doubt,) = encoded(MODEL, TABLE.assign(grade=words.astype("category")))[1].doubts
    assert "alphabetical order: 'high', 'low', 'mid'" in doubt.message


def test_a_proxy_stands_in_if_it_has_the_labels_levels_and_else_predicts():
    data = with_labels(TABLE, "grade").assign(judge=TABLE.judge.astype(str).str.upper())
    data["extremes"] = data.judge.replace("MID", "LOW")
    result = encoded(MODEL, data, {"grade": "judge"})[1]
    assert_allclose(result.cheap[OUTCOME].argmax(axis=1), TABLE.judge.cat.codes)
    for proxy in ("chance", "extremes"):
        views, result = encoded(MODEL, data, {"grade": proxy})
        assert views.unlike == (proxy,) and result.layout.ancillary == ("low/mid", "mid/high")
