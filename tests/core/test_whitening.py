"""Polynomials in calendar years, against the same model in centred years."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from internals import problem_of
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose

import mwptd_jax as mw

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
T, X = RNG.integers(-5, 6, 2000), RNG.normal(size=2000)
ETA = 0.03 * T**2 - 0.1 * T + 0.5 * X - 0.3
DATA = pd.DataFrame({"t": T, "year": T + 2020.0, "x": X, "y": ETA + RNG.normal(size=2000)})
DATA["count"], DATA["yes"] = RNG.poisson(np.exp(ETA)), 1 * (RNG.logistic(size=2000) < ETA)
DATA["guess"] = DATA.y + RNG.normal(0.3, 0.5, 2000)
PARTLY, PROXIES = DATA.assign(y=DATA.y[:500]), {"y": "guess"}
RAW, CENTRED = "year + I(year**2) + x", "t + I(t**2) + x"
CUBIC = "year + I(year**2) + I(year**3) + x"


def to_years(degree):
    """From the coefficients of centred powers and x, to those of the year's powers and x."""
    matrix = np.eye(degree + 2)
    for power in range(degree + 1):
        matrix[: power + 1, power] = (Polynomial([-2020, 1]) ** power).coef
    return matrix


def assert_same(fit, params, covariance, degree=2, tolerance=1e-5):
    matrix = np.kron(np.eye(len(params) // (degree + 2)), to_years(degree))
    errors = np.sqrt(np.diag(matrix @ np.asarray(covariance) @ matrix.T))
    assert_allclose(fit.bse, errors, rtol=tolerance)
    assert_allclose(fit.params / errors, matrix @ np.asarray(params) / errors, atol=tolerance)


def centred(outcome, family, degree=2, covariance="HC0"):
    terms = np.column_stack([np.vander(T, degree + 1, increasing=True), X])
    return family(DATA[outcome], terms).fit(cov_type=covariance, disp=0)


@pytest.mark.parametrize(
    ("model", "outcome", "family"), [(mw.ols, "y", sm.OLS), (mw.logit, "yes", sm.Logit)]
)
def test_a_cubic_in_years_matches_statsmodels(model, outcome, family):
    right = centred(outcome, family, 3)
    assert_same(mw.fit(model(f"{outcome} ~ {CUBIC}"), DATA), right.params, right.cov_params(), 3)


def test_a_custom_loss_with_a_bound_on_another_parameter():
    def loss(theta, row):
        eta = theta @ jnp.array([1, row["year"], row["year"] ** 2, row["x"]])
        return jnp.exp(eta) - row["count"] * eta

    model = mw.Model(loss, np.zeros(4), bounds={"theta[3]": (-2, 2)})
    right = centred("count", sm.Poisson)
    assert_same(mw.fit(model, DATA), right.params, right.cov_params())


def test_with_a_proxy_and_the_small_sample_correction():
    """The highest power's coefficient is the same in either form, and so is its tuning."""
    raw, plain = (
        mw.fit(mw.ols(f"y ~ {terms}"), PARTLY, PROXIES, small_sample=True)
        for terms in (CUBIC, "t + I(t**2) + I(t**3) + x")
    )
    assert_allclose(raw.tidy()[3:], plain.tidy()[3:], rtol=1e-4)
    assert_same(raw.proxy_only, plain.proxy_only.params, plain.proxy_only.cov_params(), 3)


def test_collinear_terms_are_still_named_and_the_years_are_not():
    with pytest.raises(mw.FitError, match=r"terms x, I\(2 \* x\) are collinear"):
        mw.fit(mw.ols(f"y ~ {RAW} + I(2 * x)"), DATA)
    design, unlabelled = mw.Design(300), DATA.drop(columns="y")
    with pytest.raises(mw.InputError, match=r"terms x, I\(2 \* x\) are collinear"):
        mw.Study(mw.ols(f"y ~ {RAW} + I(2 * x)"), unlabelled, PROXIES, design=design)
    assert len(mw.Study(mw.ols(f"y ~ {RAW}"), unlabelled, PROXIES, design=design).next_wave())


def test_a_contrast_that_rounding_spoils_brings_a_warning():
    def at_2020(terms, degree):
        fit = mw.fit(mw.ols(f"y ~ {terms}"), DATA)
        return fit.contrast({fit.params.index[k]: 2020.0**k for k in range(degree + 1)})

    assert_allclose(at_2020(RAW, 2).bse, centred("y", sm.OLS).bse.iloc[0], rtol=0.01)
    with pytest.warns(mw.MwptdWarning, match="lost to rounding"):
        at_2020(CUBIC, 3)


def test_only_nearly_collinear_terms_pay_for_whitening(x64):
    def whitens(terms):
        problem = problem_of(mw.ols(f"y ~ {terms}"), DATA)
        return problem.objective.whiten

    assert [whitens(terms) for terms in (CENTRED, "year * x", RAW)] == [False, False, True]
