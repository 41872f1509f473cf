"""Separation is told from a far start, and is found at a simulation's tolerance too."""

import jax.numpy as jnp
import numpy as np
import pytest
from internals import compiled

from mwptd_jax.core import Objective, Rows, Status, minimise

pytestmark = pytest.mark.usefixtures("x64")
solve = compiled("objective")(minimise)


def test_a_long_way_down_an_exponential_is_not_separation():
    poisson = Objective(lambda theta, row: jnp.exp(theta[0]) - row["y"] * theta[0], 1)
    found = solve(poisson, Rows({"y": np.array([1.0, 5])}), np.full(2, 0.5), np.array([80.0]))
    assert found.status == Status.OK and found.params[0] == pytest.approx(np.log(3))


@pytest.mark.parametrize("start", [0.0, -9.0])
def test_a_light_group_with_no_event_is_separated_at_a_loose_tolerance(start):
    def loss(theta, row):
        odds = theta[row["group"]]
        return jnp.logaddexp(0, odds) - row["y"] * odds

    rows = Rows({"y": np.array([0.0, 1, 0]), "group": np.array([0, 0, 1])})
    weights, objective = np.array([0.5, 0.5, 2.5e-4]), Objective(loss, 2, tolerance=1e-9)
    found = solve(objective, rows, weights, np.array([0.1, start]))
    assert found.status == Status.SEPARATION and found.blame.tolist() == [0, 1]


def test_a_users_own_process_tells_a_minimum_from_separation_and_collinearity(as_library):
    """There Newton's steps come from elimination, until the Hessian is nearly singular."""

    def loss(theta, row):
        odds = theta[0] + theta[1] * row["x"]
        return jnp.logaddexp(0, odds) - row["y"] * odds

    def fit(x, y):
        rows = Rows({"x": np.array(x, float), "y": np.array(y, float)})
        return solve(Objective(loss, 2), rows, np.full(6, 1 / 6), np.zeros(2))

    found = fit([0, 0, 0, 1, 1, 1], [0, 0, 1, 0, 1, 1])
    assert found.status == Status.OK
    assert found.params == pytest.approx([-np.log(2), np.log(4)], rel=1e-12)
    assert found.inverse == pytest.approx(np.array([[9, -9], [-9, 18]]), rel=1e-6)
    assert fit([0, 0, 0, 1, 1, 1], [0, 0, 0, 0, 1, 1]).status == Status.SEPARATION
    assert fit([2] * 6, [0, 0, 1, 0, 1, 1]).status == Status.SINGULAR
