"""A proxy's agreement with the labels, against scikit-learn and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.metrics import accuracy_score, confusion_matrix
from statsmodels.stats.weightstats import DescrStatsW

from mwptd_jax.results import agreement
from mwptd_jax.results.agreement import Calibration, Confusion, LabelledColumn, Scatter, agreements

RANDOM = np.random.default_rng(0)
ROWS = 300
WEIGHTS, SCORE, NOISE = RANDOM.uniform(1, 20, ROWS), RANDOM.random(ROWS), RANDOM.random(ROWS)
EVENT = 1.0 * (NOISE < SCORE)


def compared(labels, proxy):
    """It is also drawn, so that every case below passes through its picture."""
    columns = [pd.Categorical(c) if c.dtype.kind in "UO" else c for c in (labels, proxy)]
    (found,) = agreements([LabelledColumn("gold", columns[0], {"proxy": columns[1]}, WEIGHTS)])
    agreement.draw_agreement(Figure(agreement.size_of(found)).subplots(), found)
    return found


def test_categories_give_the_weighted_confusion_table():
    labels = np.array(list("abc"))[(3 * SCORE).astype(int)]
    proxy = np.where(NOISE < 0.8, labels, "b")
    found = compared(labels, proxy)
    assert isinstance(found, Confusion) and np.array_equal(found.matches, np.eye(3))
    expected = confusion_matrix(labels, proxy, sample_weight=WEIGHTS, normalize="all")
    assert_allclose(found.shares, expected)
    assert_allclose(found.agreeing, accuracy_score(labels, proxy, sample_weight=WEIGHTS))


def test_yes_agrees_with_one_and_an_empty_answer_with_nothing():
    proxy = np.where(SCORE > 0.5, "yes", "no").astype(object)
    proxy[:30] = None
    found = compared(EVENT, proxy)
    agree = np.equal(EVENT, SCORE > 0.5) & (np.arange(ROWS) >= 30)
    assert_allclose(found.agreeing, np.average(agree, weights=WEIGHTS))
    assert_allclose(found.shares.iloc[:, -1].sum(), WEIGHTS[:30].sum() / WEIGHTS.sum())


def test_a_proxy_on_its_own_scale_has_no_rate_of_agreement():
    found = compared(EVENT, np.ceil(5 * SCORE))
    assert isinstance(found, Confusion) and found.agreeing is None and not found.matches.any()


def test_many_classes_are_cut_to_the_commonest_but_all_count():
    labels = np.char.add("class ", (40 * SCORE**3).astype(int).astype(str))
    proxy = np.where(NOISE < 0.7, labels, np.roll(labels, 1))
    found = compared(labels, proxy)
    assert found.shares.shape == (12, 12) and "class 0" in found.shares.index
    assert_allclose(found.shares.to_numpy().sum(), 1)
    assert_allclose(found.agreeing, accuracy_score(labels, proxy, sample_weight=WEIGHTS))


def test_a_score_gives_the_weighted_rate_in_each_tenth():
    found = compared(EVENT, SCORE)
    assert isinstance(found, Calibration) and found.is_probability
    tenths = np.argsort(SCORE).reshape(10, -1)
    assert_allclose(found.groups.rate, np.average(EVENT[tenths], 1, WEIGHTS[tenths]))
    assert not compared(EVENT, 100 * SCORE).is_probability


def test_numbers_give_the_weighted_correlation_where_the_proxy_has_one():
    labels, proxy = SCORE + NOISE, np.where(np.arange(ROWS) < 30, np.nan, SCORE)
    found = compared(labels, proxy)
    expected = DescrStatsW(np.column_stack([labels, proxy])[30:], WEIGHTS[30:]).corrcoef[0, 1]
    assert isinstance(found, Scatter) and found.correlation == pytest.approx(expected)
    assert_allclose(found.unscored, WEIGHTS[:30].sum() / WEIGHTS.sum())
    assert np.isnan(compared(labels, np.ones(ROWS)).correlation)


def test_a_share_is_never_rounded_to_none_or_all():
    shown = map(agreement.percent, [0, 1e-5, 0.031, 0.5, 0.996, 0.99999, 1])
    assert list(shown) == ["0%", "<0.1%", "3.1%", "50%", "99.6%", ">99.9%", "100%"]
