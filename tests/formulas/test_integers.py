"""Integers keep their digits in a formula, and their arithmetic does not overflow."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from formulas.designs import design
from numpy.testing import assert_allclose

import mwptd_jax as mw

COUNTY = np.resize([1001, 10001, 48201], 30)
DATA = pd.DataFrame({"county": COUNTY, "y": np.arange(30.0)})


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, lambda d: d.to_dict("list")])
@pytest.mark.parametrize(
    "state",
    [
        "county.astype(str).str.zfill(5).str[:2]",
        "county.astype('string').str[:-3]",
        "county.map('{:05d}'.format).str[:2]",
        "(county // 1000).apply(str)",
    ],
)
def test_integers_are_spelt_without_decimals(state, library):
    found, _ = design(mw.ols(f"I({state}.astype(int)) ~ 1"), library(DATA))
    assert_allclose(found, COUNTY // 1000)


def test_a_gold_columns_gaps_add_no_decimals():
    data = DATA.assign(county=DATA.county.where(DATA.y < 12))
    found, _ = design(mw.ols("I(county.astype(str).str.len()) ~ 1"), data)
    assert_allclose(found, [4, 5, 5] * 4)


def test_powers_do_not_overflow_and_long_ids_keep_their_last_digit():
    assert_allclose(design(mw.ols("I(county ** 5) ~ 1"), DATA)[0], COUNTY.astype(float) ** 5)
    ids = DATA.assign(county=COUNTY + 10**18)
    assert_allclose(design(mw.ols("I(county % 10) ~ 1"), ids)[0], 1)
