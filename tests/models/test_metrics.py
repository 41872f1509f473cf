import numpy as np
import pandas as pd
import pytest
from internals import OUTCOME, target_of
from made_up_evaluation import encoded, ratings, with_labels
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import metrics

import mwptd_jax as mw

TABLE = ratings()
BINARY = mw.classification("good", "guess")
NAMES = ["accuracy", "precision", "recall", "specificity", "f1", "kappa"]


def by_sklearn(truth, predicted, weights=None, **options):
    weighted = {"sample_weight": weights}
    precision, recall, f1, _ = metrics.precision_recall_fscore_support(
        truth, predicted, **weighted, **options
    )
    classes = [options["pos_label"]] if "pos_label" in options else np.unique(truth)
    rejected = [metrics.recall_score(truth != k, predicted != k, **weighted) for k in classes]
    accuracy = metrics.accuracy_score(truth, predicted, **weighted)
    kappa = metrics.cohen_kappa_score(truth, predicted, **weighted)
    return np.array([accuracy, precision, recall, np.mean(rejected), f1, kappa])


@pytest.mark.parametrize(
    ("truth", "predicted", "options"),
    [
        ("good", "guess", {"average": "binary", "pos_label": 1}),
        ("grade", "answer", {"average": "macro"}),
    ],
)
def test_equals_sklearn_and_the_delta_method(truth, predicted, options):
    fit = mw.fit(mw.classification(truth, predicted), TABLE)
    cells = TABLE.groupby([truth, predicted], observed=True).size()
    pair = [np.array(cells.index.get_level_values(k)) for k in (0, 1)]
    values, counts = by_sklearn(*pair, cells.to_numpy(), **options), cells.to_numpy()
    assert list(fit.params.index) == NAMES
    assert_allclose(fit.params, values)
    moved = [by_sklearn(*pair, counts + step, **options) for step in 1e-4 * np.eye(len(counts))]
    assert_allclose(fit.bse, np.sqrt(counts @ ((moved - values) / 1e-4) ** 2), rtol=1e-4)


def test_the_positive_class_may_be_a_word_and_may_be_chosen():
    words = TABLE[["good", "guess"]].replace({0.0: "ham", 1.0: "spam"})
    fit = mw.fit(BINARY, words)
    assert "positive class is 'spam'" in fit.notes[0]
    assert_allclose(fit.params, mw.fit(BINARY, TABLE).params)
    spelt = TABLE.assign(guess=TABLE.guess.map({0: "No", 1: "yes"}))
    assert_allclose(fit.params, mw.fit(BINARY, spelt).params)
    ham = mw.fit(mw.classification("good", "guess", positive="ham"), words)
    assert_allclose(
        ham.params, by_sklearn(words.good, words.guess, average="binary", pos_label="ham")
    )


def test_a_perfect_precision_gets_wilsons_interval():
    data = TABLE.assign(guess=TABLE.guess * TABLE.good * (TABLE.index < 100))
    with pytest.warns(mw.MwptdWarning, match="behind precision, specificity show no variation"):
        fit = mw.fit(BINARY, data)
    count = int(data.guess.sum())
    wilson = stats.binomtest(count, count).proportion_ci(method="wilson")
    assert_allclose(fit.conf_int().loc["precision"], wilson, atol=1e-3)


def test_an_undefined_metric_is_named_and_left_out():
    result = encoded(BINARY, TABLE.assign(guess=0))[1]
    assert list(result.layout.names) == [name for name in NAMES if name != "precision"]
    assert "precision is undefined, as no labelled row is predicted to be 1" in result.doubts[0][1]
    with pytest.raises(mw.InputError, match="precision is undefined"):
        target_of("precision", result.layout)


def test_a_probability_stands_in_for_the_truth_and_the_prediction_only_predicts_it():
    data = with_labels(TABLE, "good")
    result = encoded(mw.classification("good", "guess", positive=0), data, {"good": "chance"})[1]
    assert_allclose(result.cheap[OUTCOME], 1 - TABLE.chance)
    for proxy in ("guess", "y", "never"):
        assert encoded(BINARY, data.assign(never=0), {"good": proxy})[0].unlike == (proxy,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("good", "chance"), "must hold classes"),
        (("good", "group"), "no class in common"),
        (("grade", "answer", "top"), "'top' is in neither column"),
        (("good", "good"), "different columns"),
        (("good", "gues"), "Did you mean 'guess'"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(mw.InputError, match=message):
        mw.fit(mw.classification(*arguments), TABLE)


@pytest.mark.parametrize("weights", ["linear", "quadratic"])
def test_weighted_kappa_equals_sklearn_and_the_delta_method(weights):
    # Nobody gave the grade "fair", which still lies between the others.
    scale = pd.CategoricalDtype(["low", "fair", "mid", "high"], ordered=True)
    table = TABLE.assign(grade=TABLE.grade.astype(scale), answer=TABLE.answer.astype(str))
    numbers = pd.DataFrame({n: table[n].astype(scale).cat.codes for n in ("grade", "answer")})
    cells = numbers.value_counts()

    def kappa(counts):
        pair = map(cells.index.get_level_values, (0, 1))
        return metrics.cohen_kappa_score(
            *pair, labels=range(4), weights=weights, sample_weight=counts
        )

    steps = 1e-3 * np.eye(len(cells))
    slopes = np.array([kappa(cells + step) - kappa(cells - step) for step in steps]) / 2e-3
    for data in (table, numbers):
        fit = mw.fit(mw.classification("grade", "answer", kappa=weights), data)
        assert_allclose(fit.params["kappa"], kappa(cells), 1e-10)
        assert_allclose(fit.bse["kappa"], np.sqrt(cells @ slopes**2), 1e-6)
    assert target_of(None, fit.layout).parts[0].rows == ((0, 0, 0, 0, 0, 1),)


def test_grades_need_one_order():
    model = mw.classification("grade", "answer", kappa="linear")
    with pytest.raises(mw.InputError, match="needs grades in order"):
        encoded(model, TABLE.astype({"grade": str, "answer": str}).astype({"grade": "category"}))
    shuffled = TABLE.answer.cat.reorder_categories(["mid", "low", "high"])
    with pytest.raises(mw.InputError, match="different orders"):
        encoded(model, TABLE.assign(answer=shuffled))
    with pytest.raises(mw.InputError, match="one or the other"):
        mw.classification("grade", "answer", "low", kappa="linear")
    with pytest.raises(mw.InputError, match="quadratic"):
        mw.classification("grade", "answer", kappa="squared")
