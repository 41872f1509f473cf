"""Pairs of words, votes and durations are read as they were meant."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from formulas.designs import encoded
from internals import OUTCOME
from numpy.testing import assert_allclose, assert_array_equal

import mwptd_jax as mw
from mwptd_jax.models.survival import TIME
from mwptd_jax.results.agreement import agreements, labelled_columns

ROWS = 120
X, NOISE, ERROR = np.random.default_rng(0).normal(size=(3, ROWS))
TRUTH, SAYS, LABELLED = X + NOISE > 0, X + NOISE + ERROR > 0, np.arange(ROWS) < 50
PAIRS = [("pass", "fail"), ("Correct", "Incorrect."), ("relevant", "not relevant"), ("Y", "N")]
DESIGN = mw.Design(40, waves=1, rule=mw.Uniform())


def table(labels, judge):
    gold = pd.Series(np.where(TRUTH, *labels)).where(LABELLED)
    return pd.DataFrame({"x": X, "y": gold, "judge": np.where(SAYS, *judge)})


@pytest.mark.parametrize("model", [mw.mean("y"), mw.logit("y ~ x"), mw.poisson("y ~ x")])
@pytest.mark.parametrize("words", PAIRS)
def test_a_judges_pair_of_words_stands_in_for_zeros_and_ones(model, words):
    views, result = encoded(model, table((1, 0), words), {"y": "judge"})
    assert not views.unlike and f"is read as 1 for {words[0]!r}" in result.notes[-1]
    assert_array_equal(result.cheap[OUTCOME], SAYS)


@pytest.mark.parametrize("model", [mw.ols("y ~ x"), mw.logit("y ~ x")])
@pytest.mark.parametrize("judge", [(1, 0), ("yes", "no"), ("right", "wrong"), (0.9, 0.2)])
def test_labels_of_pass_and_fail_take_any_judge_of_yes_and_no(model, judge):
    _, result = encoded(model, table(("pass", "fail"), judge), {"y": "judge"})
    assert_array_equal(result.gold[OUTCOME][LABELLED], TRUTH[LABELLED])
    assert_allclose(result.cheap[OUTCOME], np.where(SAYS, 0.9, 0.2) if 0.9 in judge else SAYS)


@pytest.mark.parametrize(("labels", "judge"), [((1, 0), ("right", "left")), ((5, 2), PAIRS[0])])
def test_other_words_and_other_scales_stay_apart(labels, judge):
    assert encoded(mw.mean("y"), table(labels, judge), {"y": "judge"})[0].proxies == {}


def test_a_mean_of_pass_and_fail_gives_both_shares():
    _, result = encoded(mw.mean("y"), table(PAIRS[0], PAIRS[0]), {"y": "judge"})
    assert result.layout.names == ("fail", "pass")


def test_a_logit_that_models_incorrect_warns():
    words = ("correct", "incorrect")
    (doubt,) = encoded(mw.logit("y ~ x"), table(words, words), {"y": "judge"})[1].doubts
    assert "coefficients describe 'incorrect'" in doubt.message


@pytest.mark.parametrize("positive", [None, "pass", 1])
@pytest.mark.parametrize(
    ("labels", "judge"), [((1, 0), PAIRS[0]), (PAIRS[0], (1, 0)), (PAIRS[0], ("yes", "no"))]
)
def test_a_judge_is_scored_in_other_words_for_yes_and_no(labels, judge, positive):
    model = mw.classification("y", "judge", positive)
    _, result = encoded(model, table(labels, judge), {"y": "judge"})
    assert_array_equal(result.gold[OUTCOME][LABELLED], TRUTH[LABELLED])
    assert_array_equal(result.cheap["judge"], SAYS)
    notes = " ".join(result.notes)
    assert "would make the classifier faultless" in notes and "cannot take" not in notes


def test_a_stray_verdict_brings_advice_that_restores_recall():
    data = table((1, 0), PAIRS[0])
    data.loc[100, "judge"] = "unsure"
    _, result = encoded(mw.classification("y", "judge"), data)
    assert "recall" not in result.layout.names
    assert all("with positive=" in doubt.message for doubt in result.doubts)
    assert "recall" in encoded(mw.classification("y", "judge", "pass"), data)[1].layout.names


def test_the_report_finds_that_pass_agrees_with_one():
    model, proxies = mw.mean("y"), {"y": "judge"}
    views, _ = encoded(model, table((1, 0), PAIRS[0]), proxies)
    (found,) = agreements(labelled_columns(views, proxies, 1.0 * LABELLED, model.need))
    assert found.agreeing == pytest.approx(np.mean((TRUTH == SAYS)[LABELLED]))


def test_a_study_of_pass_and_fail_names_its_parameter_as_its_fit_will():
    data = table((1, 0), PAIRS[0]).drop(columns="y")
    assert mw.Study(mw.mean("y"), data, {"y": "judge"}, design=DESIGN).settings.parameters == ["y"]


@pytest.mark.parametrize(
    ("judge", "message"),
    [([f"pass, because {k}" for k in range(ROWS)], "free text in 120"), (np.nan, "empty in every")],
)
def test_a_study_warns_of_a_proxy_that_can_tell_nothing(judge, message):
    data = pd.DataFrame({"x": X, "judge": judge})
    with pytest.warns(mw.MwptdWarning, match=message):
        mw.Study(mw.mean("y"), data, {"y": "judge"}, design=DESIGN)


def test_a_study_that_needs_numbers_warns_of_a_judges_other_words():
    data = table((1, 0), ("good", "bad")).drop(columns="y")
    with pytest.warns(mw.MwptdWarning, match=r"have to be numbers.*I\(y == 'good'\)"):
        mw.Study(mw.ols("y ~ x"), data, {"y": "judge"}, design=DESIGN)


def test_a_mean_takes_other_words_once_they_are_listed():
    study = mw.Study(mw.mean("y"), {"judge": X}, {"y": "judge"}, design=DESIGN)
    labels = pd.Series(np.where(TRUTH, "good", "bad"))[study.next_wave().index]
    with pytest.raises(mw.InputError, match=r"share of each word.*declare_levels"):
        study.record(labels)
    study.declare_levels({"y": ["good", "bad"]})
    assert study.record(labels).changed == len(labels)


def test_a_proxy_is_not_offered_as_its_gold_column():
    with pytest.raises(mw.InputError, match="begin a study") as error:
        mw.plan(mw.mean("relevant"), {"relevant_pred": X}, {"relevant": "relevant_pred"})
    assert "relevant_pred" not in str(error.value)


VOTES = {
    1.0: ["A", "model_a", "Model A", "[[A]]", "left", "Response A is better", "winner_model_a"],
    0.0: ["b", "model_b", "MODEL-B", "B wins", "right", "second"],
    0.5: ["tie", "tie (bothbad)", "both_bad", "Both are good", "tie_both_bad", "neither", "draw"],
}
WORDS = np.resize([word for words in VOTES.values() for word in words], ROWS)
SHARES = np.resize([share for share, words in VOTES.items() for _ in words], ROWS)
BATTLES = pd.DataFrame({"model_a": "oak", "model_b": "elm", "judge": WORDS})
LEADERBOARD = mw.bradley_terry("winner", "model_a", "model_b")


def test_votes_have_many_spellings():
    data = BATTLES.assign(winner=WORDS)
    assert_array_equal(encoded(LEADERBOARD, data)[1].cheap[OUTCOME], SHARES)
    swapped = mw.bradley_terry("winner", "model_b", "model_a")
    assert_array_equal(encoded(swapped, data)[1].cheap[OUTCOME], 1 - SHARES)


@pytest.mark.parametrize("vote", ["oak", "A or B", "not a", "bad", "model", "both wrong order"])
def test_another_vote_is_refused_by_name(vote):
    with pytest.raises(mw.InputError, match=f"has '{vote}'"):
        encoded(LEADERBOARD, BATTLES.assign(winner=[vote, *WORDS[1:]]))


def test_a_study_takes_the_votes_that_a_fit_takes():
    study = mw.Study(LEADERBOARD, BATTLES, {"winner": "judge"}, design=DESIGN)
    rows = study.next_wave().index
    study.record(pd.Series(WORDS[::-1])[rows])
    data = study.labelled_data()
    assert_array_equal(data.winner[rows], SHARES[::-1][rows])
    assert_array_equal(encoded(LEADERBOARD, data, study.proxies)[1].cheap[OUTCOME], SHARES)


def test_a_round_robin_may_list_its_votes():
    data = pd.DataFrame({"model_a": list("xyz") * 40, "model_b": list("yzx") * 40, "judge": WORDS})
    votes = ["model_a", "model_b", "both_bad"]
    study = mw.Study(
        LEADERBOARD, data, {"winner": "judge"}, design=DESIGN, levels={"winner": votes}
    )
    assert study.ledger.gold[0].levels == tuple(votes)


DAYS = np.exp(X) * 30
COHORT = pd.DataFrame({"x": NOISE, "t": pd.to_timedelta(DAYS, unit="D"), "died": 1 * TRUTH})


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_cox_takes_durations(library):
    _, result = encoded(mw.cox("x", "t", "died"), library(COHORT))
    assert_allclose(result.cheap[TIME], DAYS)


def test_a_duration_stands_in_for_another():
    data = COHORT.assign(t=COHORT.t.where(LABELLED), guess=COHORT.t + pd.Timedelta(hours=36))
    _, result = encoded(mw.cox("x", "t", "died"), data, {"t": "guess"})
    assert_allclose(result.cheap[TIME], DAYS + 1.5)
    assert_allclose(result.gold[TIME][LABELLED], DAYS[LABELLED])


def test_a_study_asks_for_durations_as_numbers():
    data = COHORT.rename(columns={"t": "guess"})
    study = mw.Study(mw.cox("x", "t", "died"), data, {"t": "guess"}, design=DESIGN)
    with pytest.raises(mw.InputError, match="durations as numbers in one unit"):
        study.record(COHORT.t[study.next_wave().index])


def test_the_advice_on_a_mean_of_durations_works():
    with pytest.raises(mw.InputError, match="durations") as error:
        encoded(mw.mean("t"), COHORT)
    formula = str(error.value).partition("the formula ")[2].removesuffix(".")
    assert_allclose(encoded(mw.ols(formula), COHORT)[1].cheap[OUTCOME], DAYS)


@pytest.mark.parametrize(("event", "other"), [("Dead", "Alive"), ("fail", "pass"), (2, 1)])
def test_the_advice_on_other_codes_of_events_works(event, other):
    data, written = COHORT.assign(died=np.where(TRUTH, event, other)), f"died == {event!r}"
    with pytest.raises(mw.InputError, match=f'give the event as .*"{written}"'):
        encoded(mw.cox("x", "t", "died"), data)
    model = mw.cox("x", "t", written)
    assert_array_equal(encoded(model, data)[1].cheap[OUTCOME], TRUTH)
    assert repr(model) == f"cox('x', time='t', event={written!r})"
