"""A sheet that still holds an answer which was overruled does not bring it back."""

import pandas as pd
import pytest

import mwptd_jax as mw

PASSED_OVER = "disputed or replaced earlier, and were passed over: ok = 1 for id '{}'\\. If"


def sheet(study, path, answers, topic="sport"):
    rows = pd.DataFrame({"ok": answers.values(), "topic": topic}, pd.Index(answers, name="id"))
    rows.to_csv(path)
    return path


def held(study, *units):
    outcomes = study.ledger.outcomes()
    return [outcomes[u].label and outcomes[u].label["ok"] if u in outcomes else None for u in units]


@pytest.fixture
def ids(study):
    """Two people have disagreed on the first of these rows, and each has labelled one other."""
    disputed, of_a, of_b = ids = study.pending().index[:3].tolist()
    sheets = [
        sheet(study, "a.csv", {disputed: 0, of_a: 0}),
        sheet(study, "b.csv", {disputed: 1, of_b: 0}),
    ]
    with pytest.warns(mw.MwptdWarning, match="disagreements"):
        mw.record_sheets(study, sheets)
    return ids


@pytest.mark.parametrize("settled", ["by a label", "as unmeasurable", "not yet"])
def test_mending_a_typo_leaves_a_disputed_row_as_it_is(study, ids, settled):
    disputed, _, typo = ids
    if settled == "by a label":
        mw.record_sheets(study, sheet(study, "settled.csv", {disputed: 0}))
    elif settled == "as unmeasurable":
        study.declare_unmeasurable(disputed, "unclear")
    for changed in (1, 0):
        with pytest.warns(mw.MwptdWarning, match=PASSED_OVER.format(disputed)):
            renamed = sheet(study, "b (2).csv", {disputed: "yes", typo: 1})
            assert mw.record_sheets(study, renamed, correct="typo").changed == changed
        assert held(study, disputed, typo) == [0 if settled == "by a label" else None, 1]


def test_another_cell_of_a_settled_row_can_be_corrected(study, ids):
    disputed, _, other = ids
    mw.record_sheets(study, sheet(study, "settled.csv", {disputed: 0}))
    with pytest.warns(mw.MwptdWarning, match="passed over"):
        mended = sheet(study, "b.csv", {disputed: 1, other: 0}, "law, tax")
        mw.record_sheets(study, mended, correct="typo")
    assert study.ledger.outcomes()[disputed].label == {"ok": 0, "topic": "law, tax"}


@pytest.mark.parametrize("by", ["the sheet of disagreements", "both people"])
def test_a_settlement_can_be_changed_on_purpose(study, ids, by):
    disputed, of_a, _ = ids
    mw.record_sheets(study, sheet(study, "settled.csv", {disputed: 0}))
    if by == "both people":
        paths = [sheet(study, "a.csv", {disputed: 1, of_a: 0}), "b.csv"]
    else:
        paths = sheet(study, "settled.csv", {disputed: 1})
    mw.record_sheets(study, paths, correct="second thoughts")
    assert held(study, disputed) == [1]


def test_an_older_sheet_does_not_undo_a_correction_while_it_makes_another(study):
    first, second, third = study.pending().index[:3]
    mw.record_sheets(study, sheet(study, "w.csv", {first: 1, second: 0, third: 0}))
    mw.record_sheets(study, sheet(study, "mend.csv", {first: 0}), correct="checked")
    for _ in range(2):
        with pytest.warns(mw.MwptdWarning, match=PASSED_OVER.format(first)):
            older = sheet(study, "w.csv", {first: 1, second: 1, third: 0})
            mw.record_sheets(study, older, correct="typo")
        assert held(study, first, second) == [0, 1]


def test_a_correction_alone_can_be_taken_back(study):
    first, second = study.pending().index[:2]
    for answer in (1, 0, 1):
        mw.record_sheets(study, sheet(study, "w.csv", {first: answer, second: 0}), correct="again")
        assert held(study, first) == [answer]
