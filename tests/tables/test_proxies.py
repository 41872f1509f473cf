"""How a judge's answers are read: as they stand, mended, or as predictors only."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formulas.designs import encoded
from numpy.testing import assert_array_equal

import mwptd_jax as mw
from mwptd_jax.tables.reader import is_text

ROWS = 140
X, NOISE, ERROR = np.random.default_rng(0).normal(size=(3, ROWS))
TRUTH, CHANCE = X + NOISE > 0, 1 / (1 + np.exp(-X - NOISE - ERROR))
SAYS, RATING = CHANCE > 0.5, np.ceil(5 * CHANCE).astype(int)
LABELLED, ODD = np.arange(ROWS) < 50, np.arange(ROWS) % 7 == 0


def cells(values, odd=None, where=ODD):
    return [odd if is_odd else value for value, is_odd in zip(values.tolist(), where, strict=True)]


WORDS = np.where(SAYS, "yes", "no")
GOLD = {
    "numbers": cells(TRUTH * 1.0, where=~LABELLED),
    "truths": cells(TRUTH, where=~LABELLED),
    "words": cells(np.where(TRUTH, "Yes", "No"), where=~LABELLED),
}
MODELS = {
    "mean": mw.mean("z"),
    "logit": mw.logit("z ~ x"),
    "covariate": mw.ols("x ~ z"),
    "category": mw.ols("x ~ C(z)"),
    "custom": mw.Model(lambda theta, row: (row["z"] - theta[0]) ** 2, [0.0]),
}
LIBRARIES = [pd.DataFrame, pl.DataFrame, pa.table]


def read(model, gold, judge, library=pd.DataFrame):
    """The views, the notes, and the one gold entry on the proxy's side. No label may change."""
    data = library({"x": X, "z": GOLD[gold], "judge": judge})
    views, result = encoded(MODELS[model], data, {"z": "judge"})
    (entry,) = result.gold
    assert_array_equal(result.gold[entry][LABELLED], TRUTH[LABELLED])
    assert len(result.cheap[entry]) == ROWS and np.isfinite(result.cheap[entry]).all()
    return views, " ".join(result.notes), result.cheap[entry]


def distinguished(views):
    """How many kinds of row the predictors tell apart."""
    columns = [v.codes if is_text(v) else v for v in views.predictors("judge")]
    assert all(np.isfinite(values).all() for values in columns)
    return len(np.unique(np.column_stack(columns), axis=0))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("gold", GOLD)
def test_other_spellings_stand_in_unchanged(model, gold):
    for yes, no in [("YES.", " no"), ("true", "False"), ("1.0", "0"), (True, False), (1, 0)]:
        views, _, proxy = read(model, gold, np.where(SAYS, yes, no).tolist())
        assert_array_equal(proxy, SAYS)
        assert not views.unlike


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("gold", GOLD)
@pytest.mark.parametrize("library", LIBRARIES)
def test_unsure_and_empty_cells_keep_their_rows(model, gold, library):
    for judge, said in [
        (cells(WORDS, "unsure"), "'unsure' in 20 of 140 rows"),
        (cells(WORDS, ""), "empty in 20 of 140 rows"),
        (cells(SAYS), "empty in 20 of 140 rows"),
    ]:
        views, notes, proxy = read(model, gold, judge, library)
        assert_array_equal(proxy[~ODD], SAYS[~ODD])
        assert said in notes and views.unlike == ("judge",)
        assert distinguished(views) == 3


@pytest.mark.parametrize("model", ["mean", "logit", "covariate", "custom"])
@pytest.mark.parametrize("odd", [None, np.inf, "unsure"])
def test_probabilities_stand_in_beside_cells_that_are_none(model, odd):
    views, notes, proxy = read(model, "numbers", cells(CHANCE, odd))
    assert_array_equal(proxy[~ODD], CHANCE[~ODD])
    assert "in 20 of 140 rows" in notes and distinguished(views) == ROWS - 20 + 1


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    ("model", "gold", "judge", "kinds"),
    [
        ("logit", "numbers", RATING.tolist(), 5),
        ("category", "numbers", CHANCE.tolist(), ROWS),
        ("covariate", "words", RATING.astype(str).tolist(), 5),  # a rating of 1 is no yes
        ("covariate", "words", cells(RATING), 6),
        ("custom", "truths", np.where(SAYS, "good", "bad").tolist(), 2),
        ("mean", "words", cells(np.column_stack([SAYS, RATING])), 7),
        ("mean", "numbers", [None] * ROWS, 1),
    ],
)
def test_a_judge_with_a_scale_of_its_own_only_predicts(library, model, gold, judge, kinds):
    views, notes, _ = read(model, gold, judge, library)
    assert (views.proxies, views.guides) == ({}, ["judge"])
    assert "serves to predict them" in notes and distinguished(views) == kinds


def test_a_second_judges_score_stays_a_score_beside_its_unsure():
    data = {"x": X, "z": GOLD["numbers"], "first": SAYS, "judge": cells(CHANCE, "unsure")}
    views, _ = encoded(MODELS["mean"], data, {"z": ["first", "judge"]})
    score, kind = views.predictors("judge")
    assert_array_equal(score[~ODD], CHANCE[~ODD])
    assert_array_equal(kind == "unsure", ODD)


def test_a_proxy_cannot_hide_a_fault_of_the_labels():
    data = {"x": X, "z": cells(RATING, where=~LABELLED), "judge": cells(WORDS, "unsure")}
    with pytest.raises(mw.InputError, match="between 0 and 1"):
        encoded(MODELS["logit"], data, {"z": "judge"})
