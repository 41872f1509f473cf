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


def logbook(proxy, model=COVARIATE, levels=None, **columns):
    texts = [f"Item {n}" for n in range(ROWS)]
    table = pd.DataFrame({"x": SCORE[::-1], "text": texts, "judge": proxy, **columns})
    design = mw.Design(DRAWN, waves=1).spec()
    settings = Settings(model.spec(), design, {"z": "judge"}, ["z"], None, 0, ROWS, [], {})
    gold, cheap = (
        describe_gold(table, settings.roles, levels),
        table.drop(columns="z", errors="ignore"),
    )
    ledger = Ledger.create(None, cheap, gold=gold, settings=asdict(settings))
    notes = {"units": DRAWN, "rule": "Uniform()", "warning": None}
    ledger.add_wave(Wave(1, np.full(ROWS, 0.3), np.arange(DRAWN), DRAWN, DRAWN, notes), revision=0)
    return StudyLabels(ledger)


def labels(values, start=0):
    return pd.Series(list(values), range(start, start + len(values)), dtype=object)


def held(book):
    return book.ledger.snapshot().labels.z.tolist()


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
    book = logbook(proxy, model)
    message = rf"has '?{odd}'?( \(like 'yes'\))? for id 20\. .*declare_levels"
    for batch in (labels([odd], 20), labels([*usual[:20], odd])):
        with pytest.raises(mw.InputError, match=message):
            book.record(batch)
    book.record(labels(usual[:20]))
    with pytest.raises(mw.InputError, match=message):
        book.record(labels([odd], 20))
    with pytest.raises(mw.InputError, match="for id 3"):
        book.correct(labels([odd], 3), "slip")
    assert held(book) == usual[:20].tolist()


def test_spellings_of_yes_and_no_are_one_label():
    for proxy, expected in [(YES_NO, ["yes", "no"]), (BINARY, [1, 0])]:
        book = logbook(proxy)
        book.record(labels(expected))
        receipt = book.record(labels(["Yes", " NO", True, 0, "1", "n"], 2))
        assert held(book) == expected * 4 and receipt.tally == {"z": dict.fromkeys(expected, 3)}


@pytest.mark.parametrize("values", [np.arange(30) % 4, SCORE[:30] * 100])
def test_labels_with_a_scale_of_their_own_are_taken_with_one_warning(values):
    book = logbook(BINARY, MEAN)
    with pytest.warns(mw.MwptdWarning, match="a scale of its own"):
        book.record(labels(values))
    book.record(labels(values[2:3], 30))
    with pytest.warns(mw.MwptdWarning, match="3333 for id 31"):
        book.record(labels([3333], 31))


@pytest.mark.parametrize("value", [11, "maybe"])
def test_one_odd_value_in_every_row_is_no_scale(value):
    with pytest.raises(mw.InputError, match="30 in all"):
        logbook(BINARY).record(labels([value] * 30))


@pytest.mark.parametrize("value", [{"a": 1}, pd.Timestamp("2024-01-01"), np.inf, [1, 2]])
@pytest.mark.parametrize("proxy", [SCORE, TONE])
def test_what_is_no_label_at_all_is_refused(proxy, value):
    with pytest.raises(mw.InputError):
        logbook(proxy).record(labels([value]))


def test_numbered_categories_survive_a_spreadsheet():
    book = logbook(np.resize(["01", "02", "10"], ROWS))
    book.record(labels(["01", 2, "10.0"]))
    assert held(book) == ["01", "02", "10"]


def test_a_change_of_coding_part_way_is_refused():
    book = logbook(BINARY, MEAN)
    book.record(labels(BINARY[:20]))
    with pytest.raises(mw.InputError, match="takes only 0 and 1"):
        book.record(labels(RATING[:20], 20))


def test_ties_and_measurements_can_be_declared():
    book = logbook(BINARY, LOGIT)
    book.record(labels(BINARY[:20]))
    book.declare_levels({"z": [0, 0.5, 1]})
    book.record(labels([0.5], 20))
    for levels, message in [([0, 1], "leave out .* 0.5 for id 20"), ([0, 0.5, 1, 2], "could not")]:
        with pytest.raises(mw.InputError, match=message):
            book.declare_levels({"z": levels})
    with pytest.raises(mw.InputError, match="not one of its levels"):
        book.record(labels([0.7], 21))
    book.declare_levels({"z": "any"})
    book.record(labels([0.7], 21))
    with pytest.raises(mw.InputError, match="from 0 to 1, but has 11"):
        book.record(labels([11], 22))
    for book in (
        logbook(np.arange(ROWS) % 3 / 2, LOGIT),
        logbook(BINARY, LOGIT, z=np.arange(ROWS) % 3 / 2),
        logbook(BINARY, MEAN, {"z": "any"}),
    ):
        assert book.record(labels([0.5])).changed == 1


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
    book = logbook(proxy)
    with pytest.warns(mw.MwptdWarning, match=message) as caught:
        book.record(labels([*usual[:20], odd]))
    assert len(caught) == 1 and held(book)[-1] == odd
    book = logbook(proxy)
    book.record(labels(usual[:20]))
    with pytest.warns(mw.MwptdWarning, match=message):
        book.record(labels([odd], 20))
    book.record(labels([odd], 20))  # said once


def test_fair_labels_of_a_weak_proxy_seldom_get_a_warning(recwarn):
    for seed in range(40):
        proxy, error = np.random.default_rng(seed).normal(size=(2, ROWS))
        book, gold = logbook(0.3 * proxy), 0.3 * proxy + error
        book.record(labels(gold[:20]))
        book.record(labels(gold[20:DRAWN], 20))
    assert len(recwarn) <= 1


@pytest.mark.parametrize(("proxy", "usual"), [(BINARY, 1), (SCORE, 0.4), (TONE, "kind")])
def test_rows_without_a_label_are_named_and_stay_pending(proxy, usual):
    book = logbook(proxy)
    message = r"'\?' for id 1, 'N/A' for id 2 in place .*declare_unmeasurable\(\[1, 2\]"
    with pytest.warns(mw.MwptdWarning, match=message):
        assert book.record(labels([usual, "?", "N/A"])).pending == DRAWN - 1
    book.declare_unmeasurable([1, 2], "unreadable")
    assert book.record(labels([usual, "?", "N/A"])).repeated == 1
    with pytest.warns(mw.MwptdWarning, match="withdraw=True"):
        book.correct(labels(["?"]), "second look")


def test_a_word_among_numbers_is_the_cell_that_is_named():
    with pytest.raises(mw.InputError, match=r"holds numbers, but has 'tall' for id 2\."):
        logbook(SCORE).record(labels([0.1, 0.2, "tall", 0.4]))


def test_the_first_labels_settle_the_kind_until_all_are_corrected():
    book = logbook(SCORE)
    book.record(labels(["low", "high", "high"]))
    with pytest.warns(mw.MwptdWarning, match="new categories: '7'"):
        book.record(labels(["low", "high", 7], 3))
    assert held(book) == ["low", "high", "high", "low", "high", "7"]
    receipt = book.correct(labels(SCORE[:6]), "scores, not words")
    assert held(book) == SCORE[:6].tolist() and receipt.changes[0].old == {"z": "low"}


def test_words_that_the_model_cannot_take_are_refused_at_once():
    book = logbook(SCORE, MEAN)
    with pytest.raises(mw.InputError, match="needs numbers"):
        book.record(labels(["spam", "ham"] * 5))
    book.record(labels(["pass", "fail", "yes", "no"] * 3))
    assert held(book) == [1, 0] * 6


def test_a_logit_takes_no_third_word():
    book = logbook(SCORE, LOGIT)
    with pytest.raises(mw.InputError, match=r"but has 'sapm' \(like 'spam'\)"):
        book.record(labels(["spam"] * 9 + ["sapm"]))
    book.record(labels(["spam"] * 9 + ["ham"]))
    with pytest.raises(mw.InputError, match=r"two values .* 'ham' and 'spam'"):
        book.record(labels(["eggs"] * 20, 10))


def test_a_judges_unsure_is_a_category_but_no_outcome_of_a_logit():
    assert logbook(UNSURE).record(labels(["yes", "unsure"])).changed == 2
    with pytest.raises(mw.InputError, match="'unsure' for id 1"):
        logbook(UNSURE, LOGIT).record(labels(["yes", "unsure"]))


def test_other_columns_must_be_those_of_their_ids():
    book = logbook(SCORE)
    rows = book.pending().assign(z=0.5)
    with pytest.raises(mw.InputError, match=r"id 59 has .* sorted apart"):
        book.record(rows.set_axis(rows.index[::-1]))
    with pytest.raises(mw.InputError, match="another study"):
        book.record(rows[["z"]].assign(text="Something else"))
    with pytest.warns(mw.MwptdWarning, match="'Rate: Item 0', not 'Item 0'"):
        book.record(rows[:1].assign(text="Rate: Item 0"))
    book.record(rows[:5].round(2))
    book.record(rows[:5].astype({"x": "float32"}))
    assert book.record(rows.set_axis(rows.index[::-1]), trust_ids=True).pending == 0


def test_a_stray_first_word_does_not_make_categories_of_a_scale():
    book = logbook(RATING)
    book.record(labels(["tbd"]))
    with pytest.raises(mw.InputError, match=r"first labels were 'tbd'.*correct or withdraw"):
        book.record(labels([2, 4, 5], start=1))
    book.correct(labels([3]), "it was a note")
    book.record(labels([2, 4, 5], start=1))
    assert held(book) == [3, 2, 4, 5]


def test_the_proxys_spelling_beside_the_labels_own_is_named():
    book = logbook(TONE)
    book.record(labels(["Kind", "Rude"] * 8))
    with pytest.warns(mw.MwptdWarning, match=r"'kind' \(like 'Kind'\) for id 16"):
        book.record(labels(["kind"], start=16))


def test_yes_and_no_keep_one_spelling_under_a_score():
    book = logbook(SCORE)
    book.record(labels(["yes", "no"] * 5))
    book.record(labels([1, False, "Yes"], start=10))
    assert held(book)[10:] == ["yes", "no", "yes"]
