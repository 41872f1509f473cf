from collections import Counter
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mwptd_jax as mw
from mwptd_jax.catalogue import need_of
from mwptd_jax.files import Question
from mwptd_jax.labelling import Team, _known_numbers, _known_words, questions_of
from mwptd_jax.storage import Gold
from mwptd_jax.study.answers import Expectation, Proxy


def fill(path, **answers):
    sheet = pd.read_csv(path, dtype=str).assign(**answers)
    sheet.to_csv(path, index=False)


@pytest.mark.parametrize(("people", "twice"), [(2, 0), (3, 0.1), (4, 0.3), (5, 1)])
def test_loads_are_level_and_the_asked_share_goes_to_two(people, twice):
    team = Team.of(people, twice)
    for sizes in (np.ones(100, int), np.random.default_rng(0).integers(1, 9, 100)):
        units = np.repeat(range(100), sizes).tolist()
        takers = team.assign(units, "salt")
        loads = Counter(person for pair in takers for person in pair)
        assert len(loads) == people and np.ptp(list(loads.values())) <= sizes.max()
        by_unit = set(zip(units, takers, strict=True))
        assert len(by_unit) == 100
        assert sum(len(set(pair)) == 2 for _, pair in by_unit) == round(100 * twice)


def test_everyone_meets_everyone_and_the_deal_is_the_same_in_every_release():
    takers = Team.of(4, 0.3).assign(range(100), "0/1")
    assert len({frozenset(pair) for pair in takers if len(pair) == 2}) == 6
    assert (
        "".join(p for (p,) in Team.of(["c", "a", "b"], 0).assign(range(12), "0/1"))
        == "bacbaabcbcac"
    )


@pytest.mark.parametrize(
    ("split", "twice", "message"),
    [
        (0, 0, "split"),
        (None, 0.1, "two or more"),
        (2, 10, "from 0 to 1"),
        (["a", "A"], 0, "different names"),
        (["a", "../b"], 0, "file's name"),
    ],
)
def test_a_split_that_makes_no_sense_is_refused(split, twice, message):
    with pytest.raises(mw.InputError, match=message):
        Team.of(split, twice)


def test_people_keep_their_rows_after_others_have_returned_theirs(study):
    first = mw.write_sheets(study, "w.csv", split=3, twice=0.2)
    assert [sheet.path.name for sheet in first] == [f"w-part{n}.csv" for n in (1, 2, 3)]
    assert {unit for sheet in first for unit in sheet.ids} == set(study.pending().index)
    blank = Path("w-part3.csv").read_bytes()
    fill("w-part1.csv", ok=1, topic="sport")
    mw.record_sheets(study, "w-part1.csv")
    fill("w-part2.csv", ok=0)
    begun = Path("w-part2.csv").read_bytes()
    Path("w-part3.csv").unlink()
    again = mw.write_sheets(study, "w.csv", split=3, twice=0.2)
    assert [(s.ids, s.kept) for s in again] == [(first[1].ids, True), (first[2].ids, False)]
    assert (Path("w-part2.csv").read_bytes(), Path("w-part3.csv").read_bytes()) == (begun, blank)
    with pytest.raises(mw.InputError, match="not overwritten"):
        mw.write_sheets(study, "w.csv", split=2)


def test_a_cluster_stays_with_one_person_and_hidden_columns_stay_hidden(clustered):
    chat = clustered.pending().chat
    clustered.hide(["chat", "judge"])
    sheets = mw.write_sheets(clustered, "w.xlsx", split=["a", "b", "c"])
    assert sum(chat[list(sheet.ids)].nunique() for sheet in sheets) == chat.nunique()
    for sheet in sheets:
        page = openpyxl.load_workbook(sheet.path).active
        header, *rows = page.values
        assert header == ("id", "the text", "guess", "ok")
        assert [row[:2] for row in rows] == [(n, f"=item {int(n)}\n  東京") for n in sheet.ids]
        assert page.data_validations.dataValidation[0].formula1 == '"0,1"'


def test_choices_are_the_declared_levels_or_else_the_known_ones(study):
    topics = ("$5 deals", "law, tax", "sport", 'the "arts"')
    assert questions_of(study) == [
        Question("ok", choices=(0, 1)),
        Question("topic", "text", topics),
    ]
    study.ledger.amend_gold(Gold("topic", "text", levels=("z", "a")))
    assert questions_of(study)[1] == Question("topic", "text", ("z", "a"), is_closed=True)


@pytest.mark.parametrize(
    ("kind", "proxy", "held", "family", "offered"),
    [
        ("text", ["yes", "no", "yes", "unsure"], [], None, ("yes", "no")),
        ("text", ["yes", "no"], ["FALSE", "TRUE"], None, ("TRUE", "FALSE")),
        ("text", ["a", "b", "?"], ["c"], None, ("a", "b", "c")),
        ("text", ["a", "b"], ["x", "y"] * 5, None, ("x", "y")),
        ("text", list(map(str, range(51))), [], None, ()),
        ("number", [0, 0.5, 1], [], "logit", (0, 0.5, 1)),
        ("number", [0.2, 0.7], [], "logit", (0, 1)),
        ("number", [1, 2, 4, 3], [5.0], None, (1, 2, 3, 4, 5)),
        ("number", [0, 1, 2, 3], [], "poisson", ()),
        ("number", [0.2, 0.7], [], "mean", ()),
        ("number", [0.2, 0.7], [0.0, 1.0] * 5, "mean", (0, 1)),
        ("number", [1, 2, 3], [2.5], None, ()),
    ],
)
def test_known_choices(kind, proxy, held, family, offered):
    need = need_of({"family": family or "ols", "formula": "y ~ 1" if family else "x ~ y"}, "y")
    expected = Expectation(Gold("y", kind), Proxy(pd.Series(proxy)), held, need)
    assert (_known_words if kind == "text" else _known_numbers)(expected) == offered
