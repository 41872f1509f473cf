"""Week after week: the change, subgroups, the gate and the table."""

import re
import shlex
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from made_up_team import LOG, judged
from numpy.testing import assert_allclose
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

import mwptd_jax as mw
from mwptd_jax.cli import main

pytestmark = pytest.mark.slow
NEXT = judged(1, (0.55, 0.55))
BY_MODEL = mw.mean("ok", by="model")


def finish(path, truth):
    return mw.Study.load(path).run(lambda rows: truth.loc[rows.index, ["ok"]])


@pytest.fixture(scope="module")
def two_weeks(begun, tmp_path_factory):
    with chdir(shutil.copytree(begun, tmp_path_factory.mktemp("weeks"), dirs_exist_ok=True)):
        NEXT.drop(columns="ok").to_csv("new.csv")
        for command in (
            "init a.mwptd log.csv --like s.mwptd --wave-budgets 100,100 --people a,b --twice 0.1",
            "init b.mwptd new.csv --like a.mwptd",
        ):
            assert main(shlex.split(command)) == 0
        finish("a.mwptd", LOG), finish("b.mwptd", NEXT)
        return Path.cwd()


@pytest.fixture
def weeks(two_weeks, mwptd):
    shutil.copytree(two_weeks, ".", dirs_exist_ok=True)
    return mw.Study.load("a.mwptd"), mw.Study.load("b.mwptd")


def test_like_copies_the_settings_the_question_and_the_team(weeks, mwptd):
    a, b = weeks
    assert vars(b.settings) == vars(a.settings) | {"seed": a.seed + 1}
    assert (b.question, b.team, b.hidden) == ("Is it <i>right</i>?", a.team, ["judge"])
    assert b.ledger.current_gold() == a.ledger.current_gold() and a.team.twice == 0.1
    before = Path("b.mwptd").read_bytes()
    mwptd("init b.mwptd new.csv --like a.mwptd")
    assert Path("b.mwptd").read_bytes() == before
    mwptd("init c.mwptd new.csv --like a.mwptd --seed 0 --by model --budget 60 --twice 0")
    c = mw.Study.load("c.mwptd")
    assert (c.seed, c.model, c.design.budget, c.team.twice) == (0, BY_MODEL, 60, 0)
    assert "like itself" in mwptd("init a.mwptd new.csv --like a.mwptd", code=2).err


def test_init_keeps_the_rows_that_meet_a_condition_and_so_does_the_next_week(mwptd):
    where = "model = 'prod' & (second > 0.5 | judge in ['fail'])"
    mwptd(f'init w.mwptd log.csv --like s.mwptd --where "{where}"')
    assert "Kept the" in mwptd("init x.mwptd log.csv --like w.mwptd").out
    expected = LOG.query("model == 'prod' and (second > 0.5 or judge == 'fail')").index
    for path in ("w.mwptd", "x.mwptd"):
        assert mw.Study.load(path).ledger.snapshot().table.index.equals(expected)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("model == prod", "needs quotes"),
        ("model == 'Prod'", "model has gpt-4, prod"),
        ("ok == 'pass'", "only labelled rows"),
        ("second > 'high'", "holds numbers"),
        ("model > 3", "holds text"),
        ("model ==", "Cannot read"),
        ("second.abs() > 1", "Unknown column"),
        ("second + 1 > 1", "cannot use"),
    ],
)
def test_a_bad_condition_is_refused_before_there_is_a_file(mwptd, where, message):
    assert message in mwptd(f'init w.mwptd log.csv --like s.mwptd --where "{where}"', code=2).err
    assert not Path("w.mwptd").exists()


def test_a_change_of_two_shares_has_newcombes_interval():
    def share(count):
        return mw.fit(mw.mean("y"), {"y": 1.0 * (np.arange(80) < count)})

    later, earlier = share(56), share(48)
    assert_allclose(later.conf_int().iloc[0], proportion_confint(56, 80, method="wilson"), 1e-4)
    change = later.minus(earlier)
    newcombe = confint_proportions_2indep(56, 80, 48, 80, method="newcomb")
    assert_allclose(change.conf_int().iloc[0], newcombe, rtol=1e-3)
    assert_allclose(change.bse, np.hypot(later.bse, earlier.bse))
    assert_allclose(change.test(change.conf_int(0.1).lower["y"]), 0.1, rtol=1e-5)
    assert_allclose(
        change.contrast({"y": -2}).conf_int().iloc[0], -2 * np.array(newcombe)[::-1], 1e-3
    )
    with pytest.raises(mw.InputError, match="Transform each fit"):
        change.transform(lambda p: p["y"] ** 2)
    with pytest.raises(mw.InputError, match="another fit"):
        later.minus(later)


def test_overall_groups_and_changes_go_in_one_table_and_one_page(weeks, mwptd):
    a, b = weeks
    data = mwptd("report b.mwptd --against a.mwptd --by model -o t.csv --html r.html --json").json
    table = pd.read_csv("t.csv", index_col="quantity")
    assert list(table.index) == ["Overall", "gpt-4", "prod"] and data["shared_rows"] == 0
    drawn = NEXT.model[list(b.ledger.drawn())].value_counts()
    assert table.rows.tolist() == [600, 300, 300]
    assert table.labelled.tolist() == [200, drawn["gpt-4"], drawn["prod"]]
    now, then = (pd.concat([s.fit().tidy(), s.fit(BY_MODEL).tidy()]) for s in (b, a))
    assert_allclose(table[["estimate", "lower", "upper"]], now[["estimate", "lower", "upper"]])
    assert_allclose(table.change, now.estimate - then.estimate)
    below = np.hypot(now.estimate - now.lower, then.upper - then.estimate)
    assert_allclose(table.change_lower, table.change - below.to_numpy())
    assert_allclose(table.proxy_only["Overall"], (NEXT.judge == "pass").mean())
    assert data["change"]["prod"]["lower"] == pytest.approx(table.change_lower["prod"])
    page = Path("r.html").read_text()
    assert "Overall and by group, beside the earlier study" in page and "<i>right" not in page
    assert not re.search(r"diagonal tuning|cross-fitted|Automatic\(", page)
    assert "does not show that labellers were blind" in page  # the labels came through Python

    assert "not such a table" in mwptd("report b.mwptd -o new.csv", code=2).err
    assert "itself" in mwptd("report b.mwptd --against b.mwptd", code=2).err
    with pytest.raises(mw.InputError, match="different models"):
        b.fit().minus(a.fit(BY_MODEL))


def test_shared_rows_are_told_of(weeks, mwptd):
    pd.concat([LOG[:150], NEXT[150:]]).drop(columns="ok").to_csv("both.csv")
    mwptd("init c.mwptd both.csv --like a.mwptd")
    finish("c.mwptd", pd.concat([LOG, NEXT]))
    assert "The two tables share 150 rows" in mwptd("report c.mwptd --against a.mwptd").out


def test_a_subgroup_keeps_its_weights(weeks, mwptd):
    a, _ = weeks
    data = mwptd("report a.mwptd --where \"model == 'prod'\" --json").json
    own = a.labelled_data().query("model == 'prod' and weight > 0")
    assert data["labels_only"]["ok"] == pytest.approx(np.average(own.ok, weights=own.weight))
    assert data["params"]["ok"] == pytest.approx(a.fit(BY_MODEL).params["prod"], abs=1e-6)
    assert "300 of 600 rows where model == 'prod'" in data["notes"][0]


def test_the_gate_is_one_sided_and_says_what_would_decide(weeks, mwptd):
    a, _ = weeks
    fit = a.fit()
    lower, upper = fit.conf_int(0.1).loc["ok"]
    for bound, code in [(lower - 1e-4, 0), (lower + 1e-4, 5), (upper - 1e-4, 5), (upper + 1e-4, 4)]:
        mwptd(f"report a.mwptd --require ok>={bound}", code)
    found = a.findings()
    assert found.require(f"{upper + 1e-4} >= ok") and not found.require(f"ok <= {upper - 1e-4}")
    # Showing that one of two is false takes half of alpha.
    assert found.require("ok >= 1%", f"ok >= {upper + 1e-4}").outcome == "undecided"
    assert found.require(f"ok >= {fit.params['ok'] - 0.001}").verdicts[0].labels_needed == np.inf


def test_the_labels_that_the_gate_asks_for_bring_its_bound_far_enough(weeks):
    a, _ = weeks
    fit = a.fit(population="finite")
    gap = 0.98 * (fit.params["ok"] - fit.conf_int(0.1).lower["ok"])
    requirement = f"ok >= {fit.params['ok'] - gap}"
    (before,) = a.findings(population="finite").require(requirement).verdicts
    a.extend(before.labels_needed)
    (after,) = finish("a.mwptd", LOG).findings(population="finite").require(requirement).verdicts
    assert after.sequential and not before.sequential
    # A width goes with the root of the judge's errors, of which about 20 had been met.
    assert after.estimate - after.lower == pytest.approx(gap, rel=2.5 / (2 * np.sqrt(20)))


def test_the_gate_takes_differences_and_changes(weeks, mwptd):
    a, b = weeks
    lower = a.fit(BY_MODEL).contrast({"gpt-4": 1, "prod": -1}).conf_int(0.1).lower.iloc[0]
    found = a.findings(BY_MODEL)
    assert found.require(f"gpt-4 - prod >= {lower - 1e-4}", "ok>0.5")
    assert not found.require(f"gpt-4>=prod{lower + 1e-4:+}")
    data = mwptd("report b.mwptd --against a.mwptd --require 'change(ok) >= -0.02' --json", 4).json
    upper = b.fit().minus(a.fit()).conf_int(0.1).upper["ok"]
    assert data["requirements"][0]["upper"] == pytest.approx(upper) and upper < -0.02
    for text, message in [
        ("gpt4 >= 0.5", "Did you mean 'gpt-4'"),
        ("prod = 0.5", "needs >= or <="),
        ("0.2 <= prod <= 0.9", "Cannot read"),
        ("prod - prod >= 0", "Cannot read"),
        ("prod >= 80", "tests nothing"),
        ("prod - ok >= 0", "mixes the overall"),
        ("change(ok) >= 0", "needs an earlier study"),
    ]:
        with pytest.raises(mw.InputError, match=message):
            found.require(text)
    error = mwptd("report b.mwptd --against a.mwptd --require ok>=-0.02", code=2).err
    assert "write change(ok)" in error


def test_the_gate_refuses_an_interim_fit_and_minds_the_rows_without_a_label(weeks, mwptd):
    a, _ = weeks
    assert "--sequential" in mwptd("report a.mwptd --waves 1 --require ok>=0.3", code=2).err
    data = mwptd("report a.mwptd --waves 1 --require ok>=0.3 --sequential --json").json
    spent = 0.8 * 0.05 * np.log1p((np.e - 1) / 2)  # at the first of two equal waves
    assert data["requirements"][0]["lower"] == pytest.approx(
        a.fit(waves=1).conf_int(2 * spent).lower["ok"], abs=1e-6
    )
    a.declare_unmeasurable(list(a.ledger.drawn())[::4], "cannot tell", withdraw=True)
    fit = a.fit()
    bound = (fit.worst_case.lowest["ok"] + fit.conf_int(0.1).lower["ok"]) / 2
    assert "Those alone could move" in mwptd(f"report a.mwptd --require ok>={bound}", code=5).out
    assert a.findings().require("ok >= 0.3")


def test_the_gate_never_passes_on_a_warned_interval(mwptd):
    study = mw.Study.load("s.mwptd")
    study.record(LOG.loc[study.pending().index[:5], ["ok"]])
    study.close_wave()
    with pytest.warns(mw.MwptdWarning):
        found = study.findings(waves=1)
    (verdict,) = found.require("ok <= 0.9999999", sequential=True).verdicts
    assert "The fit warns" in verdict.reason and found.table().warned.all()


def test_a_table_has_ratios_and_counts_in_every_format(weeks):
    a, _ = weeks
    model = mw.logit("ok ~ model")
    found, fit = a.findings(model), a.fit(model)
    row = found.table().loc["model = prod"]
    assert len(found.table()) == 1 and row.measure == "odds ratio"
    for stem, part in [("labels_only", fit.labels_only), ("estimate", fit)]:
        assert row[stem] == pytest.approx(np.exp(part.params.iloc[1]))
    (no_a, yes_a), (no_b, yes_b) = pd.crosstab(LOG.model, LOG.judge).to_numpy()
    assert row.proxy_only == pytest.approx(yes_b / no_b / (yes_a / no_a))
    assert row.labelled_events == (LOG.ok[list(a.ledger.drawn())] == "pass").sum()
    assert "events" not in row  # as the outcome is gold
    for path, heading in [("t.md", "| Odds ratio (95% interval)"), ("t.tex", r"(95\% interval)")]:
        found.write_table(path), found.write_table(path)
        text = Path(path).read_text()
        assert (
            heading in text and f"{row.estimate:.2f} ({row.lower:.2f} to {row.upper:.2f})" in text
        )
