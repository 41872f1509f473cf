"""Losses whose autodiff Hessian is zero or wrong."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.formula.api as smf
from made_up import INIT, PROXIES, assert_covers, population
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

import mwptd_jax as mw
from mwptd_jax.kernels import weighted_quantile

pytestmark = pytest.mark.slow
DATA = population()
NORMAL = {"y": np.random.default_rng(0).normal(size=20_000)}
# A density estimate from m rows in its window has a relative error of about 1 / sqrt(m).
DENSITY_TOLERANCE = 4 / np.sqrt(1000)


def pinball(theta, row):
    residual = row["y"] - theta["Intercept"] - theta["x"] * row["x"] - theta["z"] * row["z"]
    return jnp.maximum(0.3 * residual, -0.7 * residual)


def linear_programme(x, y, above, below):
    """Minimise Σ above × (y - xθ)₊ + below × (y - xθ)₋ exactly."""
    identity, free = sparse.eye(len(y)), [(None, None)] * x.shape[1]
    cost = np.concatenate([np.zeros(x.shape[1]), np.full(len(y), above), np.full(len(y), below)])
    matrix = sparse.hstack([x, identity, -identity])
    return optimize.linprog(cost, A_eq=matrix, b_eq=y, bounds=free + [(0, None)] * (2 * len(y))).x[
        : x.shape[1]
    ]


@pytest.mark.parametrize("level", [0.01, 0.25, 0.5, 0.9])
def test_weighted_quantile_is_exact(level, x64):
    rng = np.random.default_rng(1)
    for values in (rng.standard_cauchy(200), rng.integers(0, 5, 200) * 1.0):
        for weights in (np.ones(200), rng.random(200) * (rng.random(200) < 0.5)):
            expected = np.quantile(values, level, weights=weights, method="inverted_cdf")
            assert weighted_quantile(jnp.array(values), jnp.array(weights), level) == expected


def test_quantile_error_matches_the_closed_form():
    result = mw.fit(mw.quantile("y", 0.75), NORMAL)
    assert result.params["y"] == np.quantile(NORMAL["y"], 0.75, method="inverted_cdf")
    expected = np.sqrt(0.75 * 0.25 / 20_000) / stats.norm.pdf(stats.norm.ppf(0.75))
    assert_allclose(result.bse["y"], expected, rtol=DENSITY_TOLERANCE)


def test_pinball_with_no_hints_matches_quantreg_and_statsmodels():
    by_hand = mw.fit(mw.Model(pinball, INIT), DATA)
    built_in = mw.fit(mw.quantreg("y ~ x + z", 0.3), DATA)
    exact = linear_programme(np.c_[np.ones(len(DATA)), DATA.x, DATA.z], DATA.y, 0.3, 0.7)
    assert "kinked" in by_hand.summary()
    assert_allclose(by_hand.params, exact, atol=1e-8)
    assert_allclose(built_in.params, exact, atol=1e-8)
    assert_allclose(by_hand.params, smf.quantreg("y ~ x + z", DATA).fit(0.3).params, atol=1e-3)
    assert_allclose(by_hand.bse, built_in.bse, rtol=0.01)


def test_quantile_regression_is_blind_to_units_and_offsets():
    model = mw.quantreg("y ~ x + z", 0.3)
    plain = mw.fit(model, DATA)
    scaled = mw.fit(model, DATA.assign(x=DATA.x * 1e6, z=DATA.z * 1e-6, y=DATA.y + 1e4))
    assert_allclose(scaled.params * [1, 1e6, 1e-6] - [1e4, 0, 0], plain.params, atol=1e-6)
    assert_allclose(scaled.bse * [1, 1e6, 1e-6], plain.bse, rtol=0.01)


def test_absolute_error_plus_ridge_counts_both_curvatures():
    result = mw.fit(mw.Model(lambda t, row: jnp.abs(row["y"] - t) + 0.25 * t**2, 1.0), NORMAL)
    expected = 1 / np.sqrt(20_000) / (2 * stats.norm.pdf(0) + 0.5)  # autodiff sees only the 0.5
    assert result.diagnostics.curvature == "gradient slope"
    assert_allclose(result.bse["theta"], expected, rtol=DENSITY_TOLERANCE)


def test_hinge_is_solved_exactly():
    def hinge(theta, row):
        margin = (2 * row["binary"] - 1) * (theta[0] + theta[1] * row["x"] + theta[2] * row["z"])
        return jnp.maximum(1 - margin, 0)

    signed = np.c_[np.ones(len(DATA)), DATA.x, DATA.z] * (2 * DATA.binary.to_numpy()[:, None] - 1)
    result = mw.fit(mw.Model(hinge, np.zeros(3)), DATA)
    assert_allclose(result.params, linear_programme(signed, np.ones(len(DATA)), 1, 0), atol=1e-7)


def test_a_smooth_loss_written_with_a_branch_keeps_its_hessian():
    def squared(theta, row):
        return jnp.where(row["y"] > theta, 1.0, 1.0) * jnp.abs(row["y"] - theta) ** 2

    result = mw.fit(mw.Model(squared, 0.0), DATA)
    assert result.diagnostics.curvature == "autodiff"
    assert_allclose(result.bse["theta"], DATA.y.std(ddof=0) / np.sqrt(len(DATA)))


def test_overrides():
    def absolute(theta, row):
        return jnp.abs(row["y"] - theta)

    own = mw.Model(absolute, 0.0, smooth=False, curvature=lambda theta, columns, weights: 0.8)
    result = mw.fit(own, DATA)
    assert result.diagnostics.curvature == "user"
    assert_allclose(result.bse["theta"], 1 / 0.8 / np.sqrt(len(DATA)))
    with pytest.raises(mw.FitError):
        mw.fit(mw.Model(absolute, 0.0, smooth=True), DATA)


def test_a_kinked_loss_covers_inside_simulate():
    design = mw.Design(400, waves=2, target="z", rule=mw.Stratified({"z_pred": 3}))
    options = {"design": design, "n": 1500, "replications": 400, "alpha": 0.1}
    result = mw.simulate(mw.Model(pinball, INIT), population(20_000), PROXIES, **options)
    assert_covers(result.summary(), 0.9, 400)
