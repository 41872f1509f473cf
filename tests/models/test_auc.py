import numpy as np
import pytest
from internals import OUTCOME
from made_up_evaluation import encoded, ratings, with_labels
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import roc_auc_score

import mwptd_jax as mw

TABLE = ratings().assign(score=lambda table: table.x.round(1))  # with many ties
MODEL = mw.auc("good", "score")


def test_equals_sklearn_and_delongs_variance():
    fit = mw.fit(MODEL, TABLE)
    positive, negative = (TABLE.score[TABLE.good == k].to_numpy() for k in (1, 0))
    pairs = (1 + np.sign(np.subtract.outer(positive, negative))) / 2
    variance = pairs.mean(axis=1).var() / len(positive) + pairs.mean(axis=0).var() / len(negative)
    assert_allclose(fit.params["auc"], roc_auc_score(TABLE.good, TABLE.score), 1e-12)
    assert_allclose(fit.bse["auc"] ** 2, variance, 1e-10)


def test_the_estimate_is_made_of_three_of_sklearns():
    weights = np.where(TABLE.index < 200, np.where(TABLE.treated, 4.0, 2.0), 0)
    fit = mw.fit(MODEL, with_labels(TABLE, "good"), {"good": "guess"}, weights)
    fits = [("good", weights), ("guess", None), ("guess", weights)]
    areas = [roc_auc_score(TABLE[name], TABLE.score, sample_weight=w) for name, w in fits]
    assert_allclose(fit.components.loc["auc"], areas, 1e-12)
    assert fit.bse["auc"] < fit.labels_only.bse["auc"]


def test_a_verdict_cut_from_the_score_only_predicts():
    table = with_labels(TABLE, "good").assign(cut=TABLE.score > 0)
    views, found = encoded(MODEL, table, {"good": "cut"})
    assert not views.proxies and "no pair to get wrong" in found.notes[-1]


@pytest.mark.parametrize(
    ("no", "yes", "positive"),
    [("incorrect", "correct", None), (-1, 1, None), ("spam", "ham", "ham"), (1, 0, 0)],
)
def test_the_positive_class_is_read_from_its_meaning(no, yes, positive):
    table = TABLE.assign(good=np.where(TABLE.good, yes, no))
    entries = encoded(mw.auc("good", "score", positive), table)[1].cheap
    assert_array_equal(entries[OUTCOME], TABLE.good)


@pytest.mark.parametrize(
    ("model", "table", "message"),
    [
        (MODEL, TABLE.assign(good=1), "one class"),
        (MODEL, TABLE.assign(good=TABLE.good.where(TABLE.good == 0)), "one class"),
        (MODEL, TABLE.assign(good=np.where(TABLE.good, "ham", "spam")), "Name the one"),
        (mw.auc("grade", "score"), TABLE, "Name the one"),
        (mw.auc("grade", "score", "top"), TABLE, "positive class 'top'"),
        (mw.auc("score", "good"), TABLE, "must hold classes"),
        (mw.auc("good", "group"), TABLE, "The score 'group'"),
    ],
)
def test_bad_input_is_named(model, table, message):
    with pytest.raises(mw.InputError, match=message):
        mw.fit(model, table)
