import formulaic
import numpy as np
import pandas as pd
import pytest
from formulas.designs import design

import mwptd_jax as mw
from mwptd_jax import InputError
from mwptd_jax.formula_safety import check_formula

LETTERS = "abcdefghijklmnopqrst"


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + z",
        "y ~ 0 + x*z + x:g - z",
        "y ~ (x + z + g)**2",
        "y ~ g/x/z",
        "log(y) ~ np.log1p(x) + exp(-z) + log10(x) + I(x / np.log(2))",
        "y ~ `house price` + log(`house price`) + {`house price` / 1e20}",
        "y ~ I(x**2) + I(10**z) + I((x**2 + z**2)**0.5) + I(((x > 1) * x)**2)",
        "I(y > 1.5) ~ I((x > 1) & ~(z <= 2)) + I(g == 'a')",
        "y ~ C(g, contr.treatment(base='a')) + C(x > 1.5, contr.sum)",
        "y ~ C(g, Treatment('a'), levels=['a', 'b', \"O'Brien\"])",
        "y ~ center(x) + scale(log(z), ddof=0) + I(standardize(x)**2)",
        "y ~ poly(x, 3) + bs(z, df=5) + cr(x, df=4) + cc(z, knots=[1.3, 1.6])",
        "y ~ np.where(x > 1.5, z, 0) + np.clip(x, 1.1, 1.9) + np.power(x, 2)",
        "I(y - y.mean()) ~ I(x / np.std(x, ddof=1)) + I(z > z.quantile(0.9)) + I(x / x.max())",
        "y ~ I(x - x[g == 'a'].median()) + g.isin(['a']) + abs(z) + x.between(1, 1.5)",
        "y ~ .",
    ],
)
def test_ordinary_formulas_pass_and_do_evaluate(formula):
    values = np.random.default_rng(0).uniform(1, 2, (30, 4))
    data = pd.DataFrame(values, columns=["y", "x", "z", "house price"]).assign(g=["a", "b"] * 15)
    check_formula(formula, text_columns=["g"])
    assert len(formulaic.model_matrix(formula, data, context={}).rhs) == 30


@pytest.mark.parametrize(
    "term",
    [
        "__import__('os')",
        "open('file')",
        "np.load('file')",
        "np.lib.npyio.load('file')",
        "x.to_csv('file')",
        "I(x.__class__)",
        "I(__builtins__)",
        "I(x[0])",
        "np.mean(x, out=z)",
        "x.quantile(print(1))",
        "x.astype(str)",
        "I(x.dt.to_csv)",
        "I(g.max() * 10**9)",
        "I(Q('g') * 10**9)",
        "pd.read_csv('file')",
        "pd.cut(x, 10**9)",
        "{[v for v in x]}",
        "{(lambda: 1)()}",
        "{(w := x)}",
        "I(f'{x}')",
        "I(*x)",
        "`eval`('1')",
        "I(`eval`('1'))",
        "ｅｖａｌ('1')",
        "np.exp(x, z)",
        "np.exp(x, out=z)",
        "scale(x, _state=z)",
        "scale(x, **z)",
        "C(g, print)",
        "C(g, contr.sum(print(1)))",
        "C(g, contr.mro())",
        "C(g, levels=range(10**10))",
        "scale(g == '\"+str(1)+\"')",
        "I(9**9**9)",
        "I(I(9)**I(9)**I(9))",
        "I(9**(99**99 + 99**5 - 99**99))",
        "I(((np == np) + 8)**(99*99*99*99))",
        "I(((((np == np) + 8)**99)**99)**99)",
        "I(9**((np == np) * 10**9))",
        "np.power(10**30, np.abs(10**9))",
        "I(1 << 10**10)",
        "I('a' * 10**10)",
        "I(I('a') * 10**10)",
        "I('%999999999d' % x)",
        "I([1] * 10**10)",
        "I(g * 10**9)",
        "I(np.where(x > 0, g, g) * 10**9)",
        "poly(x, 10**9)",
        "poly(x, 1000000000)",
        "bs(x, df=1000000000)",
        "bs(bs(x, df=99), df=99)",
        "poly(x, 99):poly(z, 99):poly(y, 99)",
        "(a + b + c)**50",
        "a^999999999",
        f"({'+'.join(LETTERS)})**8",
        "*".join(LETTERS),
        ":".join(LETTERS),
        f"({'+'.join(LETTERS)})/x",
    ],
)
def test_code_and_bombs_are_refused_on_either_side(term):
    for formula in (f"y ~ {term}", f"{term} ~ x"):
        with pytest.raises(InputError, match="formula"):
            check_formula(formula, text_columns=["g"])


def test_dates_bins_and_offsets_can_be_stored():
    terms = ["C(day.dt.year)", "I((day - day.min()).dt.days)", "pd.cut(x, [-np.inf, 0, np.inf])"]
    formula = " + ".join(["y ~ offset(log(Q('a b')))", "I((x > 0).astype(int) * x)", *terms])
    check_formula(formula)
    data = pd.DataFrame({"y": 1.0, "a b": 2.0, "x": [-1, 1]})
    x = design(mw.ols(formula), data.assign(day=pd.to_datetime(["2023-12-30", "2024-01-02"])))[1]
    assert x.to_numpy().tolist() == [[1, 0, 0, 0, 0], [1, 1, 1, 3, 1]]


def test_checking_runs_nothing(tmp_path):
    marker = tmp_path / "ran"
    with pytest.raises(InputError, match="open"):
        check_formula(f"scale(open({str(marker)!r}, 'w')) ~ x")
    assert not marker.exists()


@pytest.mark.parametrize(
    "formula",
    ["", None, "y ~ (x", "y ~ x z", "y ~ I(x +)", "y ~ I(``)", "x+" * 20_000, f"I({'-' * 9000}x)"],
    ids=range(8),
)
def test_malformed_formulas_get_a_clear_error(formula):
    with pytest.raises(InputError, match="formula"):
        check_formula(formula)


def test_length_is_judged_by_columns_not_by_depth():
    wide = " + ".join(f"x{number}" for number in range(1200))
    check_formula(f"y ~ {wide}")
    with pytest.raises(InputError, match="expands"):
        check_formula(f"y ~ ({wide})**2")
