"""The report, as its reader sees it."""

import html
import re
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from made_up_cohort import cohort
from made_up_evaluation import battles, ratings, with_labels
from made_up_study import CHEAP, DESIGN, FULL, MODEL, PROXIES, ROWS, measure, new_study

import mwptd_jax as mw
from mwptd_jax.results.report import plain
from mwptd_jax.results.report.markup import tag

JUDGED = pd.DataFrame({"ok": 1.0 * (FULL.z > -0.5), "judge": 1.0 * (FULL.z_pred > -0.3)})
PYTHON = re.compile(r"\bmw\.|\w\(\)|\w=(?:True|[\"\[])|\[T\.|\bC\(|`|\bnan\b|\bNone\b(?!:)")
slow = pytest.mark.slow


@pytest.fixture
def no_figures(monkeypatch):
    """As if matplotlib were missing, which also saves time."""
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)


def read(page):
    """The text of each section by its heading, and under "" what comes before them all."""

    def text(markup):
        bare = re.sub("<[^>]*>", " ", markup.replace("<wbr>", ""))
        return " ".join(html.unescape(bare).split())

    first, *rest = re.split("</?h2>", page.partition("</title>")[2])
    sections = {"": text(first)} | dict(zip(rest[::2], map(text, rest[1::2]), strict=True))
    assert not PYTHON.search(" ".join(sections.values()))
    sections["Methods"] = sections.pop("Methods, for specialists")
    return sections


def assert_says(text, *phrases):
    for phrase in phrases:
        assert phrase in text


def judge_fit(**options):
    data = JUDGED.assign(ok=JUDGED.ok[:300])
    return mw.fit(mw.mean("ok"), data, {"ok": "judge"}, **options)


def test_a_judges_report_states_the_share_and_the_saving():
    fit = judge_fit()
    page = fit.report()
    said, (lower, upper) = read(page), fit.conf_int().loc["ok"]
    saved = re.search(r"the proxy saved about (\d+) labels\.$", said[""])
    assert int(saved[1]) == pytest.approx(fit.labels_gained["ok"], rel=0.05)
    assert_says(
        said[""],
        "With labels for 300 of 2,000 rows, we estimate the share of rows with ok = 1 to be "
        f"{fit.params['ok']:.1%} (95% confidence interval {lower:.1%} to {upper:.1%})",
    )
    assert "p-value" not in page
    assert_says(
        said["What the proxy added"],
        f"{fit.labels_only.params['ok']:.4f}",
        f"{JUDGED.judge.mean():.4f}",
        "from the labelled rows alone",
        "if the proxy were taken for the truth",
    )
    agreeing = (JUDGED.ok == JUDGED.judge)[:300].mean()
    assert f"agree in about {agreeing:.0%}" in said["How well the proxy agrees with the labels"]
    assert page.count('src="data:image/png') == page.count("<img") == 2 and "http:" not in page
    assert_says(said["Methods"], "taken to be a simple random sample", "arXiv:2602.16933")


def test_without_matplotlib_the_agreement_is_a_table(no_figures):
    page = judge_fit().report(alpha=0.1)
    said = read(page)
    assert "<img" not in page and "has no figures" in said[""] and "95%" not in said[""]
    assert "Proxy 0 Proxy 1 Label 0" in said["How well the proxy agrees with the labels"]


def test_a_warning_comes_before_the_estimates(no_figures):
    said = read(replace(judge_fit(), warnings=('Few labels. Use interval="wald".',)).report())
    assert_says(said[""], "Do not rely on this before reading the warning", "Warning: Few labels.")


def test_only_an_earlier_report_is_overwritten(tmp_path, no_figures):
    fit, path, data = judge_fit(), tmp_path / "report.html", tmp_path / "data.csv"
    fit.report(path)
    assert fit.report(path, alpha=0.1) == path.read_text("utf-8")
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))  # as Windows writes it
    fit.report(path)
    for content in ("id,ok", '<!doctype html>\n<html lang="en">\n<h1>My home page</h1>'):
        data.write_text(content)
        with pytest.raises(mw.InputError, match="is not a report"):
            fit.report(data)
        assert data.read_text() == content
    with pytest.raises(mw.InputError, match="Cannot write"):
        fit.report(tmp_path / "nowhere" / "report.html")


def test_names_and_numbers_are_plain():
    names = ["C(region, levels=['a', 'b'])[T.b]", "np.log(`net pay`)", "x", "x:np.log(`net pay`)"]
    assert list(plain.terms(names).values()) == [
        "region = b",
        "log(net pay)",
        "x",
        "x × log(net pay)",
    ]
    assert list(plain.terms(["I(x)", "x"]).values()) == ["I(x)", "x"]
    shown = map(plain.number, [12345.678, 0.000123456, -0.0, np.inf, np.nan])
    assert list(shown) == ["12,346", "0.0001235", "0", "∞", "not available"]
    assert plain.rounded([0.2512, -0.0004, 0.5031], 0.5035) == ["0.25", "-0.0004", "0.50"]
    assert tag("b", "<i>", "long_" * 5) == f"<b>&lt;i&gt;{'long_<wbr>' * 5}</b>"


@slow
def test_a_proxy_that_is_noise_is_said_to_save_nothing(no_figures):
    data = JUDGED.assign(ok=JUDGED.ok[:300], judge=1.0 * (FULL.x > 0))
    said = read(mw.fit(mw.mean("ok"), data, {"ok": "judge"}).report())
    assert "saved no labels to speak of" in said[""]
    assert "nothing for a proxy to save" in read(mw.fit(mw.mean("ok"), JUDGED).report())[""]


@slow
def test_a_regression_study_lists_corrections_and_escapes_users_text():
    nasty = "<script>$x^$&"
    study = new_study(CHEAP.rename(columns={"x": nasty}), mw.ols(f"y ~ `{nasty}` + z"))
    first, second, *others = study.next_wave().index
    study.record(pd.DataFrame({"z": 1.25}, [first, second]))
    study.correct(pd.DataFrame({"z": 0.125}, [first]), "<img src=x>")
    study.declare_unmeasurable([second], "the wrong house", withdraw=True)
    study.record(FULL.loc[others, ["z"]])
    page = study.run(measure).to_html()
    said, fit = read(page), study.fit()
    assert "<script" not in page and "<img src=x" not in page and page.count("<img") == 5
    assert f"find {fit.params['z']:.2f} (95% confidence interval" in said[""]
    assert_says(said["Estimates"], nasty, "p-value", f"{fit.params['z']:.3f}")
    assert_says(
        re.sub(r"\d{4}-\d\d-\d\d", "DATE", said["Corrections"]),
        f"{first} 1.25 0.125 DATE <img src=x>",
        f"{second} 1.25 withdrawn DATE the wrong house",
    )
    drawn = study.waves.drawn
    assert_says(
        said["Methods"],
        f"We drew {drawn.sum()} units for gold-standard labelling in 3 waves ({drawn[1]}, ",
        "by independent draws",
        "within strata of z_pred",
        f"could not be obtained for 1 of {drawn.sum()} drawn rows",
        "missing completely at random",
    )


@slow
def test_an_interim_report_counts_an_earlier_sample_as_wave_one(no_figures):
    study = new_study(known=FULL[["z"]][::25], known_as="uniform")
    assert "We drew" not in read(study.to_html())["Methods"]
    said = read(study.run(measure).to_html(waves=2))
    assert_says(said[""], "Interim report", "after 2 of 4 waves")
    assert_says(said["Methods"], "80 units had been labelled before", "in 1 of 3 planned waves")
    assert "Wave 1 (earlier) 80 80 80" in said["How the labels were collected"]


@slow
def test_the_report_tells_the_whole_course_of_a_study(no_figures):
    def label(rows):
        return JUDGED.loc[rows.index, ["ok"]]

    design = replace(DESIGN, target=None, rule=mw.Uniform(), exact=True, stop_at_width=0.5)
    known = JUDGED[["ok"]][:30]
    study = new_study(JUDGED[["judge"]], mw.mean("ok"), {"ok": "judge"}, design, known=known)
    assert "is to stop" not in read(study.run(label).to_html())["Methods"]
    stop = "stopped after wave 1, as its 95% interval had narrowed to the planned width of 0.5."
    assert stop in read(study.to_html())["Methods"]
    study.extend(80, stop_at_width=0.01)
    study.declare_unmeasurable(study.next_wave().index[:3], "cut off")
    said, fit = read(study.run(label).to_html(sequential=True)), study.fit()
    course = [stop, "extended beyond wave 1 by 80", "ran out before the study could stop"]
    assert_says(
        said["How the labels were collected"],
        *course,
        "exactly its planned number",
        "Another 30 rows",
        "Wave 2 (extension) 80 80 77 3",
    )
    assert_says(
        said["Methods"], *course, "systematic sampling", "by choice", "Manski", "Lan-DeMets"
    )
    lower, upper = fit.conf_int(sequential=True).loc["ok"]
    worst = fit.worst_case.loc["ok"]
    assert "95% sequential confidence interval" in said[""]
    assert_says(
        said["Estimates"],
        f"{lower:.4f} to {upper:.4f}",
        f"{worst.lowest:.4f} to {worst.highest:.4f}",
    )


@slow
def test_a_finite_population_is_named(no_figures):
    said = read(judge_fit(population="finite").report())
    assert "finite population" in said["Methods"] and f"{ROWS:,} rows alone" in said["Keep in mind"]


@slow
def test_a_survey_with_strata_of_labels_and_a_model_of_ratios(no_figures):
    data = cohort().assign(z=lambda table: table.z.where(table.chosen))
    survey = mw.Survey(weights="survey_weight", strata="centre", psu="psu")
    fit = mw.fit(MODEL, data, PROXIES, strata="centre", survey=survey)
    fit = replace(fit, wording=mw.cox("x + z", "time", "event").wording())  # slow to compile
    fit = replace(fit, notes=())  # the page must not depend on how they are worded
    said, ratios = read(fit.report()), np.exp(fit.params)
    assert "we fit a Cox model of event, and find hazard ratios of" in said[""]
    assert f"x {ratios['x']:.3f} {np.exp(fit.conf_int().lower['x']):.3f}" in said["Hazard ratios"]
    assert_says(
        said["Methods"],
        "a survey sample, with weights survey_weight, 4 strata, 12 primary units (8 degrees of",
        "drawn in fixed numbers within 4 strata",
        "times the survey's weights",
        "primary units' totals",
    )


@slow
def test_a_leaderboard_opens_with_its_leader():
    model = mw.bradley_terry("win", "a", "b", reference="ant")
    page = mw.fit(model, with_labels(battles(), "win"), {"win": "judge"}).report()
    said = read(page)
    assert "we rank eel first of 5 competitors" in said[""] and "p-value" not in page
    assert_says(said["Ranks"], "eel 1 1", "cat 5")


@slow
@pytest.mark.filterwarnings("ignore:The labelled rows do not look")
def test_metrics_open_with_the_best_known(no_figures):
    data = with_labels(ratings(), "good")
    page = mw.fit(mw.classification("good", "guess"), data, {"good": "chance"}).report()
    assert_says(read(page)[""], "for accuracy", "for precision", "for recall;")
    assert "p-value" not in page


def test_the_methods_name_what_was_adjusted_for(no_figures):
    def methods(model):
        return read(replace(judge_fit(), wording=model.wording()).report())["Methods"]

    assert "the terms z, log(age) and z × sex" in methods(mw.ols("y ~ z + np.log(age) + z:C(sex)"))
    assert "the one term z, with time measured by t, stratified by g" in methods(
        mw.cox("z", "t", "died", strata="g")
    )
