"""Generated tables and formulas, in each frame library and any row order."""

import re

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from formulas.designs import design
from numpy.testing import assert_allclose

import mwptd_jax as mw

ROWS = 360
TIERS = ["low", "mid", "high"]
# For each column, terms as (ours, patsy's) or as both write them.
TERMS = {
    "x": ["x", "np.exp(x)", "center(x)", "standardize(x)", "I(x**2)", "bs(x, df=4)", "I(x > 0)"],
    "z": [
        *["z", "np.log(z)", "center(np.log(z))", "standardize(z)", "bs(z, df=5)"],
        *["I(z - z.mean())", "I(z / np.std(z))", "I(z > np.median(z))", "I(z > z.quantile(0.3))"],
        ("scale(z)", "standardize(z, ddof=1)"),
        "cr(z, df=3, constraints='center')",
    ],
    "g": [
        *["g", "C(g, Treatment('c'))", "C(g, Sum)", "C(g, Helmert)", "C(g, Diff)"],
        *["I(g == 'b')", "C(g, levels=['c', 'a', 'b'])", "I(g.map({'a': 1, 'b': 2, 'c': 4}))"],
    ],
    "tier": ["tier", "C(tier, Poly)", "C(tier, Diff)", "I(tier >= 'mid')", "I(tier.cat.codes)"],
    "k": ["k", "C(k)", "C(k, Treatment(3))", "C(k, Sum)"],
    "a": ["a", "C(a)", "I(a & b)", "I(a | ~b)", "I(a & (x > -1))"],
    "day": ["C(day)", "C(day.dt.month)", "I(day > '2024-02-10')"],
}


def table(rng):
    data = pd.DataFrame(
        {
            "x": rng.normal(size=ROWS),
            "z": rng.lognormal(1, 0.4, ROWS),
            "g": rng.choice(list("abc"), ROWS),
            "tier": pd.Categorical.from_codes(rng.integers(0, 3, ROWS), TIERS, ordered=True),
            "k": np.resize([1, 2, 3], ROWS),
            "a": rng.random(ROWS) < 0.6,
            "b": rng.random(ROWS) < 0.6,
            "day": pd.Timestamp("2024-01-25") + pd.to_timedelta(rng.integers(0, 3, ROWS) * 14, "D"),
        }
    )
    return data.assign(y=data.x + data.z + data.tier.cat.codes + rng.normal(size=ROWS))


def as_number(term):
    """A truth value is 0 or 1 here and in formulaic, but a category in patsy."""
    return f"I(1 * {term})" if term == "a" or set(term) & set("<>&|") or "==" in term else term


def formulas(rng):
    columns = list(rng.choice(list(TERMS), 3, replace=False))
    terms = [TERMS[name][rng.integers(len(TERMS[name]))] for name in columns]
    terms = [(term, as_number(term)) if isinstance(term, str) else term for term in terms]
    shape = rng.choice(["{} + {} + {}", "{} * {} + {}", "{0} + {0}:{1} + {2}"])
    outcome = rng.choice(["y", "center(y)", "I(y / y.std())"])
    return columns, *(f"{outcome} ~ {shape.format(*side)}" for side in zip(*terms, strict=True))


def in_library(data, library):
    if library == "polars":
        return pl.from_pandas(data).cast({"tier": pl.Enum(TIERS), "day": pl.Date})
    if library == "arrow":
        return pa.Table.from_pandas(data, preserve_index=False)
    return {name: data[name] for name in data} if library == "dict" else data


def names_as_ours(names):
    return [
        name.replace("C(a)[T.True]", "C(a)[T.1]").replace("C(a)[True]", "C(a)[1]") for name in names
    ]


def case(seed):
    rng = np.random.default_rng(seed)
    data, (columns, ours, theirs) = table(rng), formulas(rng)
    library = ["pandas", "polars", "arrow", "dict"][seed % 4]
    order = rng.permutation(ROWS) if seed % 3 else np.argsort(data[columns[0]], kind="stable")
    return data, data.iloc[order], columns, ours, theirs, library


@pytest.mark.parametrize("seed", range(120))
def test_the_fit_to_a_whole_table_is_that_of_statsmodels(seed):
    data, reordered, columns, ours, theirs, library = case(seed)
    # Whether a column is gold, and what its proxy says, must make no difference.
    reordered = reordered.assign(guess=np.roll(reordered[columns[0]], 1), y_guess=7.0)
    proxies = {columns[0]: "guess", "y": "y_guess"} if seed % 5 else None
    y, x = design(mw.ols(ours), in_library(reordered, library), proxies)
    right = smf.ols(theirs, data).fit(cov_type="HC0")
    assert x.shape[1] == len(right.params), ours
    params = np.linalg.lstsq(x, y)[0]
    assert_allclose(x @ params, right.fittedvalues[reordered.index], atol=1e-8)
    # Where a contrast has to span the intercept, patsy adds a mean and formulaic uses indicators.
    if not re.search(r"(Sum|Diff|Helmert|Poly)\):", ours):
        tolerance = 1e-6 * np.abs(params).max()
        assert_allclose(np.sort(params), np.sort(right.params), atol=tolerance, err_msg=ours)


@pytest.mark.parametrize("seed", range(120, 160))
def test_names_and_columns_are_those_of_formulaic(seed):
    _, reordered, _, ours, _, library = case(seed)
    right = formulaic.model_matrix(ours, reordered, context={}).rhs
    x = design(mw.ols(ours), in_library(reordered, library))[1]
    assert list(x.columns) == names_as_ours(right.columns)
    assert_allclose(x, right.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize("seed", range(160, 200))
def test_with_few_labels_no_proxy_or_filler_enters_the_design(seed):
    _, data, columns, ours, _, library = case(seed)
    gold, rng = [*columns, "b", "x", "y"], np.random.default_rng(seed)
    gold, kept = list(dict.fromkeys(gold)), rng.random(ROWS) < 0.5
    sample = data.assign(**{f"{name}_guess": np.roll(data[name], 1) for name in gold})
    sample = sample.astype({"a": "boolean", "b": "boolean"})
    sample = sample.assign(**{name: sample[name].where(kept) for name in gold})
    proxies = {name: f"{name}_guess" for name in gold} if seed % 5 else None
    y, x = design(mw.ols(ours), in_library(sample, library), proxies)
    right = formulaic.model_matrix(ours, data[kept], context={})
    assert list(x.columns) == names_as_ours(right.rhs.columns)
    assert_allclose(
        np.c_[y, x], np.c_[right.lhs, right.rhs.to_numpy(float)], atol=1e-10, err_msg=ours
    )


@pytest.mark.parametrize("seed", [2, 5])
def test_estimates_and_errors_are_those_of_statsmodels(seed):
    data, reordered, _, ours, theirs, library = case(seed)
    fit = mw.fit(mw.ols(ours), in_library(reordered, library))
    right = smf.ols(theirs, data).fit(cov_type="HC0")
    assert_allclose(np.sort(fit.params), np.sort(right.params), rtol=1e-7)
    assert_allclose(np.sort(fit.bse), np.sort(right.bse), rtol=1e-7)
