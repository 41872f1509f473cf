"""A value that a formula names means what its author meant, or brings a message."""

import numpy as np
import pandas as pd
import pytest
from formulas.designs import design, encoded
from numpy.testing import assert_array_equal

import mwptd_jax as mw

ROWS = 60
YES = np.arange(ROWS) % 3 == 0
DATA = pd.DataFrame(
    {
        "x": np.sin(np.arange(ROWS)),
        "number": YES * 1,
        "truth": YES,
        "coded": 2 - YES,
        "word": np.where(YES, "Yes", "No"),
        "always": np.where(np.arange(ROWS) == 1, "unsure", "yes"),
        "digit": np.where(YES, "1", "2"),
        "grade": pd.Categorical(np.where(YES, 3, 1)),
        "tone": np.where(YES, "kind", "rude"),
        "day": pd.to_datetime(np.where(YES, "2024-03-01", "2024-04-02")),
    }
)
HALF = np.arange(ROWS) < ROWS / 2


@pytest.mark.parametrize(
    "condition",
    [
        "number == 'yes'",
        "'TRUE' == number",
        "truth != 'no'",
        "coded == '1'",
        "number.isin(['yes'])",
        "number.isin(values=('Yes',))",
        "np.isin(coded, ['1', '7'])",
        "number.eq('yes')",
        "np.where(number == 'yes', 1, 0)",
        "(number == 'yes') & (tone == 'kind')",
        "number.astype(str) == '1'",
        "number == always",
        "always.eq(truth)",
        "~(word != always)",
        "word == 1",
        "word == True",
        "word == 'yes'",
        "digit == 1",
        "grade == '3'",
        "tone == 'Kind'",
        "day.isin(['2024-03-01'])",
        "day.dt.month == '3'",
        "day.dt.day_name() == 'friday'",
    ],
)
def test_another_spelling_finds_its_rows(condition):
    model = mw.ols(f"I({condition}) ~ 1")
    assert_array_equal(design(model, DATA)[0], YES)
    assert not encoded(model, DATA)[1].doubts
    gold = model.sides.columns(DATA.columns)[0]
    partly = DATA.assign(**{gold: DATA[gold].where(HALF), "guess": DATA[gold]})
    views, result = encoded(model, partly, {gold: "guess"})
    assert views.proxies
    assert_array_equal(next(iter(result.gold.values())), YES)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("number == 'kind'", r"number holds numbers \(0, 1\)"),
        ("coded != 'yes'", r"coded holds numbers \(1, 2\)"),
        ("x.isin([1, 'high'])", "the text 'high'"),
        ("tone == 1", "Name one of 'kind', 'rude'"),
        ("number == tone", "compares numbers with text"),
        ("coded == always", "compares numbers with text"),
        ("day == 2024", "holds dates"),
        ("day == 'March-ish'", "holds dates"),
        ("C(tone) == 'kind'", "without C"),
    ],
)
def test_a_value_of_another_kind_is_refused(condition, message):
    with pytest.raises(mw.InputError, match=message):
        encoded(mw.ols(f"I({condition}) ~ 1"), DATA)


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("I(tone.isin(['kind', 'rdue'])) ~ 1", DATA, "'rdue' in no row. Did you mean 'rude'"),
        ("I(tone != 'calm') ~ 1", DATA.assign(tone=DATA.tone.where(HALF)), "no labelled row"),
        ("I(digit == 'yes') ~ 1", DATA, "It holds '1', '2'"),
        ("I(word == 'Yes') ~ 1", DATA.assign(word=DATA.word.where(HALF, "yes")), "but not 'yes'"),
    ],
)
@pytest.mark.filterwarnings("ignore::mwptd_jax.MwptdWarning")  # some outcomes here are constant
def test_a_level_that_is_missed_brings_a_warning(formula, data, message):
    with pytest.warns(mw.MwptdWarning, match=message) as caught:
        result = mw.fit(mw.ols(formula), data)
    assert result.warnings == tuple(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "term",
    [
        "C(number, levels=['yes', 'no'])",
        "C(truth, contr.treatment('yes'))",
        "C(word, contr.treatment(base=1))",
        "C(coded, levels=['1', '2'])",
    ],
)
def test_levels_and_references_take_other_spellings(term):
    assert_array_equal(design(mw.ols(f"x ~ {term}"), DATA)[1].iloc[:, 1], ~YES)


def test_long_ids_stay_apart_as_levels():
    data = DATA.assign(firm=10**17 + YES)
    matrix = design(mw.ols("x ~ C(firm)"), data)[1]
    assert_array_equal(matrix[f"C(firm)[T.{10**17 + 1}]"], YES)
    assert_array_equal(
        design(mw.ols("x ~ C(n)"), DATA.assign(n=1e20 + 1e20 * YES))[1].iloc[:, 1], YES
    )


def test_a_probability_predicts_a_yes_and_does_not_stand_in_for_it():
    data = DATA.assign(number=DATA.number.where(HALF), chance=0.2 + 0.6 * YES)
    views, _ = encoded(mw.ols("I(number == 'yes') ~ 1"), data, {"number": "chance"})
    assert (views.proxies, views.guides) == ({}, ["chance"])


def test_a_model_of_no_is_never_silent():
    data = DATA.assign(word=pd.Categorical(DATA.word, ["Yes", "No"]))
    (doubt,) = encoded(mw.logit("word ~ x"), data)[1].doubts
    assert "1 for 'No' and 0 for 'Yes'" in doubt.message
    advised = mw.logit(doubt.message.partition("write ")[2].partition(" as the")[0] + " ~ x")
    assert_array_equal(design(advised, data)[0], YES)
    assert not encoded(mw.logit("C(word, contr.treatment('Yes')) ~ x"), data)[1].doubts
