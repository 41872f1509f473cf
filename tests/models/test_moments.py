"""More equations than parameters."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from internals import problem_of
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import LinearIVGMM

import mwptd_jax as mw

ROWS, LINE = 2000, {"a": 0.0, "b": 0.0}


def instrumented():
    u, v, confounder, noise = np.random.default_rng(0).normal(size=(4, ROWS))
    x = u + v / 2 + confounder
    return pd.DataFrame(
        {"u": u, "v": v, "x": x, "y": 1 + 2 * x + confounder + noise * (1 + abs(u))}
    )


def psi(theta, row):
    residual = row["y"] - theta["a"] - theta["b"] * row["x"]
    return residual * jnp.array([1, row["u"], row["v"], row["u"] * row["v"]])


TABLE, MODEL = instrumented(), mw.Model.from_equations(psi, LINE)
TERMS = np.c_[np.ones(ROWS), TABLE.x]
INSTRUMENTS = np.c_[np.ones(ROWS), TABLE.u, TABLE.v, TABLE.u * TABLE.v]


def two_steps(y, weights):
    """The closed form of linear GMM, and Hansen's J."""
    slope, level = (INSTRUMENTS.T * weights) @ TERMS, (INSTRUMENTS.T * weights) @ y
    equations = INSTRUMENTS.T * (y - TERMS @ np.linalg.lstsq(slope, level)[0])
    matrix = np.linalg.inv((equations * weights) @ equations.T)
    params = np.linalg.solve(slope.T @ matrix @ slope, slope.T @ matrix @ level)
    return params, (level - slope @ params) @ matrix @ (level - slope @ params)


def test_equals_statsmodels_two_steps():
    fit = mw.fit(MODEL, TABLE)
    theirs = LinearIVGMM(TABLE.y.to_numpy(), TERMS, INSTRUMENTS).fit(
        np.zeros(2), maxiter=2, inv_weights=np.eye(4), wargs={"centered": False}
    )
    assert_allclose(fit.params, theirs.params, 1e-9)
    assert_allclose(fit.overidentification, np.array(theirs.jtest())[[0, 2, 1]], 1e-7)
    # Theirs take the weighting matrix as known, and its error is of this order.
    assert_allclose(fit.bse, theirs.bse, 2 / np.sqrt(ROWS))
    assert fit.to_dict()["overidentification"]["df"] == 2 and "Hansen" in fit.report()


def test_a_false_equation_is_warned_of_and_the_variance_is_still_the_jackknifes():
    y = (TABLE.y + TABLE.v).to_numpy()
    with pytest.warns(mw.MwptdWarning, match="contradict the equations"):
        fit = mw.fit(MODEL, TABLE.assign(y=y))
    params, statistic = two_steps(y, np.ones(ROWS))
    moved = np.array([two_steps(y, 1 + step)[0] for step in 1e-4 * np.eye(ROWS)])
    influences = (moved - params) / 1e-4
    assert_allclose([*fit.params, fit.overidentification.statistic], [*params, statistic], 1e-8)
    assert_allclose(fit.cov_params(), influences.T @ influences, 1e-5, 1e-8)


def test_an_equation_that_repeats_others_is_named(x64):
    with pytest.raises(mw.InputError, match="equation 3 of 4 is always zero or a combination"):
        problem_of(MODEL, TABLE.assign(v=1 - 2 * TABLE.u))
