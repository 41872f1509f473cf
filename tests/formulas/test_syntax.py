"""Other packages' syntax works, or gets the text to write."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from formulas.designs import design
from made_up import population
from numpy.testing import assert_allclose

import mwptd_jax as mw
from mwptd_jax.cli import main

DATA = population().assign(firm=np.arange(2000) % 7, year=np.arange(2000) % 3)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ .", "Name the terms"),
        ("y ~ . - g", "Name the terms"),
        ("y ~ x | firm", '"y ~ x + C(firm)"'),
        ("y ~ x | firm^year + g", '"y ~ x + C(firm):C(year) + C(g)"'),
        ("y ~ 1 | firm | x ~ z", "Instrumental"),
        ("y ~ 1 + [x ~ z]", "Instrumental"),
        ("y ~ (x = z)", "Instrumental"),
        ("y ~ x + (1|g)", 'C(g) for fixed effects, or leave the term out and pass cluster="g"'),
        ("y ~ (1 + x || g)", "x * C(g)"),
        ("y ~ factor(g)", "C(g)"),
        ("y ~ as.factor(firm)", "C(firm)"),
        ("y ~ relevel(g, ref='b')", "C(g, contr.treatment("),
        ("y ~ i.g", "C(g)"),
        ("y ~ ib3.firm", "C(firm, contr.treatment(3))"),
        ("y ~ i.g##c.x", '"y ~ C(g)*x"'),
        ("y ~ year.dt.month", "I(year.dt.month)"),
        ("y ~ L.x", "lag"),
        ("y ~ x + EntityEffects", "C(firm)"),
        ("y ~ x + cluster(firm)", 'cluster="firm"'),
        ("cbind(count, 9 - count) ~ x", "I(s / (s + f))"),
        ("Surv(y, binary) ~ x", "mw.cox("),
        ("y ~ s(x)", "cr(x, df=4"),
        ("y ~ sqrt(count)", "np.sqrt(count)"),
        ("y ~ I(z - mean(z))", "np.mean(z)"),
        ("y ~ ifelse(x > 0, 1, 0)", "np.where(x > 0, 1, 0)"),
        ("y ~ I(x^2)", "I(x ** 2)"),
        ("y ~ poly(x, 2, raw=TRUE)", "Write True"),
        ("y ~ I(g %in% c('a', 'b'))", "isin"),
        ("y ~ I(x > 0 && z > 0)", "(x > 0) & "),
        ("y ~ I(x > 0 and z > 0)", "(x > 0) & "),
        ("y ~ I(x > 0 & z > 0)", "in brackets"),
        ("y ~ centre(x)", "Did you mean 'center'"),
        ("y + z ~ x", "one outcome"),
        ("y ~ x:offset(z)", "no coefficient"),
    ],
)
def test_foreign_syntax_gets_what_to_write(formula, advice):
    with pytest.raises(mw.InputError, match=re.escape(advice)):
        design(mw.ols(formula), DATA)


def test_names_and_texts_may_look_like_foreign_syntax():
    data = DATA.assign(**{"i.g": DATA.x, "a | #b.": DATA.z, "C": DATA.g, "judge.score": DATA.y})
    formula = "y ~ i.g + `a | #b.` + C(C) + abs(judge.score) + I(g != '(1|`g`) !') + I(x * .5)"
    x = design(mw.ols(formula), data)[1]
    columns = [DATA.x, DATA.z, DATA.g == "b", DATA.g == "c", DATA.y.abs(), x.Intercept, DATA.x / 2]
    assert_allclose(x.iloc[:, 1:], np.transpose(columns).astype(float))


def test_a_bare_power_is_pointed_out():
    with pytest.warns(mw.MwptdWarning, match=re.escape("Write I(x**2)")):
        mw.ols("y ~ x + x^2")
    mw.ols("y ~ (x + z)^2 + I(x**2) + np.exp(z**2)")


def test_an_offset_equals_that_of_statsmodels():
    ours = mw.fit(mw.poisson("count ~ x + offset(log(1 + firm))"), DATA)
    right = smf.poisson("count ~ x", DATA, exposure=1 + DATA.firm).fit(cov_type="HC0", disp=0)
    assert_allclose([ours.params, ours.bse], [right.params, right.bse], rtol=1e-7)


@pytest.mark.parametrize(
    "cluster",
    [["firm", "year"], "firm + year", "~firm+year", DATA[["firm", "year"]], [DATA.firm, DATA.year]],
    ids=range(5),
)
def test_two_way_clusters_get_the_way_out(cluster):
    with pytest.raises(mw.InputError, match=r"Two-way.*C\(year\)"):
        mw.fit(mw.ols("y ~ x"), DATA, cluster=cluster)


def test_the_command_does_not_keep_the_last_of_two_clusters(capsys):
    status = main(
        ["fit", "data.csv", "--formula", "y ~ x", "--cluster", "firm", "--cluster", "year"]
    )
    assert status != 0 and "Two-way" in capsys.readouterr().err
