"""Plots, notebook display, the HTML report, and `mwptd plan`."""

import json
from functools import cache

import matplotlib
import pytest
from made_up import PROXIES, labelled, population
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mwptd_jax as mw
from mwptd_jax.cli import main

matplotlib.use("agg")
NASTY = "<script>$x^$&"
TABLE = population()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    design = mw.Design(240, waves=2, pilot=0.5, target="z", rule=mw.Stratified({"z_pred": 3}))
    table, path = TABLE.rename(columns={"x": NASTY}), tmp_path_factory.mktemp("study") / "s.mwptd"
    study = mw.Study(mw.ols(f"y ~ `{NASTY}` + z"), table, PROXIES, design=design, path=path)
    study.declare_unmeasurable(study.next_wave().index[0], "<img src=x>")
    return study.run(lambda rows: table.loc[rows.index, ["z"]])


def test_the_page_is_self_contained_and_escapes_users_text(study, tmp_path, capsys):
    path = tmp_path / "report.html"
    assert main(["report", str(study.path), "--html", str(path)]) == 0
    page = path.read_text(encoding="utf-8")
    assert "<script" not in page and "<img src=x" not in page and "&lt;script&gt;" in page
    assert page.count('src="data:image/png') == page.count("<img") == 3 and "http:" not in page
    assert f"{study.fit().params['z']:.4g}" in page and "arXiv:2602.16933" in page
    assert f"collected for {study.status().labelled} of them in 2 waves" in page
    before = study.path.read_bytes()
    assert main(["report", str(study.path), "--html", str(study.path)]) == 2
    assert study.path.read_bytes() == before


def test_plots_show_the_fits_numbers(study):
    result = study.fit()
    interval = result.conf_int().loc["z"]
    assert_allclose(result.plot().axes[2].lines[0].get_xdata(), interval)
    assert_allclose(study.plot_widths().axes[2].lines[1].get_ydata()[-1], interval.diff().upper)
    bars = study.plot_weights().axes[1].patches
    assert sum(bar.get_height() for bar in bars) == result.diagnostics.labels
    assert "<table" in result._repr_html_() and NASTY not in result._repr_html_()


@cache
def simulation():
    design = mw.Design(200, waves=1, rule=mw.Uniform())
    return mw.simulate(mw.mean("z"), TABLE, PROXIES, design=design, replications=100)


def test_simulation_plot():
    coverage, _, normality = simulation().plot().axes
    assert_allclose(coverage.lines[0].get_xdata()[0], simulation().summary().coverage)
    assert "Shapiro-Wilk" in normality.get_title() and "<table" in simulation()._repr_html_()


def test_plan_command_on_a_study_and_on_a_table(study, tmp_path, capsys):
    expected = mw.plan(study)
    assert main(["plan", str(study.path), "--width", "0.3", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["budget"]["adaptive"] == expected.budget_for(0.3)
    assert expected.plot().axes[0].lines[2].get_ydata()[0] == expected.floor

    path, pilot = tmp_path / "pilot.csv", labelled(TABLE)
    pilot.to_csv(path, index=False)
    words = ["plan", str(path), "--formula", "y ~ x + z", "--proxy", "z=z_pred", "--json"]
    assert main(words) == 2 and "--target" in capsys.readouterr().err
    assert main([*words, "--target", "z", "--budgets", "500"]) == 0
    width = mw.plan(mw.ols("y ~ x + z"), pilot, PROXIES, target="z").width(500)
    assert_allclose(json.loads(capsys.readouterr().out)["curve"][0]["adaptive_width"], width)
