"""A user's pair of words, from the sheet to the report."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mwptd_jax.study import StudyLabels
from mwptd_jax.study.gold_columns import words_for

JUDGE = np.arange(400) % 5 < 3
TRUTH = JUDGE ^ (np.random.default_rng(0).random(400) < 0.15)
INIT = "init s.mwptd d.csv --id id --model mean --formula y --proxy y=p --budget 80 --waves 1"


def write(judge):
    columns = {"id": range(400), "p": np.where(JUDGE, *judge), "segment": ["eu", "us"] * 200}
    pd.DataFrame(columns).to_csv("d.csv", index=False)


@pytest.mark.parametrize("words", [["pass", "fail"], ["Yes", "No"]])
def test_a_study_keeps_the_words_of_its_levels(mwptd, words):
    write((0.8, 0.3))
    mwptd(INIT)
    command = f"{INIT} --levels y={','.join(words)}"
    assert "replace it with --overwrite" in mwptd(command, code=2).err
    mwptd(f"{command} --overwrite")
    study = StudyLabels.open("s.mwptd")
    assert words_for(study.ledger, *study.ledger.gold, None) == {1: words[0], 0: words[1]}


def test_pass_and_fail_work_from_sheet_to_report(mwptd):
    write(("pass", "fail"))
    mwptd(f"{INIT} --exact")
    mwptd("next s.mwptd -o w.csv")
    sheet = pd.read_csv("w.csv")
    sheet.assign(y=np.where(TRUTH[sheet.id], "pass", "fail")).to_csv("w.csv", index=False)
    mwptd("record s.mwptd w.csv")
    found = mwptd("report s.mwptd --html r.html --json").json
    assert found["diagnostics"]["control"] == "proxy"
    assert found["proxy_only"]["y"] == pytest.approx(0.6)
    assert "share of rows with y = pass" in Path("r.html").read_text("utf-8")
    formula = "--formula \"I(y == 'fail') ~ 1\" --html r.html"
    failed = mwptd(f"report s.mwptd {formula} --json").json["params"]["Intercept"]
    assert failed == pytest.approx(1 - found["params"]["y"])
    ranked = mwptd("report s.mwptd --by segment --sequential --ranks").out
    assert "by='segment'" in ranked and "for all ranks and waves at once" in ranked
