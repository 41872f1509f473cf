"""The curvature of kinked losses, against closed forms at their minima."""

import jax.numpy as jnp
import numpy as np
import pytest
from internals import compiled
from numpy.testing import assert_allclose

from mwptd_jax.core import Objective
from mwptd_jax.core.curvature import gradient_slope

pytestmark = pytest.mark.usefixtures("x64")


def slope_at(theta, loss, columns):
    objective = Objective(loss, len(theta), smooth=False, partly_smooth=True)
    weights = np.full(len(columns["y"]), 1 / len(columns["y"]))
    return compiled("objective")(gradient_slope)(objective, np.array(theta), columns, weights)


def test_the_lassos_kink_at_zero_leaves_the_curvature_of_the_squares():
    def lasso(w, row):
        return (row["y"] - row["x"] @ w) ** 2 / 2 + 0.1 * jnp.abs(w).sum()

    x = np.random.default_rng(0).normal(size=(5000, 3))
    found = slope_at([0.9, 0.0], lasso, {"x": x[:, :2], "y": x[:, 0] + x[:, 2]})
    assert found.tied
    assert_allclose(found.hessian, x[:, :2].T @ x[:, :2] / 5000, atol=1e-9)


def test_a_scale_beside_a_kink_keeps_its_own_curvature():
    """The Fissler-Ziegel loss, whose first steps cross its pole at a shortfall of zero."""

    def loss(t, row):
        return (t[0] + jnp.maximum(row["y"] - t[0], 0) / 0.1) / t[1] + jnp.log(t[1])

    y = np.random.default_rng(0).gamma(3, 1, 300)
    value_at_risk = np.quantile(y, 0.9)
    shortfall = y[y > value_at_risk].mean()
    found = slope_at([value_at_risk, shortfall], loss, {"y": y})
    assert not found.tied
    assert found.hessian[1, 1] == pytest.approx(shortfall**-2, rel=0.15)
