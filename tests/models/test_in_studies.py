"""Each built-in model in a stored study, and through the command."""

import json
import shlex

import pandas as pd
import pytest
from internals import model_of_flags
from made_up_cohort import cohort, jackknifed
from made_up_evaluation import GRADES, battles, ratings

import mwptd_jax as mw
from mwptd_jax.catalogue import call_of
from mwptd_jax.cli import main
from mwptd_jax.models.stored import check_spec, from_spec

TABLE = ratings().astype({"judge": str, "answer": str})
DESIGN = mw.Design(100, waves=1, rule=mw.Uniform())
FLAGS = {
    '--model ologit --formula "y ~ x"': mw.ologit("y ~ x"),
    "--model mean --formula y --by g": mw.mean("y", by="g"),
    "--model quantile --formula y --q 0.9 --by g": mw.quantile("y", 0.9, by="g"),
    '--model logit --formula "y ~ x" --firth': mw.logit("y ~ x", firth=True),
    "--model cox --formula x --time t --event d --hazard-strata s": mw.cox("x", "t", "d", "s"),
    "--model cox --formula x --time t --event d --entry e": mw.cox("x", "t", "d", entry="e"),
    "--model classification --truth t --predicted p --positive ham": (
        mw.classification("t", "p", "ham")
    ),
    "--model classification --truth t --predicted p --kappa linear": (
        mw.classification("t", "p", kappa="linear")
    ),
    "--model auc --truth t --score s --positive spam": mw.auc("t", "s", "spam"),
    "--model bradley-terry --win w --a l --b r --controls x+z": (
        mw.bradley_terry("w", "l", "r", controls="x+z")
    ),
    "--model bradley-terry --win w --a l --b r --reference 7": mw.bradley_terry("w", "l", "r", 7),
}


def from_flags(flags):
    return model_of_flags(flags)


@pytest.mark.parametrize("flags", FLAGS)
def test_flags_and_stored_names_give_the_same_model(flags):
    model = FLAGS[flags]
    spec = json.loads(json.dumps(model.spec()))
    check_spec(spec, [])
    assert from_flags(flags) == model == from_spec(spec)
    assert call_of(spec).startswith(repr(model).partition("(")[0])
    assert "custom" not in model.wording().subject


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model cox --formula x --time t", "needs --event"),
        ("--truth t --predicted p", "goes with --model classification"),
        ('--model mean --formula "y ~ g"', "add --by g"),
        ("--model cox --formula \"I(open('f'))\" --time t --event d", "cannot be kept in a study"),
        ("--model bradley-terry --win w --a l --b r --controls \"I(open('f'))\"", "cannot be kept"),
    ],
)
def test_flags_that_do_not_fit_are_named(flags, message):
    with pytest.raises(mw.InputError, match=message):
        from_flags(flags)


def test_a_stored_model_of_another_version_is_refused():
    with pytest.raises(mw.InputError, match="knows no model"):
        from_spec(mw.classification("t", "p").spec() | {"average": "micro"})


@pytest.mark.parametrize(
    ("model", "proxies", "good", "bad", "message"),
    [
        (mw.cox("x", "z", "d"), {"d": "chance"}, "yes", 0.5, "only 0 and 1.*event of a Cox"),
        (mw.cox("x", "t", "good"), {"t": "z"}, 2.5, -1, "time of a Cox model, from 0"),
        (mw.classification("t", "guess"), {"t": "chance"}, 1, 0.5, "class of a row"),
    ],
)
def test_labels_must_suit_the_model(model, proxies, good, bad, message):
    study = mw.Study(model, TABLE, proxies, design=DESIGN)
    first, second = study.next_wave().index[:2]
    study.record(pd.Series({first: good}))
    with pytest.raises(mw.InputError, match=message):
        study.record(pd.Series({second: bad}))


def test_a_proxy_in_words_makes_a_mean_one_of_classes():
    study = mw.Study(mw.mean("tone"), TABLE, {"tone": "judge"}, design=DESIGN)
    study.record(TABLE.grade.astype(str)[study.next_wave().index].rename("tone"))
    assert set(study.labelled_data().tone.dropna()) == set(GRADES)


def test_an_ordered_study_needs_the_order_of_its_words():
    options = {"proxies": {"level": "judge"}, "design": DESIGN}
    study = mw.Study(mw.ologit("level ~ x"), TABLE, **options)  # its labels might be numbers
    words = TABLE.grade.astype(str)[study.next_wave().index].rename("level")
    with pytest.raises(mw.InputError, match="has words"):
        study.record(words)
    study.declare_levels({"level": GRADES})
    study.record(words)
    assert list(study.labelled_data().level.cat.categories) == GRADES
    study = mw.Study(mw.ologit("level ~ x"), TABLE, levels={"level": GRADES}, **options)
    assert study.settings.parameters == ["x", "low/mid", "mid/high"]


def test_a_leaderboard_by_command(tmp_path, monkeypatch, capsys):
    def run(command, code=0):
        assert main(shlex.split(command)) == code
        return "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    table = battles().rename_axis("id")
    table.drop(columns="win").to_csv("battles.csv")
    model = "--model bradley_terry --win win --a a --b b --reference cat --proxy win=judge"
    assert "bradley_terry('win', 'a', 'b')" in run(
        f"init s.mwptd battles.csv --id id {model} --budget 200 --waves 1 --rule uniform"
    )
    run("next s.mwptd -o wave.csv")
    sheet = pd.read_csv("wave.csv")
    sheet.assign(win=0.7).to_csv("wave.csv", index=False)
    assert "only 0, 0.5, 1" in run("record s.mwptd wave.csv", code=2)
    sheet.assign(win=table.win[sheet.id].to_numpy()).to_csv("wave.csv", index=False)
    run("record s.mwptd wave.csv")
    ranks = json.loads(run("report s.mwptd --ranks --json"))["ranks"]
    assert list(ranks)[::4] == ["eel", "cat"] and ranks["cat"]["upper"] == 5
    assert "no marginal effects" in run("report s.mwptd --margins", code=2)


def test_a_leaderboards_study_takes_clusters_and_controls(tmp_path):
    table = battles().drop(columns="win").assign(prompt=lambda t: t.index // 2, gap=TABLE.x)
    model = mw.bradley_terry("win", "a", "b", "cat", controls="gap")
    mw.Study(model, table, {"win": "judge"}, design=DESIGN, cluster="prompt", path=tmp_path / "s")
    study = mw.Study.load(tmp_path / "s")
    assert study.model == model and study.settings.parameters[-2:] == ["eel", "gap"]


def test_a_command_stores_replicates_by_their_pattern(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, survey = jackknifed(cohort())
    table.drop(columns="z").to_csv("survey.csv", index=False)
    start = "survey.csv --proxy z=z_pred --budget 100 --survey-weights survey_weight"
    replicates = f"--replicates 'r??' --replicate-scale {2 / 3}"
    assert main(shlex.split(f"init a.mwptd {start} {replicates}")) == 0
    assert main(shlex.split("init b.mwptd survey.csv --like a.mwptd")) == 0
    assert mw.Study.load("a.mwptd").survey == survey == mw.Study.load("b.mwptd").survey
    assert (
        main(shlex.split(f"init c.mwptd {start} --survey-strata centre --survey-strata psu")) == 0
    )
    assert mw.Study.load("c.mwptd").survey == mw.Survey("survey_weight", ["centre", "psu"])


def test_a_study_of_late_entry_can_begin_with_no_time_of_exit():
    table = cohort().eval("entry = entry + 50").drop(columns="time")
    model = mw.cox("x + z", "time", "event", entry="entry")
    study = mw.Study(model, table, expensive=["time"], design=DESIGN)
    assert study.settings.parameters == ["x", "z"]


def test_a_model_without_the_newer_options_is_stored_as_before():
    models = mw.cox("x", "t", "d"), mw.classification("t", "p"), mw.bradley_terry("w", "a", "b")
    assert [list(model.spec())[1:] for model in models] == [
        ["formula", "option", "time", "strata"],
        ["truth", "predicted", "positive"],
        ["win", "a", "b", "reference"],
    ]
