"""Plots, and display in a notebook."""

import matplotlib
import pytest
from made_up_study import CHEAP, FULL, MODEL, PROXIES, measure, new_study
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mwptd_jax as mw
from mwptd_jax.results.plots import wrapped

matplotlib.use("agg")
NASTY = "<script>$x^$&"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def study():
    return new_study(CHEAP.rename(columns={"x": NASTY}), mw.ols(f"y ~ `{NASTY}` + z")).run(measure)


def test_a_long_name_is_wrapped_and_keeps_its_end():
    assert wrapped("net_pay after tax", 10) == "net_pay\nafter tax"
    lines = wrapped("a_very_long_name_" * 9 + "2024", 20, 3).split("\n")
    assert len(lines) == 3 and max(map(len, lines)) <= 20 and lines[-1].endswith("2024")


def test_plots_show_the_fits_numbers(study):
    result = study.fit()
    interval = result.conf_int().loc["z"]
    assert_allclose(result.plot().axes[2].lines[0].get_xdata(), interval)
    assert_allclose(study.plot_widths().axes[2].lines[1].get_ydata()[-1], interval.diff().upper)
    bars = study.plot_weights().axes[1].patches
    assert sum(bar.get_height() for bar in bars) == result.diagnostics.labels
    assert "<table" in result._repr_html_() and NASTY not in result._repr_html_()


def test_the_agreement_plot_has_every_label(study):
    labelled = study.labelled_data().query("weight > 0")
    figure = study.fit().plot_agreement()
    assert_allclose(figure.axes[0].collections[0].get_offsets(), labelled[["z_pred", "z"]])
    with pytest.raises(mw.InputError, match="no proxy"):
        mw.fit(mw.mean("z"), FULL).plot_agreement()


def test_a_simulations_plot_shows_its_coverage():
    design = mw.Design(200, waves=1, rule=mw.Uniform())
    result = mw.simulate(MODEL, FULL, PROXIES, design=design, replications=8)
    coverage, _, normality = result.plot().axes
    assert_allclose(coverage.lines[0].get_xdata().astype(float), result.summary().coverage)
    assert "Shapiro-Wilk" in normality.get_title() and "<table" in result._repr_html_()
