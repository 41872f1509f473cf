import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from internals import OUTCOME, target_of
from made_up_evaluation import battles, encoded, with_labels
from numpy.testing import assert_allclose

import mwptd_jax as mw
from mwptd_jax.core import Grouping, Objective, Rows
from mwptd_jax.fitting import estimation

TABLE = battles()
MODEL = mw.bradley_terry("win", "a", "b", reference="cat")
DENSE = (pd.get_dummies(TABLE.a, dtype=float) - pd.get_dummies(TABLE.b)).drop(columns="cat")


@pytest.mark.parametrize("is_large", [False, True])
def test_equals_a_logit_on_the_dense_design(is_large, monkeypatch):
    monkeypatch.setattr(estimation, "MOST_TERMS", 0 if is_large else estimation.MOST_TERMS)
    fit = mw.fit(MODEL, TABLE)
    theirs = sm.GLM(TABLE.win, DENSE, sm.families.Binomial()).fit(cov_type="HC0", tol=1e-13)
    assert list(fit.params.index) == ["ant", "bee", "dog", "eel"]
    assert_allclose(fit.params, theirs.params)
    assert_allclose(fit.cov_params(), theirs.cov_params(), rtol=1e-6)
    assert (estimation.CENSUS_NOTE in fit.notes) == (fit.interval == "wald") == is_large
    ranks = fit.ranks()
    assert ranks.loc["cat"].tolist() == [5, 5, 5] and ranks.loc["eel"].tolist() == [1, 1, 1]
    assert ranks.loc["ant", ["lower", "upper"]].tolist() == [3, 4]
    assert_allclose(fit.contrast({"eel": 1, "cat": -1}).params, fit.params["eel"])


def test_sparse_sums_over_clusters_equal_dense_ones(x64):
    result = encoded(MODEL, TABLE)[1]
    grouping = Grouping(
        np.minimum(np.arange(600) // 3, 199), np.full(199, 3)
    )  # the last are padding
    theta, weights = np.linspace(-1, 1, 4), np.linspace(1, 2, 199)

    @jax.jit
    def moments(columns, grouping):
        both = result.objective, Objective(result.objective.row_loss, 4)
        return [each.gradient_moment(theta, Rows(columns, grouping, 3), weights) for each in both]

    assert_allclose(*moments(result.cheap, grouping))


def test_the_default_target_does_not_favour_the_reference(x64):
    (target,) = target_of(None, encoded(MODEL, TABLE)[1].layout).parts
    scores = np.array([1.0, 2.0, 4.0, 8.0, 0.0])
    assert_allclose(np.array(target.rows) @ scores[:4], scores - scores.mean())


def test_results_that_may_be_the_winners_names_bring_a_warning():
    data = {"left": list("AB" * 10), "right": list("BA" * 10), "win": list("AAAB" * 5)}
    model = mw.bradley_terry("win", "left", "right")
    (doubt,) = encoded(model, data)[1].doubts
    assert "not the competitor" in doubt.message
    assert not encoded(model, data | {"left": ["A"] * 20, "right": ["B"] * 20})[1].doubts


def test_results_may_be_words_and_the_reference_is_the_busiest():
    words = TABLE.win.map({1: "model_a", 0: "B", 0.5: "tie (bothbad)"})
    data = TABLE.rename(columns={"a": "model_a"}).assign(win=words)
    result = encoded(mw.bradley_terry("win", "model_a", "b"), data)[1]
    assert_allclose(result.cheap[OUTCOME], TABLE.win)
    assert result.layout.reference == pd.concat([TABLE.a, TABLE.b]).value_counts().idxmax()


def joined(*rows):
    return pd.concat([TABLE, pd.DataFrame(rows, columns=["a", "b", "win"])], ignore_index=True)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (joined(("fox", "gnu", 1), ("gnu", "fox", 1)), "No chain of battles links 'fox', 'gnu'"),
        (joined(("fox", "ant", 1), ("bee", "fox", 0)), "'fox' won every labelled battle"),
        (joined(("fox", "ant", 0), ("gnu", "fox", 0.5)), "'fox', 'gnu' lost every"),
        (joined(("fox", "ant", np.nan)), "No labelled battle has 'fox'"),
        (joined(("fox", "ant", np.nan), ("fox", "gnu", 0.5)), "chain of labelled battles"),
        (TABLE.assign(win=2 * TABLE.win), "0.5 for a tie, but has 2"),
        (TABLE.replace("cat", "cats"), "Unknown reference 'cat'"),
        (with_labels(TABLE, "a"), "known for every battle"),
    ],
)
def test_what_leaves_a_score_undefined_is_named(data, message):
    with pytest.raises(mw.InputError, match=message):
        mw.fit(MODEL, data)


def test_self_battles_and_thin_records_bring_warnings():
    data = joined(("ant", "ant", 1), ("fox", "ant", 0.5))
    itself, thin = (doubt.message for doubt in encoded(MODEL, data)[1].doubts)
    assert "meets itself (rows 600)" in itself and "'fox' has 1" in thin


def with_style(table):
    noise = np.random.default_rng(1).normal(size=(2, len(table)))
    size = table.a.map(lambda name: ord(name[0])) - table.b.map(lambda name: ord(name[0]))
    return table.assign(size=size, length=size + table.win + noise[0], bold=noise[1])


def test_controls_equal_a_logit_with_the_same_terms_and_are_not_ranked():
    table = with_style(TABLE)
    fit = mw.fit(mw.bradley_terry("win", "a", "b", "cat", controls="length * bold"), table)
    terms = DENSE.join(table[["length", "bold"]]).assign(both=table.length * table.bold)
    theirs = sm.GLM(table.win, terms, sm.families.Binomial()).fit(cov_type="HC0", tol=1e-13)
    assert list(fit.params.index) == [*DENSE, "length", "bold", "length:bold"]
    assert_allclose(fit.params, theirs.params)
    assert_allclose(fit.cov_params(), theirs.cov_params(), rtol=1e-6)
    assert list(fit.ranks().index) == [*DENSE, "cat"] and "of 5 competitors" in fit.report()
    aims = np.array(target_of(None, fit.layout).parts[0].rows)
    assert_allclose(aims, np.c_[np.eye(5, 4) - 1 / 5, np.zeros((5, 3))])


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ("size", "competitors determine the control size"),
        ("length + I(2 * length - size)", r"earlier controls determine the control I\(2"),
        ("win ~ length", "terms alone"),
        ("length + win", "its own controls"),
        ("1", "column of ones"),
        ("lenght", "length"),
        ("cat", "both a competitor and a control"),
    ],
)
def test_controls_that_cannot_be_estimated_are_named(controls, message):
    with pytest.raises(mw.InputError, match=message):
        model = mw.bradley_terry("win", "a", "b", controls=controls)
        mw.fit(model, with_style(TABLE).eval("cat = bold"))
