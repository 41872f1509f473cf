"""Checks on labels as they come in. The studies are made by hand, since no fit is needed."""

from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest

import mwptd_jax as mw
from mwptd_jax.storage import Ledger, Wave
from mwptd_jax.study import StudyLabels
from mwptd_jax.study.gold_columns import describe_gold
from mwptd_jax.study.settings import Settings

ROWS, DRAWN = 200, 60
RANDOM = np.random.default_rng(0)
BINARY, SCORE = np.arange(ROWS) % 2, RANDOM.random(ROWS)
YES_NO = np.where(BINARY, "yes", "no")
UNSURE = np.where(np.arange(ROWS) % 10 == 0, "unsure", YES_NO)
RATING, TONE = 1 + np.arange(ROWS) % 5, np.resize(["kind", "rude", "neutral"], ROWS)
MEAN, LOGIT, COVARIATE = mw.mean("z"), mw.logit("z ~ x"), mw.ols("x ~ z")


def drawn_study(proxy, model=COVARIATE, levels=None, **columns):
    texts = [f"Item {n}" for n in range(ROWS)]
    table = pd.DataFrame({"x": SCORE[::-1], "text": texts, "judge": proxy, **columns})
    settings = Settings(
        model=model.spec(),
        design=mw.Design(DRAWN, waves=1).spec(),
        proxies={"z": "judge"},
        expensive=["z"],
        cluster=None,
        seed=0,
        units=ROWS,
        parameters=[],
        probes={},
    )
    gold = describe_gold(table, settings.roles, levels)
    cheap = table.drop(columns="z", errors="ignore")
    ledger = Ledger.create(None, cheap, gold=gold, settings=asdict(settings))
    notes = {"units": DRAWN, "rule": "Uniform()", "warning": None}
    ledger.add_wave(Wave(1, np.full(ROWS, 0.3), np.arange(DRAWN), DRAWN, DRAWN, notes), revision=0)
    return StudyLabels(ledger)


def labels(values, start=0):
    return pd.Series(list(values), range(start, start + len(values)), dtype=object)


def held(study):
    return study.ledger.snapshot().labels.z.tolist()


@pytest.mark.parametrize(
    ("proxy", "model", "usual"),
    [
        (BINARY, MEAN, BINARY),
        (BINARY == 1, COVARIATE, BINARY),
        (np.where(SCORE < 0.1, np.nan, BINARY), MEAN, BINARY),
        (YES_NO, COVARIATE, YES_NO),
        (UNSURE, LOGIT, YES_NO),
        (SCORE, LOGIT, BINARY),
    ],
)
@pytest.mark.parametrize("odd", [11, 2, 0.5, -1, "yse"])
def test_an_odd_cell_among_yes_and_no_is_refused_by_name(proxy, model, usual, odd):
    study = drawn_study(proxy, model)
    message = rf"has '?{odd}'?( \(like 'yes'\))? for id 20\. .*declare_levels"
    for batch in (labels([odd], 20), labels([*usual[:20], odd])):
        with pytest.raises(mw.InputError, match=message):
            study.record(batch)
    study.record(labels(usual[:20]))
    with pytest.raises(mw.InputError, match=message):
        study.record(labels([odd], 20))
    with pytest.raises(mw.InputError, match="for id 3"):
        study.correct(labels([odd], 3), "slip")
    assert held(study) == usual[:20].tolist()


def test_spellings_of_yes_and_no_are_one_label():
    for proxy, expected in [(YES_NO, ["yes", "no"]), (BINARY, [1, 0])]:
        study = drawn_study(proxy)
        study.record(labels(expected))
        receipt = study.record(labels(["Yes", " NO", True, 0, "1", "n"], 2))
        assert held(study) == expected * 4 and receipt.tally == {"z": dict.fromkeys(expected, 3)}


@pytest.mark.parametrize("values", [np.arange(30) % 4, SCORE[:30] * 100])
def test_labels_with_a_scale_of_their_own_are_taken_with_one_warning(values):
    study = drawn_study(BINARY, MEAN)
    with pytest.warns(mw.MwptdWarning, match="a scale of its own"):
        study.record(labels(values))
    study.record(labels(values[2:3], 30))
    with pytest.warns(mw.MwptdWarning, match="3333 for id 31"):
        study.record(labels([3333], 31))


@pytest.mark.parametrize("value", [11, "maybe"])
def test_one_odd_value_in_every_row_is_no_scale(value):
    with pytest.raises(mw.InputError, match="30 in all"):
        drawn_study(BINARY).record(labels([value] * 30))


@pytest.mark.parametrize("value", [{"a": 1}, pd.Timestamp("2024-01-01"), np.inf, [1, 2]])
@pytest.mark.parametrize("proxy", [SCORE, TONE])
def test_what_is_no_label_at_all_is_refused(proxy, value):
    with pytest.raises(mw.InputError):
        drawn_study(proxy).record(labels([value]))


def test_numbered_categories_survive_a_spreadsheet():
    study = drawn_study(np.resize(["01", "02", "10"], ROWS))
    study.record(labels(["01", 2, "10.0"]))
    assert held(study) == ["01", "02", "10"]


def test_a_change_of_coding_part_way_is_refused():
    study = drawn_study(BINARY, MEAN)
    study.record(labels(BINARY[:20]))
    with pytest.raises(mw.InputError, match="takes only 0 and 1"):
        study.record(labels(RATING[:20], 20))


def test_ties_and_measurements_can_be_declared():
    study = drawn_study(BINARY, LOGIT)
    study.record(labels(BINARY[:20]))
    study.declare_levels({"z": [0, 0.5, 1]})
    study.record(labels([0.5], 20))
    for levels, message in [([0, 1], "leave out .* 0.5 for id 20"), ([0, 0.5, 1, 2], "could not")]:
        with pytest.raises(mw.InputError, match=message):
            study.declare_levels({"z": levels})
    with pytest.raises(mw.InputError, match="not one of its levels"):
        study.record(labels([0.7], 21))
    study.declare_levels({"z": "any"})
    study.record(labels([0.7], 21))
    with pytest.raises(mw.InputError, match="from 0 to 1, but has 11"):
        study.record(labels([11], 22))
    for study in (
        drawn_study(np.arange(ROWS) % 3 / 2, LOGIT),
        drawn_study(BINARY, LOGIT, z=np.arange(ROWS) % 3 / 2),
        drawn_study(BINARY, MEAN, {"z": "any"}),
    ):
        assert study.record(labels([0.5])).changed == 1


@pytest.mark.parametrize(
    ("proxy", "usual", "odd", "message"),
    [
        (TONE, TONE, "rdue", r"'rdue' \(like 'rude'\) for id 20"),
        (TONE, TONE, "hostile", r"'hostile' \(like '\w+'\) for id 20"),
        (TONE, np.resize(["spam", "ham"], 20), "sapm", r"'sapm' \(like 'spam'\) for id 20"),
        (RATING, RATING, 44, r"from 1 to 5: 44 for id 20 \(nearest known value 5\)"),
        (SCORE, SCORE, 55, "55 for id 20"),
        (SCORE, BINARY, 2, "2 for id 20"),
        (TONE, np.zeros(20), 11, "0 or 1: 11 for id 20"),
        (SCORE * 100, BINARY, 11, "0 or 1: 11 for id 20"),
    ],
)
def test_a_surprise_is_recorded_with_a_warning(proxy, usual, odd, message):
    study = drawn_study(proxy)
    with pytest.warns(mw.MwptdWarning, match=message) as caught:
        study.record(labels([*usual[:20], odd]))
    assert len(caught) == 1 and held(study)[-1] == odd
    study = drawn_study(proxy)
    study.record(labels(usual[:20]))
    with pytest.warns(mw.MwptdWarning, match=message):
        study.record(labels([odd], 20))
    study.record(labels([odd], 20))  # said once


def test_fair_labels_of_a_weak_proxy_seldom_get_a_warning(recwarn):
    for seed in range(40):
        proxy, error = np.random.default_rng(seed).normal(size=(2, ROWS))
        study, gold = drawn_study(0.3 * proxy), 0.3 * proxy + error
        study.record(labels(gold[:20]))
        study.record(labels(gold[20:DRAWN], 20))
    assert len(recwarn) <= 1


@pytest.mark.parametrize(("proxy", "usual"), [(BINARY, 1), (SCORE, 0.4), (TONE, "kind")])
def test_rows_without_a_label_are_named_and_stay_pending(proxy, usual):
    study = drawn_study(proxy)
    message = r"'\?' for id 1, 'N/A' for id 2 in place .*declare_unmeasurable\(\[1, 2\]"
    with pytest.warns(mw.MwptdWarning, match=message):
        assert study.record(labels([usual, "?", "N/A"])).pending == DRAWN - 1
    study.declare_unmeasurable([1, 2], "unreadable")
    assert study.record(labels([usual, "?", "N/A"])).repeated == 1
    with pytest.warns(mw.MwptdWarning, match="withdraw=True"):
        study.correct(labels(["?"]), "second look")


def test_a_word_among_numbers_is_the_cell_that_is_named():
    with pytest.raises(mw.InputError, match=r"holds numbers, but has 'tall' for id 2\."):
        drawn_study(SCORE).record(labels([0.1, 0.2, "tall", 0.4]))


def test_the_first_labels_settle_the_kind_until_all_are_corrected():
    study = drawn_study(SCORE)
    study.record(labels(["low", "high", "high"]))
    with pytest.warns(mw.MwptdWarning, match="new categories: '7'"):
        study.record(labels(["low", "high", 7], 3))
    assert held(study) == ["low", "high", "high", "low", "high", "7"]
    receipt = study.correct(labels(SCORE[:6]), "scores, not words")
    assert held(study) == SCORE[:6].tolist() and receipt.changes[0].old == {"z": "low"}


def test_words_that_the_model_cannot_take_are_refused_at_once():
    study = drawn_study(SCORE, MEAN)
    with pytest.raises(mw.InputError, match="needs numbers"):
        study.record(labels(["spam", "ham"] * 5))
    study.record(labels(["pass", "fail", "yes", "no"] * 3))
    assert held(study) == [1, 0] * 6


def test_a_logit_takes_no_third_word():
    study = drawn_study(SCORE, LOGIT)
    with pytest.raises(mw.InputError, match=r"but has 'sapm' \(like 'spam'\)"):
        study.record(labels(["spam"] * 9 + ["sapm"]))
    study.record(labels(["spam"] * 9 + ["ham"]))
    with pytest.raises(mw.InputError, match=r"two values .* 'ham' and 'spam'"):
        study.record(labels(["eggs"] * 20, 10))


def test_a_judges_unsure_is_a_category_but_no_outcome_of_a_logit():
    assert drawn_study(UNSURE).record(labels(["yes", "unsure"])).changed == 2
    with pytest.raises(mw.InputError, match="'unsure' for id 1"):
        drawn_study(UNSURE, LOGIT).record(labels(["yes", "unsure"]))


def test_other_columns_must_be_those_of_their_ids():
    study = drawn_study(SCORE)
    rows = study.pending().assign(z=0.5)
    with pytest.raises(mw.InputError, match=r"id 59 has .* sorted apart"):
        study.record(rows.set_axis(rows.index[::-1]))
    with pytest.raises(mw.InputError, match="another study"):
        study.record(rows[["z"]].assign(text="Something else"))
    with pytest.warns(mw.MwptdWarning, match="'Rate: Item 0', not 'Item 0'"):
        study.record(rows[:1].assign(text="Rate: Item 0"))
    study.record(rows[:5].round(2))
    study.record(rows[:5].astype({"x": "float32"}))
    assert study.record(rows.set_axis(rows.index[::-1]), trust_ids=True).pending == 0


def test_a_stray_first_word_does_not_make_categories_of_a_scale():
    study = drawn_study(RATING)
    study.record(labels(["tbd"]))
    with pytest.raises(mw.InputError, match=r"first labels were 'tbd'.*correct or withdraw"):
        study.record(labels([2, 4, 5], start=1))
    study.correct(labels([3]), "it was a note")
    study.record(labels([2, 4, 5], start=1))
    assert held(study) == [3, 2, 4, 5]


def test_the_proxys_spelling_beside_the_labels_own_is_named():
    study = drawn_study(TONE)
    study.record(labels(["Kind", "Rude"] * 8))
    with pytest.warns(mw.MwptdWarning, match=r"'kind' \(like 'Kind'\) for id 16"):
        study.record(labels(["kind"], start=16))


def test_yes_and_no_keep_one_spelling_under_a_score():
    study = drawn_study(SCORE)
    study.record(labels(["yes", "no"] * 5))
    study.record(labels([1, False, "Yes"], start=10))
    assert held(study)[10:] == ["yes", "no", "yes"]


def test_a_count_cannot_be_negative():
    with pytest.raises(mw.InputError, match=r"outcome of poisson.* has -1 for id 2"):
        drawn_study(RATING, mw.poisson("z ~ x")).record(labels([3, 0, -1]))


@pytest.mark.parametrize("form", ["{}.5 cm", "${}", "{}%", "{},5", "{}/5"])
def test_amounts_with_a_unit_do_not_become_categories_unless_declared(form):
    study, amounts = drawn_study(SCORE), [form.format(n) for n in (1, 2, 3)]
    with pytest.raises(mw.InputError, match=r"not plain numbers.* for id 0.*declare_levels"):
        study.record(labels(amounts))
    study.declare_levels({"z": amounts})
    assert study.record(labels(amounts)).changed == 3


def test_numbered_answers_are_categories():
    assert drawn_study(SCORE).record(labels(["1 poor", "2 fair", "3 good"])).changed == 3


@pytest.mark.parametrize(
    ("formula", "message"),
    [("x ~ log(z)", "0 for id 1, -0.1 for id 2"), ("np.sqrt(z) ~ x", "-0.1 for id 2")],
)
def test_a_label_that_the_formula_cannot_transform_is_named_at_once(formula, message):
    with pytest.warns(mw.MwptdWarning, match=f"does not exist for {message}, so"):
        drawn_study(SCORE, mw.ols(formula)).record(labels([0.5, 0, -0.1]))
    drawn_study(SCORE, mw.ols("x ~ log(z + 1)")).record(labels([0.5, 0, -0.1]))
