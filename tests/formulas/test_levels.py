"""Levels come from the labels and the cheap columns, and names from the coding."""

import numpy as np
import pandas as pd
import pytest
from formulas.designs import design, encoded
from internals import OUTCOME
from numpy.testing import assert_allclose

import mwptd_jax as mw

ROWS = 600
RNG = np.random.default_rng(0)
MODE = RNG.choice(["bus", "car", "walk"], ROWS)
DATA = pd.DataFrame({"x": RNG.normal(size=ROWS), "y": RNG.normal(size=ROWS), "mode": MODE})
FIRST = np.arange(ROWS) < 200


def names(*args):
    return list(encoded(*args)[1].layout.names)


@pytest.mark.parametrize(
    ("outcome", "levels", "reference"),
    [
        ("mode", ["car", "walk"], "bus"),
        ("C(mode, contr.treatment(base='car'))", ["bus", "walk"], "car"),
        ("C(mode, contr.SAS)", ["bus", "car"], "walk"),
        ("C(mode, levels=['walk', 'boat', 'car', 'bus'])", ["car", "bus"], "walk"),
    ],
)
def test_mnlogit_names_follow_its_coding(outcome, levels, reference):
    result = encoded(mw.mnlogit(f"{outcome} ~ 0 + x"), DATA)[1]
    assert list(result.layout.names) == [f"{level}:x" for level in levels]
    assert_allclose(result.cheap[OUTCOME], MODE[:, None] == np.array(levels))
    assert repr(reference) in result.notes[0]


def test_logit_says_which_level_is_one():
    data = DATA[DATA["mode"] != "walk"]
    result = encoded(mw.logit("C(mode, Treatment('car')) ~ x"), data)[1]
    assert result.notes == ["The outcome is 1 for 'bus'."]
    assert_allclose(result.cheap[OUTCOME], data["mode"] == "bus")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (mw.mnlogit("C(mode, contr.sum) ~ x"), "compared with one of them"),
        (mw.logit("mode ~ x"), "3 levels.*Use mnlogit"),
        (mw.quantile("mode"), r"share of a level.*I\(mode == "),
        (mw.ols("y ~ C(mode, Treatment('boat'))"), "reference level 'boat'.*'bus', 'car'"),
        (mw.ols("y ~ C(mode, levels=['bus', 'car'])"), "not among its levels: 'walk'"),
        (mw.ols("y ~ I(mode >= 'car')"), "no order.*isin"),
        (mw.ols("y ~ pd.cut(x, [0, 1, 9])"), "is empty for the cheap values of rows"),
    ],
    ids=repr,
)
def test_a_coding_that_would_mislead_is_refused(model, message):
    with pytest.raises(mw.InputError, match=message):
        encoded(model, DATA)


def test_a_declared_level_with_no_rows_or_no_labels_is_dropped_and_named():
    declared = pd.Series(pd.Categorical(MODE, ["boat", "walk", "car", "bus"]))
    cheap = encoded(mw.ols("y ~ mode"), DATA.assign(mode=declared))[1]
    assert cheap.layout.names == ("Intercept", "mode[T.car]", "mode[T.bus]")
    assert cheap.notes == ["Level 'boat' of mode is left out, as it has no rows."]
    data = DATA.assign(mode=declared.where(FIRST & (MODE != "car")), guess=MODE)
    views, gold = encoded(mw.ols("y ~ mode"), data, {"mode": "guess"})
    assert gold.layout.names == ("Intercept", "mode[T.bus]") and views.proxies
    assert "Level 'boat', 'car' of mode is left out, as it has no labels." in gold.notes


def test_a_cheap_level_with_no_label_is_named():
    data = DATA.assign(y=DATA.y.where(MODE != "car"))
    for term in ("mode", "C(mode.str.lower())"):
        with pytest.raises(mw.FitError, match=r"Level 'car' of .* has no labels"):
            encoded(mw.ols(f"y ~ {term}"), data)


def test_a_study_warns_of_a_level_that_its_budget_may_miss():
    data = DATA.assign(mode=np.where(np.arange(ROWS) < 3, "boat", MODE))
    with pytest.warns(mw.MwptdWarning, match=r"'boat' in 3 of 600 units.*about 58%"):
        mw.Study(mw.ols("y ~ mode"), data, {"y": "x"}, design=mw.Design(100))


def test_structure_does_not_depend_on_a_stride_of_the_rows():
    y = np.arange(12_000.0)
    data = {"q": np.tile([1, 2, 3, 4], 3000), "y": np.where(y < 99, y, np.nan), "guess": y}
    found = names(mw.ols("y ~ C(q, Treatment(4))"), data, {"y": "guess"})
    assert [name[-3:] for name in found[1:]] == [".1]", ".2]", ".3]"]


PASSED = RNG.random(ROWS) < 0.4
CHANCE = np.clip(0.3 + 0.4 * PASSED + RNG.normal(0, 0.2, ROWS), 0.01, 0.99)
ODD = RNG.random(ROWS) < 0.05


def judges(no, yes):
    verdict = np.where(CHANCE > 0.5, yes, no).astype(object)
    return {
        "unsure": np.where(ODD, "unsure", verdict),
        "empty": np.where(ODD, None, verdict),
        "probability": CHANCE,
        "rating": np.round(1 + 4 * CHANCE),
        "own words": np.where(CHANCE > 0.5, "good", "bad"),
        "nothing": np.full(ROWS, np.nan),
    }


@pytest.mark.parametrize("judge", judges(0, 1))
@pytest.mark.parametrize("kind", ["text", "ordered", "numbered"])
def test_a_category_means_the_same_beside_any_proxy(kind, judge):
    levels = {"text": ["fail", "pass"], "ordered": ["no", "yes"], "numbered": [0, 1]}[kind]
    gold = pd.Series(pd.Categorical.from_codes(PASSED.astype(int), levels, kind == "ordered"))
    data = DATA.assign(v=gold.astype(object) if kind == "text" else gold)
    sample = data.assign(v=data.v.where(FIRST), judge=judges(*levels)[judge])
    share = f"I(v == {levels[1]!r}) ~ 1"
    for model in (mw.logit("v ~ x"), mw.mnlogit("v ~ x"), mw.ols("y ~ x * v"), mw.ols(share)):
        views, result = encoded(model, sample, {"v": "judge"})
        (y, x), (right_y, right_x) = design(model, sample, {"v": "judge"}), design(model, data)
        pd.testing.assert_frame_equal(x, right_x[FIRST])
        assert_allclose(y, right_y[FIRST])
        # A proxy either stands in, and then says something, or else serves as a predictor.
        stands_in = all(np.ptp(result.cheap[entry]) > 0 for entry in result.gold)
        assert stands_in if views.proxies else views.unlike == ("judge",)


@pytest.mark.parametrize("levels", [["no", "yes"], ["yes", "no"], [0, 1], ["0", "1"]], ids=str)
def test_levels_that_spell_zero_and_one_take_a_probability_as_it_stands(levels):
    ones = str(levels[1]) in ("yes", "1")
    gold = pd.Series(pd.Categorical.from_codes(np.int8(ones == PASSED), levels)).where(FIRST)
    views, result = encoded(mw.logit("v ~ x"), DATA.assign(v=gold, p=CHANCE), {"v": "p"})
    assert views.proxies and not views.unlike
    assert_allclose(result.cheap[OUTCOME], CHANCE if ones else 1 - CHANCE)
    assert_allclose(result.gold[OUTCOME][FIRST], (ones == PASSED)[FIRST])


def test_the_mean_of_yes_and_no_is_the_share_of_yes():
    data = {"v": np.where(FIRST, np.where(PASSED, "Yes", "No"), None), "p": CHANCE}
    result = encoded(mw.mean("v"), data, {"v": "p"})[1]
    assert_allclose(result.gold[OUTCOME], np.where(FIRST, PASSED, CHANCE))
    assert result.notes == ["The outcome is 1 for 'Yes'."]


DOSE = pd.Categorical(np.resize(["none", "low", "high"], 9), ["none", "low", "mid", "high"])
DOSES = pd.DataFrame({"dose": DOSE, "y": 1.0 * DOSE.codes})


@pytest.mark.parametrize("scores", [[0, 1, 2, 3], [0, 1, 3]])
def test_polynomial_scores_follow_their_levels(scores):
    y, terms = design(mw.ols(f"y ~ C(dose, contr.poly(scores={scores}))"), DOSES)
    assert terms.iloc[:, 1].tolist() == pytest.approx((y - 4 / 3) / np.sqrt(14 / 3))


@pytest.mark.parametrize("coding", ["contr.poly(scores=[0, 1])", "[[0], [1], [2], [3]]"])
def test_a_coding_for_other_levels_is_refused(coding):
    with pytest.raises(mw.InputError, match="but 3 levels occur: 'none', 'low', 'high'"):
        design(mw.ols(f"y ~ C(dose, {coding})"), DOSES)
