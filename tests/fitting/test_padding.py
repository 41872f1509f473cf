"""Rows that pad a table change no result, and let nearby sizes share a program."""

import numpy as np
import pytest
from made_up import PROXIES, labelled, population
from pandas.testing import assert_frame_equal

import mwptd_jax as mw
from mwptd_jax.preparation.problem import Problem

TABLE = population(700).eval("high = 1.0 * (z > 0)").eval("doubt = abs(x)")
TABLE = TABLE.assign(chance=1 / (1 + np.exp(-3 * TABLE.z_pred)))


def test_nearby_sizes_of_table_share_a_fits_program(compilations):
    model = mw.Model(lambda mean, row: mw.softplus(row["z"] - mean) + mean / 2, 0.0)
    mw.fit(model, labelled(population(1000)), PROXIES)
    compilations.clear()
    for rows, labels in ((800, 150), (1001, 201), (1300, 250)):
        assert (
            mw.fit(model, labelled(population(rows), labels=labels), PROXIES).diagnostics.units
            == rows
        )
    assert compilations == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "proxies", "design", "options"),
    [
        (mw.mean("high"), {"high": "chance"}, {}, {"population": "finite"}),
        (mw.mean("z"), PROXIES, {"rule": mw.Uniform(), "prior": "doubt", "exact": True}, {}),
    ],
)
def test_a_padded_simulation_is_the_plain_one(model, proxies, design, options, monkeypatch):
    def run():
        given = mw.Design(120, waves=2, pilot=0.5, **design)
        result = mw.simulate(
            model, TABLE, proxies, design=given, replications=3, interval="wald", **options
        )
        return result.replications

    padded = run()
    monkeypatch.setattr(Problem, "can_be_padded", False)
    assert_frame_equal(padded, run(), rtol=1e-6)
